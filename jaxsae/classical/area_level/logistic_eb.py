"""The logistic-normal empirical Bayes estimator of proportions (Rao, section 4)."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import gammaln

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.doubts import first_status
from ...inputs.models.regression import read_area_data, read_counts, sample_shares
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...naming import estimator
from ...results.deferred import Deferred
from ...results.errors import Errors
from ...results.interval_shapes import Logit
from ...results.model import ModelResult, cooks_distance, exact_fit
from ...results.quantity import Quantity
from ...results.vetting import vetted
from ..search import without_traces
from .jackknife import jackknife
from .likelihood import doubt_zero_variance
from .quadrature import logit_nodes

_MSES = "area_specific", "jackknife"
_BATCH = 8  # refits that share one compiled program
_MOST_STEPS = 200
_LEVEL = 1e-7  # a gradient at which the search stops
_NEARLY_LEVEL = 1e-4  # and one at which its end is still accepted
_MOST_LOGIT = 14  # a chance of one in a million, which only separation gives
_MOST_SD = 10  # of the area effects, likewise
Counts = tuple[Floats, Floats, Floats]  # successes, trials and covariates


def _nodes(theta: Array, counts: Counts) -> tuple[Array, Array]:
    successes, trials, x = map(jnp.asarray, counts)
    return logit_nodes(successes, trials, x @ theta[1:], theta[0])


def _loss(theta: Array, used: Array, counts: Counts) -> Array:
    """Minus the mean log likelihood. ``theta`` is sigma_v, whose sign is free, then beta."""
    _, log_weights = _nodes(theta, counts)
    return -(used @ jax.nn.logsumexp(log_weights, axis=1)) / used.sum()


@jax.jit
def _fit(start: Array, used: Array, counts: Counts) -> tuple[Array, Array]:
    """Maximise the likelihood for each row of ``used``. Also returns the final gradients' sizes."""
    import optax

    solver = optax.lbfgs()

    def fit_one(used: Array) -> tuple[Array, Array]:
        def loss(theta: Array) -> Array:
            return _loss(theta, used, counts)

        def step(carry: tuple) -> tuple:
            theta, state, _, count = carry
            value, gradient = optax.value_and_grad_from_state(loss)(theta, state=state)
            change, state = solver.update(
                gradient, state, theta, value=value, grad=gradient, value_fn=loss
            )
            return theta + change, state, jnp.abs(gradient).max(), count + 1

        carry = start, solver.init(start), jnp.inf, 0
        theta, _, slope, _ = lax.while_loop(
            lambda c: (c[2] > _LEVEL) & (c[3] < _MOST_STEPS), step, carry
        )
        return theta, jnp.asarray(slope)

    return jax.vmap(fit_one)(used)


@jax.jit
def _posterior(theta: Array, counts: Counts) -> tuple[Array, Array, Array]:
    """Each row's log likelihood, and the mean and variance of its proportion."""
    logits, log_weights = _nodes(theta, counts)
    weights = jax.nn.softmax(log_weights, axis=1)
    p = jax.nn.sigmoid(logits)
    mean = jnp.sum(weights * p, axis=1)
    return (
        jax.nn.logsumexp(log_weights, axis=1),
        mean,
        jnp.sum(weights * (p - mean[:, None]) ** 2, axis=1),
    )


def log_choose(successes: Floats, trials: Floats) -> Floats:
    return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)


def _maximise(start: Floats, counts: Counts, left_out: Floats) -> Floats:
    """Fit once for each entry of ``left_out``, an area's number or -1."""
    found = []
    for first in range(0, len(left_out), _BATCH):
        used = (counts[1] > 0) & (
            np.arange(len(counts[1])) != np.resize(left_out[first:], _BATCH)[:, None]
        )
        theta, slope = _fit(start, used * 1.0, counts)
        if not (
            np.max(slope) < _NEARLY_LEVEL
            and np.abs(counts[2] @ theta[:, 1:].T).max() < _MOST_LOGIT
            and np.abs(theta[:, 0]).max() < _MOST_SD
        ):
            raise InputError(
                "The logistic model did not "
                f"converge{'' if left_out[0] < 0 else ' without one of the areas'}: "
                "its covariates or area effects separate the successes from the failures. "
                "Use fewer "
                f"covariates, or {estimator('hb.beta_binomial')}."
            )
        found.append(theta)
    theta = np.concatenate(found)[: len(left_out)]
    theta[:, 0] = without_traces(theta[:, 0])
    return theta


