"""``gcdp``: the generalised constrained Dirichlet posterior."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict, Unpack, overload

from jax.sharding import Mesh
from numpy.typing import DTypeLike

from ..indicators import Indicator
from ..inputs.table import Key
from ..methods import Input, Method
from ..results.posterior import Posterior
from ..results.several import Results
from .constraints.kinds import Constraint
from .exact.prior import Epsilon
from .fitting import fit_one, foresee
from .request import Request


class _Options(TypedDict, total=False):
    """The keyword arguments of ``gcdp``, for a type checker."""

    size: str | None
    weights: str | None
    constraints: Sequence[Constraint]
    epsilon: Epsilon
    fpc: bool | None
    indicators: Mapping[str, Indicator | Callable] | None
    interval: str | None
    on_infeasible: str
    tolerance: float
    missing: str
    sampler: str
    num_chains: int
    num_samples: int
    thin: int | None
    seed: int
    mean_weights: bool | None
    dtype: DTypeLike
    mesh: Mesh | None
    memory_gb: float | None
    progress: bool | None
    clusters: Key | None
    covariates: Sequence[str]
    population: object
    group: Sequence[str] | str
    proximity: object
    population_weights: str | None


def _foreseen(arguments: dict) -> list:
    bound = inspect.signature(gcdp).bind(**arguments)
    bound.apply_defaults()
    return foresee(Request(**bound.arguments))


@overload
def gcdp(
    sample: object, y: str, area: Key, areas: object = None, **options: Unpack[_Options]
) -> Posterior: ...


@overload
def gcdp(
    sample: object,
    y: list[str] | tuple[str, ...],
    area: Key,
    areas: object = None,
    **options: Unpack[_Options],
) -> Results[Posterior]: ...


@Method(
    name="gcdp",
    input=Input.UNITS,
    line="The default. It reweights the whole sample to agree with what a census knows.",
    flags="--size N --mean age --indicator poverty-rate --report report.html",
    titles=("gcdp",),
    words=(
        "Each area is estimated by reweighting the whole sample, with extra weight on the area's "
        "own units, so that it agrees with whatever was given as known about that area. The "
        "interval allows for how much the areas differ in ways that nothing known explains."
    ),
    choices={"transform": ("box_cox", "log", "log_shift", None)},
    has_draws=True,
    takes_several_outcomes=True,
    foresee=_foreseen,
)
def gcdp(
    sample: object,
    y: str | Sequence[str],
    area: Key,
    areas: object = None,
    *,
    size: str | None = None,
    weights: str | None = None,
    constraints: Sequence[Constraint] = (),
    epsilon: Epsilon = "auto",
    fpc: bool | None = None,
    indicators: Mapping[str, Indicator | Callable] | None = None,
    interval: str | None = None,
    on_infeasible: str = "error",
    tolerance: float = 1e-3,
    missing: str = "error",
    sampler: str = "auto",
    num_chains: int = 4,
    num_samples: int = 1000,
    thin: int | None = None,
    seed: int = 0,
    mean_weights: bool | None = None,
    dtype: DTypeLike = "float64",
    mesh: Mesh | None = None,
    memory_gb: float | None = None,
    progress: bool | None = None,
    clusters: Key | None = None,
    covariates: Sequence[str] = (),
    population: object = None,
    group: Sequence[str] | str = (),
    proximity: object = None,
    population_weights: str | None = None,
) -> Posterior | Results[Posterior]:
    """Estimate every area's mean by reweighting the whole sample to agree with a census.

    By default, a mixed model learns how far the areas differ, the pooled sample is raked once to
    each area, and the error that remains is drawn from a Dirichlet posterior. A numeric ``epsilon``
    gives the thesis's generalised constrained Dirichlet posterior (GCDP) instead: weights from
    Dirichlet(own counts + epsilon), given that they meet the constraints.

    Args:
        sample: A table with a row for each sampled unit.
        y: The outcome's column, or a list of several. Text gives a share for each level.
        area: The column of area labels, in both tables, or a list of several.
        areas: A table with a row for each area, sampled or not, and what is known of it.
        size: The column of ``areas`` with population sizes.
        weights: The column of ``sample`` with survey weights.
        constraints: ``Mean``, ``Total``, ``Quantile``, ``Variance``, ``Shares`` and ``Predicted``,
            in any mix.
        epsilon: ``"auto"`` learns the prior from the data. A number gives the thesis's posterior;
            so does a column of ``areas``, or a mapping from areas, with a number for each.
        fpc: Correct for a finite population. The default is to, if ``size`` is given and
            ``epsilon`` is ``"auto"``.
        indicators: Other quantities by name, from ``jaxsae.indicators``; read as ``fit[name]``.
        interval: ``"calibrated"`` (the default with ``"auto"``), ``"posterior"``, ``"hpd"``,
            ``"wdp"`` or ``"wdp_simulated"``.
        on_infeasible: ``"nearest"`` moves targets that are out of reach, and sets ``status``.
        tolerance: How many sds a target may be moved with only a note.
        missing: ``"drop"`` leaves out rows with missing values.
        sampler: ``"tilt"``, ``"hamiltonian"``, ``"hit_and_run"`` and ``"hit_and_run_dense"`` are
            chains on the exact conditional law, and ``"rake"`` moves each draw onto the constraints
            instead. ``"auto"`` needs no chain for the default, and for a numeric ``epsilon`` it
            chooses area by area.
        num_chains: The number of chains of draws.
        num_samples: The number of draws in each.
        thin: A chain's steps between kept draws. By default they are chosen area by area.
            The default's draws are independent, and need none.
        seed: The same seed gives the same draws.
        mean_weights: Keep the (area, unit) mean weights. By default, only if that table is small.
        dtype: ``"float32"`` is faster, above all on a GPU, and meets constraints less closely.
        mesh: Devices to run on, with axes named ``"chains"`` or ``"areas"``.
        memory_gb: The memory budget. By default, half of the machine's or its container's.
        progress: Show a progress bar. By default a terminal gets one, and a log plain lines.
        clusters: The column of ``sample`` that names the clusters in which units were sampled. They
            may be numbered within areas or across them, and a list of columns names them together.
        covariates: Columns of ``areas`` that describe each area as a whole, as numbers or text.
        population: A census with a row for each unit, or the path of its file, in place of
            ``areas`` or beside it. It gives the sizes, every known value that a constraint leaves
            out, and each area's mean of any covariate that ``areas`` lacks.
        group: Columns of ``areas`` that sort them into groups, which may be alike. If ``area`` has
            several columns, each of those is one already.
        proximity: The areas' neighbours, which may be alike: a matrix, a table of ``from`` and
            ``to``, or a map.
        population_weights: The column of ``population`` with the number of units that each row
            stands for: a household's members, or the count of a cell.

    Returns:
        A ``Posterior``, or for several outcomes or levels a ``Results`` with one for each.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> known = [jaxsae.Mean("age"), jaxsae.Mean("degree")]
        >>> fit = jaxsae.gcdp(sample, "income", "county", areas, size="N", constraints=known)
        >>> table = fit.summary()
    """
    return fit_one(Request(**locals()))  # here, those are the arguments and nothing else
