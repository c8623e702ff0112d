"""Priors for a variance, and for an overall probability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from ..errors import InputError
from ..inputs.survey import finite_number
from ..naming import either


@dataclass(frozen=True)
class Flat:
    """Flat on the variance. It has no units, but needs enough areas to be proper."""

    def log_density(self, variance: Array) -> Array:
        return 0 * variance

    @property
    def _log_constant(self) -> float:
        """What makes the density integrate to 1, where anything can."""
        return 0.0


@dataclass(frozen=True)
class Matching(Flat):
    """Datta, Rao and Smith's prior for Fay-Herriot, which differs from area to area (Rao, 6.1)."""


@dataclass(frozen=True)
class InverseGamma:
    """A prior on the variance. It is vague only where the variance far exceeds b.

    Args:
        a: The shape.
        b: The scale.

    Example:
        >>> import jaxsae
        >>> prior = jaxsae.hb.InverseGamma(0.001, 0.001)
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            finite_number(
                f"{name} of InverseGamma (at 0 the posterior is improper)", getattr(self, name), 0
            )

    def log_density(self, variance: Array) -> Array:
        return -(self.a + 1) * jnp.log(variance) - self.b / variance

    @property
    def _log_constant(self) -> float:
        return self.a * math.log(self.b) - math.lgamma(self.a)


@dataclass(frozen=True)
class HalfNormal:
    """A prior on the standard deviation.

    Args:
        scale: The size that it is likely to stay within, in the units of the model.

    Example:
        >>> import jaxsae
        >>> prior = jaxsae.hb.HalfNormal(0.5)
    """

    scale: float

    def __post_init__(self) -> None:
        finite_number("scale", self.scale, 0)

    def log_density(self, variance: Array) -> Array:
        return -variance / (2 * self.scale**2) - jnp.log(variance) / 2

    @property
    def _log_constant(self) -> float:
        return -math.log(2 * math.pi * self.scale**2) / 2


VariancePrior = Flat | InverseGamma | HalfNormal


@dataclass(frozen=True)
class Dirichlet:
    """A prior for the overall shares of several categories.

    Args:
        concentration: For each category, the count of a sample that would say as much.

    Example:
        >>> import jaxsae
        >>> prior = jaxsae.hb.Dirichlet([20, 50, 30])
    """

    concentration: Sequence[float]

    def __post_init__(self) -> None:
        checked = tuple(finite_number("A prior's shape", value, 0) for value in self.concentration)
        object.__setattr__(self, "concentration", checked)


class Beta(Dirichlet):
    """A prior for an overall probability. Nandram and Sayit's is Beta(mu0 tau0, (1 - mu0) tau0).

    Args:
        a: The successes in a sample that would say as much.
        b: Its failures.

    Example:
        >>> import jaxsae
        >>> prior = jaxsae.hb.Beta(13, 87)
    """

    def __init__(self, a: float, b: float) -> None:
        super().__init__((a, b))


class Uniform(Beta):
    """A flat prior for an overall probability."""

    def __init__(self) -> None:
        super().__init__(1, 1)


def check_prior(prior: object, informative: int, matching: bool = False) -> None:
    """``informative`` counts the areas with data, less the coefficients that take some of it up."""
    if not isinstance(prior, VariancePrior) or (isinstance(prior, Matching) and not matching):
        raise InputError(
            either(
                "prior must be hb.Flat(), hb.HalfNormal(scale) or hb.InverseGamma(a, b)",
                "--prior must be one that --help lists",
            )
            + f", not {prior!r}."
        )
    if isinstance(prior, Flat) and informative <= 2:
        raise InputError(
            "A flat prior on the variance makes this posterior improper: the data cannot rule out "
            "an infinite one. Pass a proper prior, such as "
            + either("prior=hb.HalfNormal(scale).", "--prior half-normal=SCALE.")
        )


def free(name: str, shape: tuple[int, ...] = ()) -> Array:
    """A real-valued site whose density the model adds itself."""
    return jnp.asarray(numpyro.sample(name, dist.Normal().expand(shape).to_event().mask(False)))


def variance(
    name: str, prior: VariancePrior | None, typical: ArrayLike, information: ArrayLike = 0
) -> Array:
    """Sample a variance in logs, about a typical value. No prior means flat in the log.

    ``information`` is roughly the precision of the log sd. Scaling by it spares a large problem a
    warm-up of tiny steps.
    """
    spread = 2 / jnp.sqrt(1 + information / 4)
    value = numpyro.deterministic(name, typical * jnp.exp(spread * free(f"{name}_raw")))
    if prior is not None:
        density = prior.log_density(jnp.asarray(value)) + prior._log_constant
        numpyro.factor(f"{name}_prior", density + jnp.log(spread * value))
    return jnp.asarray(value)