@Method(
    name="logistic-eb",
    input=Input.AREAS,
    line="It estimates proportions from counts, by a logistic model.",
    flags="--y cases --n tested",
    titles=("logistic-normal",),
    words=(
        "Each area's sample proportion is pulled toward what a logistic regression across the "
        f"areas predicts for it. {BY_SAMPLE}"
    ),
    choices={"mse": _MSES},
)
def logistic_eb(
    formula: str,
    data: object,
    area: Key | None = None,
    *,
    n: str | float,
    mse: str = "area_specific",
    size: str | None = None,
) -> ModelResult:
    """Estimate proportions from counts, by empirical Bayes.

    The logit of each area's proportion is its regression plus a normal effect, fitted by maximum
    likelihood. Intervals are normal on the logit scale.

    Args:
        formula: Such as ``"successes ~ x"``.
        data: A table with a row for each area.
        area: The column of area labels, or a list of several.
        n: The column with the number of trials.
        mse: The ``"area_specific"`` jackknife (Rao's equation 4.6), or the plain ``"jackknife"``
            (4.4).
        size: The column of the areas' population sizes.

    Returns:
        A ``ModelResult`` with a row for each area.

    Example:
        >>> import jaxsae
        >>> data = {"cases": [3, 9, 4, 14, 0, 7], "tested": [40, 52, 61, 48, 12, 70]}
        >>> fit = jaxsae.logistic_eb("cases ~ 1", data, n="tested")
    """
    require_choice("mse", mse, _MSES)
    given = read_area_data(formula, data, area, size, n=n)
    successes, trials = read_counts(given.areas, given.y, n)
    covariates = given.covariates
    seen = np.flatnonzero(trials)
    title = "logistic-normal empirical Bayes"
    if not successes.any() or np.all(successes == trials):
        estimate = np.full(len(trials), 1.0 * successes.any())
        params = pd.Series({"sigma2_v": 0.0})
        return vetted(exact_fit(title, given.areas, trials.astype(int), estimate, params), estimate)
    stretch = np.sqrt(len(seen))  # gives the covariates unit variance, which suits the optimiser
    counts = successes, trials, covariates.x * stretch
    start = (
        covariates.x[seen].T
        @ np.log((successes + 0.5) / (trials - successes + 0.5))[seen]
        / stretch
    )

    @cache
    def outcomes() -> tuple[Floats, Counts]:
        """Every count that each area could have shown."""
        owner = np.repeat(np.arange(len(trials)), trials.astype(int) + 1)
        return owner, (
            np.arange(len(owner)) - np.searchsorted(owner, owner) * 1.0,
            trials[owner],
            counts[2][owner],
        )

    def predict(theta: Floats) -> tuple[Floats, Floats]:
        _, mean, variance = map(np.asarray, _posterior(theta, counts))
        if mse == "jackknife":
            owner, possible = outcomes()
            log_chance, _, variances = map(np.asarray, _posterior(theta, possible))
            variance = np.bincount(
                owner, np.exp(log_chance + log_choose(*possible[:2])) * variances
            )
        return mean, variance

    with jax.enable_x64(True):
        theta = _maximise(np.append(0.5, start), counts, np.array([-1]))[0]
        without = _maximise(np.append(max(theta[0], 0.1), theta[1:]), counts, seen)
        estimate, g1 = predict(theta)
        errors = jackknife(estimate, g1, (np.array(predict(row))[:, None] for row in without))
        log_likelihood = float(
            np.sum(_posterior(theta, counts)[0]) + log_choose(successes, trials).sum()
        )
        curvature = np.asarray(
            jax.jit(jax.hessian(_loss))(theta, 1.0 * (trials > 0), counts)
        ) * len(seen)
        _, prior_mean, prior_variance = map(
            np.asarray, _posterior(theta, (0 * trials, 0 * trials, counts[2]))
        )
    covariance = (
        np.linalg.inv(curvature)[1:, 1:] if theta[0] else np.linalg.inv(curvature[1:, 1:])
    ) * stretch**2
    if theta[0] == 0:
        doubt_zero_variance(given.areas)
    params = covariates.params(theta[1:] * stretch, sigma2_v=theta[0] ** 2)

    table = np.tile(params.to_numpy(), (len(trials), 1))
    table[seen] = np.column_stack(
        [without[:, 0] ** 2, without[:, 1:] @ covariates.basis.T * stretch]
    )
    distance = np.zeros(len(trials))
    distance[seen] = cooks_distance(theta[1:] * stretch, without[:, 1:] * stretch, covariance)
    # A rise in the regression moves the posterior as far as the data leave it free to.
    rise = estimate * (1 - estimate) - g1
    slopes = (rise / (1 + theta[0] ** 2 * trials * rise))[:, None] * covariates.x
    sd = np.sqrt(errors)
    count = np.where(trials > 0, trials, np.nan)
    spread = np.sqrt(prior_variance + (prior_mean * (1 - prior_mean) - prior_variance) / count)
    return ModelResult(
        method=title,
        _areas=given.areas,
        n=trials.astype(int),
        estimate=estimate,
        sd=sd,
        status=first_status(given.areas),
        params=params,
        notes=given.areas.table.notes,
        standard_errors=covariates.errors(covariance),
        log_likelihood=log_likelihood,
        residuals=pd.Series((successes / count - prior_mean) / spread, given.areas.labels),
        _columns={"direct": successes / count},
        _direct=sample_shares(successes, trials),
        _fitted=prior_mean,
        _observations=len(seen),
        _deletions=Deferred(tuple, [table, distance]),
        _errors=Errors.of_regression(errors, slopes, covariance),
        _shape=Logit(),
        _quantity=Quantity("mean", 0.0, 1.0),
    )
