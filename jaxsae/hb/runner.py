"""One runner for every model: NUTS with vectorised chains, or SVI as an approximation.

A model is a NumPyro function ``model(data, *options, predict=False)`` whose latent sites are real
numbers of order one. With ``predict=True`` it also draws what it had integrated out. Data are
traced, so data sets of one shape share a compiled program.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypedDict

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.initialization import init_to_feasible
from numpyro.infer.util import potential_energy

from ..arrays import Floats
from ..compiling import compiler_options
from ..errors import require_choice, require_known_options
from ..inputs.survey import whole_number
from ..progress import progress_bar

_STEPS_PER_CALL = 50
_MANY = 500  # areas; with fewer, compiling takes longer than sampling, and funnels matter


class Sampling(TypedDict, total=False):
    """The keywords that every estimator passes on to the runner."""

    num_chains: int
    num_samples: int
    num_warmup: int
    seed: int
    inference: str
    interval: str
    progress: bool | None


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
    def of(cls, given: Sampling) -> "Options":
        require_known_options(given, inspect.signature(cls).parameters)
        options = cls(**given)
        for name, least in (("num_chains", 1), ("num_samples", 1), ("num_warmup", 20), ("seed", 0)):
            whole_number(name, getattr(options, name), least)
        require_choice("inference", options.inference, ("nuts", "svi"))
        require_choice("interval", options.interval, ("posterior", "hpd"))
        return options


class BoundModel(NamedTuple):
    """A model function with its static options. It is hashable, so programs can be cached."""

    function: Callable[..., None]
    options: tuple

    def __call__(self, data: tuple, predict: bool = False) -> None:
        self.function(data, *self.options, predict=predict)


class Call(NamedTuple):
    model: BoundModel
    data: tuple
    options: Options


class Sampled(NamedTuple):
    sites: dict[str, Floats]  # (chain, draw, ...)
    divergences: int
    positions: dict[str, Floats]  # of the sampler itself


@cache
def _compiled(function: Callable, static: int, hasty: bool) -> Callable:
    return jax.jit(function, static_argnums=range(static), compiler_options=compiler_options(hasty))


def _is_small(data: tuple) -> bool:
    return max(np.size(leaf) for leaf in jax.tree.leaves(data)) < _MANY


@partial(jax.jit, static_argnums=0)
def _latent_zeros(model: BoundModel, data: tuple) -> dict[str, Array]:
    trace = handlers.trace(handlers.seed(model, 0)).get_trace(data)
    return {
        name: jnp.zeros_like(site["value"])
        for name, site in trace.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


@partial(jax.jit, static_argnums=0)  # so that the model is traced and differentiated only once
def _energy(model: BoundModel, data: tuple, position: dict[str, Array]) -> Array:
    return potential_energy(model, (data,), {}, position)


def _first_state(
    model: BoundModel, warmup: int, key: Array, data: tuple
) -> tuple[HMCState, Callable]:
    start, step = hmc(potential_fn_gen=lambda data: partial(_energy, model, data))
    flat, unravel = jax.flatten_util.ravel_pytree(_latent_zeros(model, data))
    key, place_key = jax.random.split(key)
    position = unravel(jax.random.uniform(place_key, flat.shape, minval=-1, maxval=1))
    # Small steps avoid divergences. With many areas the posterior is near normal, and needs none.
    target = 0.95 if flat.size < _MANY else 0.8
    state = start(
        position, warmup, step_size=0.3, target_accept_prob=target, model_args=(data,), rng_key=key
    )
    return state, step


def _advance(
    model: BoundModel,
    warmup: int,
    data_axis: int | None,
    keys: Array,
    states: HMCState,
    data: tuple,
) -> tuple[HMCState, tuple]:
    """Take some steps in every chain. A state that has taken none is replaced by a first one."""

    def one_chain(key: Array, state: HMCState, data: tuple) -> tuple:
        first, step = _first_state(model, warmup, key, data)
        state = jax.tree.map(partial(jnp.where, state.i == 0), first, state)

        def scanned(state: HMCState, _: None) -> tuple:
            state = step(state, model_args=(data,))
            return state, (state.z, state.diverging)

        return lax.scan(scanned, state, length=_STEPS_PER_CALL)

    return jax.vmap(one_chain, (0, 0, data_axis))(keys, states, data)


@partial(jax.jit, static_argnums=(0, 1))
def _blank_states(model: BoundModel, warmup: int, keys: Array, data: tuple) -> HMCState:
    shapes = jax.eval_shape(jax.vmap(lambda key: _first_state(model, warmup, key, data)[0]), keys)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _keys(options: Options) -> Array:
    """Return the keys for fitting and for predicting."""
    return jnp.asarray(np.random.SeedSequence(options.seed).generate_state(4).reshape(2, 2))


def _nuts(calls: Sequence[Call]) -> list[tuple[dict[str, Floats], int]]:
    """Return each call's positions and count of divergences. All their chains run side by side."""
    model, data, options = calls[0]
    chains = options.num_chains
    warmup = options.num_warmup
    alone = len(calls) == 1
    keys = np.concatenate([jax.random.split(_keys(call.options)[0], chains) for call in calls])
    states = _blank_states(model, warmup, keys, data)
    parts = []
    program = _compiled(_advance, 3, alone and _is_small(data))
    if not alone:
        sets = [call.data for call in calls for _ in range(chains)]
        data = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    data = jax.device_put(data)
    count = -(-(warmup + options.num_samples) // _STEPS_PER_CALL)
    with progress_bar("Sampling", count, alone and options.progress) as advance:
        for _ in range(count):
            states, output = program(model, warmup, None if alone else 0, keys, states, data)
            states = jax.device_get(states)  # also drops weak types, which would compile again
            parts.append(jax.device_get(output))
            advance(1)
    kept = slice(warmup, warmup + options.num_samples)
    positions, diverging = jax.tree.map(
        lambda *leaves: np.split(np.concatenate(leaves, axis=1)[:, kept], len(calls)), *parts
    )
    return [
        ({name: draws[index] for name, draws in positions.items()}, int(diverging[index].sum()))
        for index in range(len(calls))
    ]


def _svi(model: BoundModel, data: tuple, options: Options) -> dict[str, Floats]:
    data = jax.device_put(data)
    steps = 2000
    fit_key, draw_key = jax.random.split(_keys(options)[0])
    guide = AutoNormal(model, init_loc_fn=init_to_feasible, init_scale=0.3)
    optimiser = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, steps)), steps)
    fitted = SVI(model, guide, optimiser, Trace_ELBO(num_particles=4)).run(
        fit_key, steps, data, progress_bar=False
    )
    shape = (options.num_chains, options.num_samples)
    draws = {}
    for index, name in enumerate(guide._init_locs):
        centre, scale = (fitted.params[f"{name}_auto_{part}"] for part in ("loc", "scale"))
        draws[name] = centre + scale * jax.random.normal(
            jax.random.fold_in(draw_key, index), shape + centre.shape
        )
    return jax.device_get(draws)


