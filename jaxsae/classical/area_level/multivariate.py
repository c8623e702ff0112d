"""The Fay-Herriot model for several outcomes, whose errors and area effects are correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ...arrays import Floats
from ...errors import InputError, listing, require_choice
from ...inputs.doubts import doubt_input, first_status
from ...inputs.models.formula import Formula
from ...inputs.models.regression import AreaLevelData, read_area_data
from ...inputs.models.variances import Precision, Source
from ...inputs.table import Key
from ...methods import BY_SAMPLE, Input, Method
from ...naming import argument
from ...results.model import ModelResult
from ...results.several import Results
from ...results.vetting import vetted
from ..search import without_traces
from .blocks import BlockFit, BlockModel, Stack
from .likelihood import FayHerriotModel, doubt_zero_variance

_EFFECTS = "unstructured", "diagonal"
_METHODS = "reml", "ml"
_NEARLY_ONE = 1 - 1e-6


@dataclass(frozen=True)
class _Effects:
    """The covariance of an area's effects. Its parameters are its distinct cells."""

    outcomes: int
    is_diagonal: bool

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        return (np.diag_indices if self.is_diagonal else np.tril_indices)(self.outcomes)

    def _lower(self, theta: Floats) -> Floats:
        lower = np.zeros((self.outcomes, self.outcomes), theta.dtype)
        lower[self.cells] = theta
        return lower

    def __call__(self, theta: Floats, width: int = 0) -> Floats:
        return self._lower(theta) + np.tril(self._lower(theta), -1).T

    def from_root(self, root: Floats) -> Floats:
        """The search moves a Cholesky factor, so that every point is a covariance."""
        return (self._lower(root) @ self._lower(root).T)[self.cells]


def _one_each(name: str, given: Sequence[Source] | None, count: int) -> Sequence[Source]:
    if given is not None and (not isinstance(given, list | tuple) or len(given) != count):
        raise InputError(f"{argument(name)} needs a column for each of the {count} outcomes.")
    return [None] * count if given is None else list(given)


def _sampling_covariance(
    outcomes: dict[str, AreaLevelData], variances: Floats, given: Mapping[tuple[str, str], Source]
) -> Floats:
    """Each area's matrix, with 0 in the row and the column of an outcome that it lacks."""
    names = list(outcomes)
    areas = outcomes[names[0]].areas
    matrices = np.nan_to_num(variances)[:, :, None] * np.eye(len(names))
    stated = set()
    for pair, source in given.items():
        if isinstance(pair, str) or len({*pair} & {*names}) != 2 or frozenset(pair) in stated:
            raise InputError(
                f"{argument('covariance')} has {pair!r}. Name two of {listing(names)}, and each "
                "pair only once."
            )
        stated.add(frozenset(pair))
        first, second = map(names.index, pair)
        has_both = outcomes[pair[0]].seen & outcomes[pair[1]].seen
        values = areas.table.numbers_or_constant(source)
        areas.refuse(has_both & np.isnan(values), f"{source!r} is missing", "Fill it in.")
        matrices[:, first, second] = matrices[:, second, first] = np.where(has_both, values, 0)
    if 2 * len(stated) < len(names) * (len(names) - 1):
        for outcome in outcomes.values():
            outcome.areas.table.note(
                "Sampling errors with no stated covariance were taken as independent. Those of "
                "outcomes from one survey seldom are."
            )
    sd = np.sqrt(np.nan_to_num(variances, nan=1))
    correlations = np.where(np.eye(len(names)), 1, matrices / sd[:, :, None] / sd[:, None, :])
    areas.refuse(
        np.linalg.eigvalsh(correlations)[:, 0] <= 1 - _NEARLY_ONE,
        "The sampling covariances are as large as the variances allow, or larger,",
        "Give covariances and not correlations, and leave out an outcome that the others "
        "determine.",
    )
    return matrices


def _unit(given: AreaLevelData, residuals: Floats, psi: Floats) -> float:
    """In this unit, the variance of an outcome's effects is of order one or less."""
    seen = given.seen
    alone = FayHerriotModel(given.covariates.x[seen], residuals[seen], psi[seen], seen[seen] * 1.0)
    return float(np.sqrt(max(float(alone.estimate("pr")), np.median(psi[seen]) / 10)))


def _fitted(stack: Stack, effects: _Effects, restricted: bool) -> BlockFit:
    model = BlockModel([stack], effects, restricted)
    start = np.eye(effects.outcomes)[effects.cells]
    root = model.best(effects.from_root, np.array([start, start / 3]), np.full(len(start), np.inf))
    return BlockFit(model, effects.from_root(np.sign(root) * without_traces(root)))


