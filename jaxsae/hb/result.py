"""The result of a hierarchical Bayes fit, with its model checks."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.distributions import rv_frozen

from ..arrays import Floats
from ..diagnostics import MOST_RHAT, diagnose
from ..errors import optional_module
from ..inputs.doubts import first_status, flag
from ..inputs.models.regression import Covariates
from ..inputs.survey import Areas
from ..naming import option
from ..results.deferred import Deferred
from ..results.posterior import Posterior, judge
from ..results.scores import Scores
from .evidence import log_evidence
from .priors import Flat
from .runner import Call, Options, Sampled

if TYPE_CHECKING:
    import xarray

_MOST_PARETO_SHAPE = 0.7  # beyond this, leaving a point out cannot be mimicked by weights


class Observations(NamedTuple):
    """Some of the data.

    ``law`` builds their SciPy distribution, shaped (chain, draw, observation).
    """

    labels: pd.Index
    values: Floats
    law: Callable[[], rv_frozen]  # no closure, so that a fit can be pickled
    pointwise: Callable[[], Floats] | None = None  # if LOO is better served by another likelihood


class PredictiveCheck(NamedTuple):
    """P-values near 0 or 1 mark data that the model would seldom produce."""

    overall: float  # of the chi-square discrepancy
    by_observation: pd.Series


def law(name: str, *parameters: Floats) -> Callable[[], rv_frozen]:
    """SciPy's distribution of this name, which is built only if a check needs it."""
    return partial(_frozen, name, *parameters)


def _frozen(name: str, *parameters: Floats) -> rv_frozen:
    return getattr(stats, name)(*parameters)


def log_density(distribution: Callable[[], rv_frozen], values: Floats) -> Floats:
    frozen = distribution()
    return frozen.logpmf(values) if hasattr(frozen.dist, "logpmf") else frozen.logpdf(values)


def _log_density(part: Observations) -> Floats:
    return log_density(part.law, part.values) if part.pointwise is None else part.pointwise()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HierarchicalFit(Posterior):
    """A ``Posterior`` whose ``params`` are the means of ``parameter_draws``."""

    divergences: int
    _observations: Sequence[Observations]
    _evidence: Deferred[tuple[float, float]] | None = None  # if every prior is proper

    @property
    def _labels(self) -> list:
        return [label for part in self._observations for label in part.labels]

    def log_likelihood(self) -> "xarray.Dataset":
        """Return pointwise log likelihoods as an ``xarray.Dataset``: ``y`` (chain, draw,
        observation).
        """
        values = np.concatenate([_log_density(part) for part in self._observations], axis=2)
        variables = {"y": (("chain", "draw", "observation"), values)}
        coordinates = {
            "chain": np.arange(len(values)),
            "draw": np.arange(values.shape[1]),
            "observation": self._labels,
        }
        return optional_module("xarray", "arviz").Dataset(variables, coordinates)

    def to_arviz(self) -> object:
        """Return the draws and log likelihoods in the form that ``arviz.loo`` takes."""
        arviz = optional_module("arviz", "arviz")
        groups = {"posterior": self.to_xarray(), "log_likelihood": self.log_likelihood()}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return optional_module("xarray", "arviz").DataTree.from_dict(groups)

    def _scores(self) -> Scores:
        arviz = optional_module("arviz", "arviz")
        with warnings.catch_warnings(action="ignore"):  # of doubtful points, which are counted
            loo = arviz.loo(self.to_arviz(), pointwise=True)
        pointwise = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
        values = np.concatenate([part.values for part in self._observations])
        order = np.argsort(list(map(str, self._labels)), kind="stable")
        evidence = (np.nan, np.nan) if self._evidence is None else self._evidence.value
        doubtful = int(np.sum(np.asarray(loo.pareto_k) > _MOST_PARETO_SHAPE))
        return Scores(values[order], np.asarray(pointwise)[order], doubtful, *evidence)

    def predictive_check(self, seed: int = 0) -> PredictiveCheck:
        """Compare the data with replicates drawn from the posterior.

        Args:
            seed: The same seed gives the same figures.
        """
        generator = np.random.default_rng(seed)
        excess = 0
        tails = []
        for part in self._observations:
            law = part.law()
            replicate = law.rvs(random_state=generator)
            mean = law.mean()
            variance = law.var()
            gap = (replicate - mean) ** 2 - (part.values - mean) ** 2
            excess += np.sum(gap / np.maximum(variance, 1e-300), axis=2)
            tails.append(
                np.mean((replicate > part.values) + (replicate == part.values) / 2, axis=(0, 1))
            )
        overall = float(np.mean((np.sign(excess) + 1) / 2))
        return PredictiveCheck(
            overall, pd.Series(np.concatenate(tails), self._labels, name="p_value")
        )


def coefficient_draws(covariates: Covariates, beta: Floats) -> dict[str, Floats]:
    return dict(zip(covariates.names, np.moveaxis(beta @ covariates.basis.T, 2, 0), strict=True))


def hierarchical_fit(
    method: str,
    areas: Areas,
    n: Floats,
    draws: Floats,
    parameters: dict[str, Floats],
    observations: Sequence[Observations],
    run: Sampled,
    options: Options,
    prior: object,
) -> HierarchicalFit:
    status = first_status(areas)
    everywhere = np.ones(len(areas), bool)
    why = "SVI only approximates the posterior, and may understate its spread. Publish from NUTS."
    flag(status, areas, everywhere & (options.inference == "svi"), "approximate", why, quiet=True)
    why = (
        f"NUTS diverged {run.divergences} times, so the draws may be biased. Try a more "
        "informative prior."
    )
    flag(status, areas, everywhere & (run.divergences > 0), "divergences", why)
    rhat = diagnose(np.stack(list(parameters.values()), axis=2)).rhat
    if unsettled := [
        name for name, value in zip(parameters, rhat, strict=True) if not value < MOST_RHAT
    ]:
        why = (
            f"R-hat is above {MOST_RHAT} for {', '.join(unsettled)}. Raise {option('num_warmup')} "
            f"and {option('num_samples')}."
        )
        flag(status, areas, everywhere, "poor mixing", why)
    return HierarchicalFit(
        method=f"{method} (SVI approximation)" if options.inference == "svi" else method,
        n=n,
        params=pd.Series({name: values.mean() for name, values in parameters.items()}),
        parameter_draws=parameters,
        notes=areas.table.notes,
        interval=options.interval,
        settings=asdict(options) | {"prior": repr(prior)},
        divergences=run.divergences,
        _observations=observations,
        **judge(draws, areas, status, 1e-13 * np.abs(draws).max()),
    )


def with_evidence(
    fit: HierarchicalFit, call: Call, run: Sampled, constant: float = 0.0
) -> HierarchicalFit:
    """For a model whose density is whole but for a ``constant``, if its priors are proper."""
    is_proper = not any(isinstance(option, Flat) for option in call.model.options)
    if not is_proper or call.options.inference != "nuts":
        return fit
    return replace(fit, _evidence=Deferred(log_evidence, call, run.positions, constant))
