"""A user's own function as an indicator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import Floats, namespace
from ..errors import InputError
from .contract import FEW_UNITS, AreaPosterior, Indicator, Pooled, Range, Reducer

_BINS = 16  # of y, to each of which some weight is moved, to see what that does
_STEP = 0.1  # the weight that is moved; a function such as a median does not feel a small one
_AGREEMENT = 0.5  # of what such moves show, a derivative must show as much to be trusted


@partial(jax.jit, static_argnums=0)
def _values(indicator: "Custom", weights: Array, y: Array) -> Array:
    return jax.vmap(indicator, (0, None))(weights, y[:, None])


@partial(jax.jit, static_argnums=0)
def _gradients(indicator: "Custom", weights: Array, y: Array) -> Array:
    return jax.vmap(jax.grad(indicator), (0, None))(weights, y[:, None])


def _by_row(program: Callable[..., Array], kind: "Custom", weights: Floats, y: Floats) -> Floats:
    with jax.enable_x64(True):
        found = np.asarray(program(kind, weights.reshape(-1, len(y)), y))
    return found.reshape(weights.shape[:-1] + found.shape[1:])


def _centred(values: Floats, weights: Floats) -> Floats:
    return values - (weights * values).sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Custom(Indicator):
    function: Reducer
    _adds = None
    _least_units = FEW_UNITS

    def _average(self, pooled: Pooled) -> None:
        return None

    def __call__(self, weights: Array, columns: Array) -> Array:
        return jnp.asarray(self.function(weights, columns[:, 0]), weights.dtype)

    def _range(self, pooled: Pooled) -> Range:
        return -np.inf, np.inf

    def _value(self, weights: Floats, *columns: Floats) -> Floats:
        if namespace(weights) is np:
            return _by_row(_values, self, weights, columns[0])
        return self(weights, columns[0][:, None])  # type: ignore[arg-type, return-value]

    def _by_differences(self, weights: Floats, y: Floats) -> Floats:
        """Every site of a bin gets the effect of moving some weight to that bin."""
        usual = weights.reshape(-1, len(y)).mean(axis=0)
        bins = np.minimum((np.cumsum(usual) - usual / 2) * _BINS, _BINS - 1).astype(int)
        before = self._value(weights, y)
        effects = np.zeros((*before.shape, _BINS))
        for number in np.unique(bins):
            added = (usual + 1e-12) * (bins == number)
            after = self._value((1 - _STEP) * weights + _STEP * added / added.sum(), y)
            effects[..., number] = (after - before) / _STEP
        return _centred(effects[..., bins], weights)

    def _influence(self, weights: Floats, *columns: Floats) -> Floats:
        """The derivative in the weights, unless there is none or it misses jumps."""
        (y,) = columns
        coarse = self._by_differences(weights, y)
        try:
            gradient = _by_row(_gradients, self, weights, y)
        except (ValueError, TypeError, NotImplementedError, jax.errors.JaxRuntimeError):
            return coarse
        fine = _centred(np.where((weights > 0) | np.isfinite(gradient), gradient, 0), weights)
        is_trusted = np.sum(weights * fine * coarse) >= _AGREEMENT * np.sum(weights * coarse**2)
        return fine if is_trusted else coarse

    def _draws(self, posterior: AreaPosterior) -> Floats:
        return posterior.measured(self)

    def _reducer(self) -> Reducer:
        return self


def check_indicators(indicators: Mapping[str, Indicator | Callable] | None) -> dict[str, Indicator]:
    if indicators is None:
        return {}
    if not isinstance(indicators, Mapping):
        raise InputError(
            "indicators must map names to indicators, as in {'median': Quantile(0.5)}."
        )
    checked: dict[str, Indicator] = {}
    for name, given in indicators.items():
        if isinstance(given, Indicator):
            checked[str(name)] = given
            continue
        try:
            vector = jax.ShapeDtypeStruct((7,), jnp.float32)
            shape = jax.eval_shape(given, vector, vector).shape
        except Exception as error:
            shape = type(error).__name__
        if shape != ():
            raise InputError(
                f"Indicator {name!r} must come from jaxsae.indicators, or be a function "
                f"f(weights, values) in jax.numpy that returns one number. It gave {shape}."
            )
        checked[str(name)] = Custom(given)
    return checked
