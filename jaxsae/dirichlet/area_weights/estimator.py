"""``area_weights``: one national sample, reweighted to every area."""

from collections.abc import Sequence

import numpy as np

from ...errors import InfeasibleError, InputError, require_choice
from ...indicators import Indicator
from ...inputs.models.formula import Formula
from ...inputs.survey import finite_number
from ...inputs.table import Key, Table, names_of
from ...naming import argument, option
from ...progress import progress_bar
from ..constraints.census import Knowledge, by_outcome, from_census
from ..constraints.kinds import Constraint, Mean, Predicted, check_constraints
from ..wanted import Wanted
from .dual import Dual
from .misses import Misses
from .problem import problem_of
from .ratios import Bounded, RowRatios
from .reading import Inputs, read_areas, read_inputs, read_targets
from .result import AreaWeights
from .solving import solve

_SAME_TOTAL = 1e-9


def _distance(
    bounds: tuple[float | None, float | None] | None, inputs: Inputs
) -> Bounded | RowRatios:
    if bounds is None:
        return RowRatios()
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            f"{option('bounds')} must be two limits on a weight's ratio to its start, as 0.2 and 5."
        )
    low = finite_number("The lower bound", bounds[0] or 0, -1e-300, 1)
    if bounds[1] not in (None, np.inf):
        return Bounded(low, finite_number("The upper bound", bounds[1], 1))
    # No ratio can reach this, even if one row is the whole area.
    unreachable = 2 * inputs.survey_weights.sum() / inputs.survey_weights.min()
    return Bounded(low, unreachable) if low else RowRatios()


def _known(
    stated: Knowledge, population: object, population_weights: str | None, area: Key, missing: str
) -> tuple[Knowledge, list[Constraint]]:
    """Fill in what a census shows, and turn each ``Predicted`` into the mean of a prediction."""
    if population is None:
        if stated.areas is None or stated.size is None:
            raise InputError(
                f"Weights need each area's size. Pass {argument('areas')} and {argument('size')}, "
                f"or {argument('population')}."
            )
        if stated.predicted or population_weights is not None:
            raise InputError(
                f"Predicted and {argument('population_weights')} need a census. Pass "
                f"{argument('population')}."
            )
        return stated, list(stated.constraints)
    wanted = [Wanted(outcome, None, Indicator()) for outcome in stated.predicted]
    known = from_census(stated, population, population_weights, area, missing, wanted, False)
    predictions = [Mean(name) for item in wanted for name in known.variables_for(item)]
    return known, [*known.constraints, *predictions]


def _people(
    persons: object, household: str | None, person_size: str | None, notes: list[str]
) -> tuple[Table, str, str] | None:
    if persons is None and household is None and person_size is None:
        return None
    if persons is None or household is None or person_size is None:
        raise InputError(
            f"Targets for persons need all of {argument('persons')} (their table), "
            f"{argument('household')} (the column that "
            f"links it to the sample) and {argument('person_size')} (the column with each area's "
            "persons)."
        )
    return Table(persons, "persons", notes), household, person_size


def _check_total(inputs: Inputs, tolerance: float, nearest: bool) -> None:
    """Rows can add up to their survey weights only if those sum to the areas' sizes."""
    ratio = inputs.sizes.sum() / inputs.survey_weights.sum()
    totals = f"The survey weights sum to {inputs.survey_weights.sum():.10g}"
    totals += f", and the areas' sizes to {inputs.sizes.sum():.10g}"
    if abs(ratio - 1) > max(tolerance, _SAME_TOTAL) and not nearest:
        raise InfeasibleError(
            f"{totals}, so add_up cannot hold. List every area, or pass "
            f"{argument('on_infeasible', 'nearest')} "
            "to scale the survey weights.",
            inputs.areas.labels,
        )
    if abs(ratio - 1) > _SAME_TOTAL:
        inputs.whole.note(f"{totals}, so each row adds up to {ratio:.6g} times its survey weight.")


def _other_limits(bounds: object, add_up: bool) -> str:
    limits = ["keep within their bounds"] * (bounds is not None)
    limits += ["add up over the areas, so the targets must add up to the sample's totals"] * add_up
    return f"The weights must also {' and '.join(limits)}" if limits else ""