def _predict(
    model: BoundModel, key: Array, positions: dict[str, Array], data: tuple
) -> dict[str, Array]:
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


def _finish(call: Call, positions: dict[str, Floats], divergences: int) -> Sampled:
    model, data, options = call
    flat = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in positions.items()}
    sites = _compiled(_predict, 1, _is_small(data))(model, _keys(options)[1], flat, data)
    shape = options.num_chains, options.num_samples
    return Sampled(
        {name: np.reshape(jax.device_get(v), shape + v.shape[1:]) for name, v in sites.items()},
        divergences,
        positions,
    )


def run_alike(calls: Sequence[Call]) -> list[Sampled]:
    """Run calls that differ only in their seeds and in the values of their data."""
    with jax.enable_x64(True):
        nuts = calls[0].options.inference == "nuts"
        fits = _nuts(calls) if nuts else [(_svi(*call), 0) for call in calls]
        return [_finish(call, *fit) for call, fit in zip(calls, fits, strict=True)]


def run_alone(call: Call) -> Sampled:
    return run_alike([call])[0]


def log_posterior(call: Call, positions: dict[str, Floats]) -> Floats:
    """The model's log density at each of some positions."""
    with jax.enable_x64(True):
        return -np.asarray(_energies(call.model, call.data, positions))


@partial(jax.jit, static_argnums=0)
def _energies(model: BoundModel, data: tuple, positions: dict[str, Array]) -> Array:
    return lax.map(partial(_energy, model, data), positions, batch_size=64)