@Method(
    name="multivariate-fay-herriot",
    input=Input.AREAS,
    line="It improves several direct estimates together, so that each borrows from the others.",
    flags="--formula 'rate ~ claims' --formula 'jobless ~ claims' --sd se --sd jobless_se",
    titles=("multivariate Fay-Herriot",),
    words=(
        "Each direct survey estimate is averaged with what a regression, and the same area's other "
        f"estimates, predict for it. {BY_SAMPLE}"
    ),
    choices={"method": _METHODS, "effects": _EFFECTS},
    takes_several_outcomes=True,
)
def multivariate_fay_herriot(
    formulas: Sequence[str],
    data: object,
    area: Key | None = None,
    variance: Sequence[Source] | None = None,
    covariance: Mapping[tuple[str, str], Source] | None = None,
    effects: str = "unstructured",
    *,
    method: str = "reml",
    sd: Sequence[Source] | None = None,
    n: str | None = None,
    size: str | None = None,
) -> Results[ModelResult]:
    """Improve the direct estimates of several outcomes together. The MSE is Prasad and Rao's.

    Args:
        formulas: One for each outcome, such as ``["y1 ~ x1 + x2", "y2 ~ x1"]``. An outcome that is
            missing in an area is predicted from its covariates and from the other outcomes.
        data: A table with a row for each area.
        area: The column of labels, or a list of several. By default rows count from 1.
        variance: The column of each outcome's sampling variances.
        covariance: The column of sampling covariances for each pair of outcomes, such as
            ``{("y1", "y2"): "v12"}``. A pair that is left out has none.
        effects: ``"unstructured"`` lets an area's effects be correlated, and ``"diagonal"`` does
            not.
        method: ``"reml"`` or ``"ml"``.
        sd: Standard errors, in place of ``variance``.
        n: The column of sample sizes, which is only reported.
        size: The column of population sizes, for ``aggregate`` and ``benchmark``.

    Returns:
        A ``Results`` with a fit for each outcome. Its ``difference`` sets two of them apart.

    Example:
        >>> import numpy
        >>> import jaxsae
        >>> common, first, second = numpy.random.default_rng(0).normal(size=(3, 30))
        >>> data = {"men": 9 + common + first, "women": 8 + common + second}
        >>> fits = jaxsae.multivariate_fay_herriot(["men ~ 1", "women ~ 1"], data, sd=[0.7, 0.7])
        >>> gap = fits.difference("men", "women").summary()
    """
    require_choice("effects", effects, _EFFECTS)
    require_choice("method", method, _METHODS)
    listed = [formulas] if isinstance(formulas, str) else list(formulas)
    outcomes = {Formula.parse(f).response: read_area_data(f, data, area, size) for f in listed}
    if not 1 < len(outcomes) == len(listed):
        raise InputError("Give a formula for each of two or more different outcomes.")
    givens = list(outcomes.values())
    count = len(givens)
    precisions = zip(
        _one_each("variance", variance, count), _one_each("sd", sd, count), strict=True
    )
    psi = np.column_stack(
        [
            Precision(*pair, None, None).variances(g)
            for pair, g in zip(precisions, givens, strict=True)
        ]
    )
    noise = _sampling_covariance(outcomes, psi, covariance or {})
    seen = ~np.isnan(psi)
    if effects == "unstructured" and (1 * seen.T @ seen).min() < count + 1:
        raise InputError(
            "Too few areas have both of some pair of outcomes to show how their effects go "
            f"together. Pass {argument('effects', 'diagonal')}."
        )

    # Working on the ordinary residuals, each in its own unit, keeps the sums of squares accurate.
    ordinary = [given.covariates.x.T @ np.nan_to_num(given.y) for given in givens]
    residuals = np.column_stack(
        [g.y - g.covariates.x @ b for g, b in zip(givens, ordinary, strict=True)]
    )
    units = np.array([_unit(given, residuals[:, k], psi[:, k]) for k, given in enumerate(givens)])
    rows = np.arange(psi.size).reshape(count, -1).T
    x = block_diag(*(given.covariates.x for given in givens))
    stack = Stack(
        rows, x[rows], np.nan_to_num(residuals / units), seen, noise / np.outer(units, units)
    )
    structure = _Effects(count, effects == "diagonal")
    fit = _fitted(stack, structure, method == "reml")

    together = structure(fit.theta)
    log_likelihood = fit.regression.log_likelihood(False) - seen.sum(axis=0) @ np.log(units)
    errors = fit.errors
    ends = np.cumsum([0, *map(len, ordinary)])
    joint = uuid4().hex
    results = Results[ModelResult]()
    for k, (name, given) in enumerate(outcomes.items()):
        own, columns, unit = rows[:, k], slice(ends[k], ends[k + 1]), units[k]
        beta = ordinary[k] + unit * fit.regression.beta[columns]
        others = {} if structure.is_diagonal else _correlations(together, list(outcomes), k)
        _doubt(given, together[k, k], others)
        params = given.covariates.params(beta, sigma2_v=together[k, k] * unit**2, **others)
        result = ModelResult(
            method=f"multivariate Fay-Herriot ({method.upper()})",
            _areas=given.areas,
            n=given.sample_sizes(n),
            estimate=given.covariates.x @ ordinary[k] + unit * fit.estimate[own],
            sd=unit * np.sqrt(fit.mse[own]),
            status=first_status(given.areas),
            params=params,
            notes=given.areas.table.notes,
            standard_errors=unit
            * given.covariates.errors(fit.regression.covariance[columns, columns]),
            log_likelihood=float(log_likelihood),
            residuals=pd.Series(fit.residuals[own], given.areas.labels),
            _columns={"direct": given.y},
            _direct=(given.y, np.sqrt(psi[:, k])),
            _errors=replace(errors, own=errors.own[own], shared=errors.shared[own]),
            _joint=joint,
            _observations=int(seen.sum()),
            _other_parameters=int(len(fit.theta) + ends[-1] - len(params)),
            _fitted=given.covariates.x @ beta,
        )
        results[name] = vetted(result, given.y)
    return results


def _correlations(together: Floats, names: list[str], own: int) -> dict[str, float]:
    sd = np.sqrt(np.diagonal(together))
    products = sd[own] * sd
    correlations = np.divide(together[own], products, out=0 * sd, where=products > 0)
    return {f"rho_{name}": correlations[k] for k, name in enumerate(names) if k != own}


def _doubt(given: AreaLevelData, variance: float, correlations: dict[str, float]) -> None:
    if not variance:
        doubt_zero_variance(given.areas)
    why = (
        "The outcomes' effects are estimated to be perfectly correlated, so the sds are too small. "
        f"Try {argument('effects', 'diagonal')}."
    )
    is_at_limit = any(abs(value) > _NEARLY_ONE for value in correlations.values())
    doubt_input(given.areas, is_at_limit, "rho at its limit", why)