def area_weights(
    sample: object,
    area: Key,
    areas: object = None,
    size: str | None = None,
    *,
    weights: str | None = None,
    constraints: Sequence[Constraint] = (),
    population: object = None,
    population_weights: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    add_up: bool = False,
    id: str | None = None,
    persons: object = None,
    household: str | None = None,
    person_size: str | None = None,
    on_infeasible: str = "error",
    tolerance: float = 1e-3,
    missing: str = "error",
    progress: bool | None = None,
) -> AreaWeights:
    """Give every area its own weights on the rows of one sample, which agree with what is known.

    Each area starts from the survey weights, scaled to its size. They are then raked: changed as
    little as can be, so that they meet the area's targets.

    Args:
        sample: A table with a row for each sampled unit. It need not say where the units live.
        area: The column of area labels in ``areas``, or a list of several.
        areas: A table with a row for each area, and what is known of it.
        size: The column of ``areas`` with the number of units, which its weights sum to.
        weights: The column of ``sample`` with survey weights.
        constraints: The targets, as ``gcdp`` takes them.
        population: A census with a row for each unit, or the path of its file. It gives the sizes,
            and every known value that a constraint leaves out.
        population_weights: The column of ``population`` with the units that each row stands for.
        bounds: The least and the greatest ratio of a weight to its starting value. Either may be
            None.
        add_up: Make each row's weights sum, over the areas, to its survey weight.
        id: The column of ``sample`` that names its rows in what is written.
        persons: If the sample's rows are households, a table with a row for each of their members.
            A constraint on one of its columns is about persons, who share their household's weight.
        household: The column, in both tables, that names the households.
        person_size: The column of ``areas`` with the number of persons.
        on_infeasible: ``"nearest"`` gives the nearest fit where the targets cannot be met, and
            sets ``status``.
        tolerance: By how many sds a target may be missed with only a note.
        missing: ``"drop"`` gives a weight of 0 to rows with missing values.
        progress: Show a progress bar. By default a terminal gets one, and a log plain lines.

    Returns:
        ``AreaWeights``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> known = [jaxsae.Mean("age"), jaxsae.Mean("degree")]
        >>> weights = jaxsae.area_weights(sample, "county", areas, size="N", constraints=known)
        >>> population = weights.synthesise()
    """
    require_choice("on_infeasible", on_infeasible, ("error", "nearest"))
    require_choice("add_up", add_up, (False, True))
    finite_number("tolerance", tolerance, -1e-300, 1)
    nearest = on_infeasible == "nearest"
    given = check_constraints(constraints)
    plain = [part for part in given if not isinstance(part, Predicted)]
    outcomes = [Formula.parse(part.variable).response for part in given if part not in plain]
    stated = Knowledge(sample, areas, size, weights, plain, [], by_outcome(given, outcomes))
    known, targeted = _known(stated, population, population_weights, area, missing)

    whole = Table(known.sample, "sample")
    listed = read_areas(Table(known.areas, "areas", whole.notes), area, str(known.size), nearest)
    people = _people(persons, household, person_size, whole.notes)
    inputs = read_inputs(whole, listed, known.weights, targeted, missing, people)
    if id is not None:
        whole.column(id)
    if all(map(whole.has, names_of(area))):
        whole.note("Every area draws on all rows alike, wherever the sample says that they live.")
    if add_up and known.weights is not None:
        _check_total(inputs, tolerance, nearest)

    targets = read_targets(inputs, targeted)
    sizes = inputs.sizes[inputs.is_inhabited]
    problem = problem_of(targets, inputs.survey_weights, sizes, add_up)
    dual = Dual(problem, _distance(bounds, inputs), add_up)
    with progress_bar("Raking", len(sizes), progress) as advance:
        solution, means = solve(dual, advance)
    misses = Misses.of(targets, problem, means)
    return AreaWeights(
        status=misses.status(inputs, tolerance, nearest, _other_limits(bounds, add_up)),
        notes=whole.notes,
        _inputs=inputs,
        _dual=dual,
        _solution=solution,
        _misses=misses,
        _area=area,
        _id=household if id is None else id,
        _weights=known.weights,
        _missing=missing,
        _tolerance=tolerance,
        _progress=progress,
    )
