"""One runner for every model: NUTS with vectorised chains, or SVI as an approximation.

A model is a NumPyro function ``model(data, *options, predict=False)`` whose latent sites are real
numbers of order one. With ``predict=True`` it also draws what it had integrated out. Data are
traced, so data sets of one shape share a compiled program.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.hmc import hmc
from numpyro.infer.initialization import init_to_feasible
from numpyro.infer.util import potential_energy

from ..compiling import compiler_options
from ..data.survey import whole_number
from ..data.table import Floats
from ..errors import InputError, require_choice, suggestion
from ..progress import progress_bar

_STEPS_PER_CALL = 50
_checking = ContextVar("checking", default=False)


@dataclass(frozen=True)
class Options:
    num_chains: int = 4
    num_samples: int = 1000
    num_warmup: int = 500
    seed: int = 0
    inference: str = "nuts"
    interval: str = "posterior"
    progress: bool | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = inspect.signature(cls).parameters
        for name in given.keys() - known.keys():
            raise InputError(f"There is no option {name!r}. {suggestion(name, known)}")
        options = cls(**given)
        for name, least in (("num_chains", 1), ("num_samples", 1), ("num_warmup", 20), ("seed", 0)):
            whole_number(name, getattr(options, name), least)
        require_choice("inference", options.inference, ("nuts", "svi"))
        require_choice("interval", options.interval, ("posterior", "hpd"))
        return options


class Model(NamedTuple):
    """A model function with its static options. It is hashable, so programs can be cached."""

    function: Callable[..., None]
    options: tuple

    def __call__(self, data: Any, predict: bool = False) -> None:
        self.function(data, *self.options, predict=predict)


class Run(NamedTuple):
    sites: dict[str, Floats]  # (chain, draw, ...)
    divergences: int


@cache
def _compiled(function: Callable, static: int, hasty: bool) -> Callable:
    return jax.jit(function, static_argnums=range(static), compiler_options=compiler_options(hasty))


def _is_small(data: Any) -> bool:
    return max(np.size(leaf) for leaf in jax.tree.leaves(data)) < 500


def _latent_zeros(model: Model, data: Any) -> dict[str, Array]:
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(data)
    return {
        name: jnp.zeros_like(site["value"])
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def _first_state(model: Model, warmup: int, key: Array, data: Any) -> tuple[Any, Callable]:
    start, step = hmc(potential_fn_gen=lambda data: partial(potential_energy, model, (data,), {}))
    flat, unravel = jax.flatten_util.ravel_pytree(_latent_zeros(model, data))
    key, place_key = jax.random.split(key)
    position = unravel(jax.random.uniform(place_key, flat.shape, minval=-1, maxval=1))
    state = start(
        position, warmup, step_size=0.3, target_accept_prob=0.95, model_args=(data,), rng_key=key
    )
    return state, step


def _advance(model: Model, warmup: int, keys: Array, states: Any, data: Any) -> tuple[Any, Any]:
    """Take some steps in every chain. A state that has taken none is replaced by a first one."""

    def one_chain(key: Array, state: Any) -> tuple:
        first, step = _first_state(model, warmup, key, data)
        state = jax.tree.map(partial(jnp.where, state.i == 0), first, state)

        def scanned(state: Any, _: None) -> tuple:
            state = step(state, model_args=(data,))
            return state, (state.z, state.diverging)

        return lax.scan(scanned, state, length=_STEPS_PER_CALL)

    return jax.vmap(one_chain)(keys, states)


@partial(jax.jit, static_argnums=(0, 1))
def _blank_states(model: Model, warmup: int, keys: Array, data: Any) -> Any:
    shapes = jax.eval_shape(jax.vmap(lambda key: _first_state(model, warmup, key, data)[0]), keys)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _nuts(model: Model, data: Any, key: Array, options: Options) -> tuple[dict[str, Floats], int]:
    keys, warmup = jax.random.split(key, options.num_chains), options.num_warmup
    states, parts = _blank_states(model, warmup, keys, data), []
    calls = -(-(warmup + options.num_samples) // _STEPS_PER_CALL)
    with progress_bar("Sampling", calls, options.progress) as advance:
        for _ in range(calls):
            states, output = _compiled(_advance, 2, _is_small(data))(
                model, warmup, keys, states, data
            )
            states = jax.device_get(states)  # also drops weak types, which would compile again
            parts.append(jax.device_get(output))
            advance(1)
    kept = slice(warmup, warmup + options.num_samples)
    positions, diverging = jax.tree.map(
        lambda *leaves: np.concatenate(leaves, axis=1)[:, kept], *parts
    )
    return positions, int(diverging.sum())


def _svi(model: Model, data: Any, key: Array, options: Options) -> dict[str, Floats]:
    steps, (fit_key, draw_key) = 2000, jax.random.split(key)
    guide = AutoNormal(model, init_loc_fn=init_to_feasible, init_scale=0.3)
    optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, steps)), steps)
    fitted = SVI(model, guide, optimiser, Trace_ELBO(num_particles=4)).run(
        fit_key, steps, data, progress_bar=False
    )
    shape, draws = (options.num_chains, options.num_samples), {}
    for index, name in enumerate(guide._init_locs):
        centre, scale = (fitted.params[f"{name}_auto_{part}"] for part in ("loc", "scale"))
        draws[name] = centre + scale * jax.random.normal(
            jax.random.fold_in(draw_key, index), shape + centre.shape
        )
    return jax.device_get(draws)


def _predict(model: Model, key: Array, positions: dict[str, Array], data: Any) -> dict[str, Array]:
    def one_draw(inputs: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
        key, position = inputs
        fixed = handlers.substitute(handlers.seed(model, key), position)
        trace = handlers.trace(fixed).get_trace(data, predict=True)
        return {
            name: site["value"]
            for name, site in trace.items()
            if site["type"] in ("sample", "deterministic")
            and name not in position
            and not site.get("is_observed")
        }

    count = len(next(iter(positions.values())))
    return lax.map(one_draw, (jax.random.split(key, count), positions))


class _Checked(Exception):
    """An estimator reached the runner, so its input was usable."""


@contextmanager
def checking_only() -> Iterator[None]:
    """Stop an estimator once it has checked its input."""
    token = _checking.set(True)
    try:
        with suppress(_Checked):
            yield
    finally:
        _checking.reset(token)


def run(function: Callable[..., None], data: Any, static: tuple, options: Options) -> Run:
    if _checking.get():
        raise _Checked
    model, shape = Model(function, static), (options.num_chains, options.num_samples)
    with jax.enable_x64(True):
        data = jax.device_put(data)
        state = jnp.asarray(np.random.SeedSequence(options.seed).generate_state(4))
        fit_key, predict_key = state[:2], state[2:]
        if options.inference == "nuts":
            positions, divergences = _nuts(model, data, fit_key, options)
        else:
            positions, divergences = _svi(model, data, fit_key, options), 0
        flat = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in positions.items()}
        sites = jax.device_get(
            _compiled(_predict, 1, _is_small(data))(model, predict_key, flat, data)
        )
    return Run(
        {name: draws.reshape(*shape, *draws.shape[1:]) for name, draws in sites.items()},
        divergences,
    )
