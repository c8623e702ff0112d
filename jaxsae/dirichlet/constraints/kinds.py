"""What a user can say is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ...arrays import Floats
from ...errors import InputError, require_choice
from ...inputs.plausible import doubt_far_values
from ...inputs.shares import known_shares, level_columns, level_members
from ...inputs.survey import Areas, finite_number
from ...naming import argument, either
from .conditions import Condition, Context, groups_of

Known = str | float | None
Level = TypeVar("Level")


def _interval_form() -> str:
    return either("between=(low, high)", "--between X=LOW:HIGH")


@dataclass(frozen=True)
class Constraint:
    variable: str
    over: str | None = field(default=None, kw_only=True)

    def _conditions(self, context: Context) -> list[Condition]:
        raise NotImplementedError

    def _name(self, detail: str = "") -> str:
        kind = type(self).__name__
        over = "" if self.over is None else f", over={self.over!r}"
        flag = {"Variance": "variance-of"}.get(kind, kind.lower())
        typed = f"--{flag} {self.variable}{detail.replace(', q=', ':')}"
        typed += "" if self.over is None else f"@{self.over}"
        return either(f"{kind}({self.variable!r}{detail}{over})", typed)

    def _standardised(
        self, name: str, values: Floats, low: Floats, high: Floats, sd: Floats | None = None
    ) -> Condition:
        """Put a condition in units of the pooled sd. A missing limit is no limit."""
        shift = float(values.mean())
        unit = float(values.std())
        if not np.ptp(values):
            shift = values[0]
            unit = abs(shift) or 1.0
        return Condition(
            name=name,
            variable=self.variable,
            values=(values - shift) / unit,
            low=np.where(np.isnan(low), -np.inf, (low - shift) / unit),
            high=np.where(np.isnan(high), np.inf, (high - shift) / unit),
            over=self.over,
            shift=shift,
            unit=unit,
            sd=None if sd is None else sd / unit,
        )

    def _standard_errors(self, areas: Areas, source: Known, known: Floats) -> Floats | None:
        if source is None:
            return None
        sd = self._known(areas, source)
        remedy = "Give a standard error for each known value, or 0 if it is exact."
        areas.refuse(
            ~np.isnan(known) & ~(sd >= 0), f"sd of {self._name()} is missing or negative", remedy
        )
        return np.where(np.isnan(known), 0, sd)

    def _known(self, areas: Areas, source: Known) -> Floats:
        """Read a known value for each area. A group's need stand in only one of its rows."""
        if source is None:
            return np.full(len(areas), np.nan)
        values = areas.table.numbers_or_constant(source)
        if self.over is None:
            return values
        codes, labels = groups_of(areas, self.over)
        least, most = np.full((2, len(labels)), np.nan)
        np.fmin.at(least, codes, values)
        np.fmax.at(most, codes, values)
        areas.refuse(
            (np.isfinite(least) & ~np.isclose(least, most, rtol=1e-12, atol=0))[codes],
            f"{self._name()} needs one value for each group, but {source!r} differs",
            "Repeat the group's value in each of its rows.",
        )
        return least[codes]

    def _group_sizes(self, areas: Areas) -> Floats | None:
        codes, _ = groups_of(areas, self.over)
        return None if areas.sizes is None else np.bincount(codes, areas.sizes)[codes]


@dataclass(frozen=True, repr=False)
class Mean(Constraint):
    """Each area's mean of a variable is known, or lies between two limits.

    Args:
        variable: The column of the sample.
        known: A column of the areas table, or a number. A missing value leaves that area free. By
            default, the column of the variable's name.
        between: A lower and an upper limit, in place of ``known``. Either may be None.
        over: ``"all"``, or a column of groups, if the value is known only for those.
        sd: The known value's standard error, if it is itself an estimate: a column or a number.

    Example:
        >>> import jaxsae
        >>> estimated = jaxsae.Mean("age", sd="age_se")
        >>> exact = jaxsae.Mean("age", known="mean_age")
        >>> rough = jaxsae.Mean("age", between=(30, 50))
    """

    known: Known = None
    between: tuple[Known, Known] | None = None
    sd: Known = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        """A study's checkpoint knows its constraints by this text, so a default sd is left out."""
        shown = ["variable", "over", "known", "between", *["sd"] * (self.sd is not None)]
        return f"Mean({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _target(self, areas: Areas) -> Floats:
        return self._known(areas, self.variable if self.known is None else self.known)

    def _conditions(self, context: Context) -> list[Condition]:
        areas = context.areas
        if self.between is None:
            low = high = self._target(areas)
            doubt_far_values(areas, self.variable, low, context.numbers[self.variable])
        elif self.known is not None:
            raise InputError(f"{self._name()} takes known= or {argument('between')}, not both.")
        elif self.sd is not None:
            raise InputError(
                f"{self._name()} takes {argument('sd')} for one known value, and not for limits."
            )
        elif not isinstance(self.between, tuple | list) or len(self.between) != 2:
            raise InputError(f"{self._name()} needs {_interval_form()}. Either may be None.")
        else:
            low, high = (self._known(areas, end) for end in self.between)
            fault = f"The lower limit of {self._name()} is above the upper"
            areas.refuse(low > high, fault, f"Give {_interval_form()}.")
        sd = self._standard_errors(areas, self.sd, low)
        return [self._standardised(self._name(), context.numbers[self.variable], low, high, sd)]


@dataclass(frozen=True)
class Total(Constraint):
    """Each area's total of a variable is known. The areas' sizes must be given too.

    Args:
        variable: The column of the sample.
        known: A column of the areas table, or a number. A missing value leaves that area free. By
            default, the column of the variable's name.
        over: ``"all"``, or a column of groups, if the value is known only for those.
        sd: The total's standard error, if it is itself an estimate: a column or a number.

    Example:
        >>> import jaxsae
        >>> known = jaxsae.Total("income", known="taxed_income")
    """

    known: Known = None
    sd: Known = field(default=None, kw_only=True)

    def _sizes(self, areas: Areas) -> Floats:
        if (sizes := self._group_sizes(areas)) is None:
            raise InputError(
                f"{self._name()} needs the areas' populations. Pass {argument('size')}."
            )
        return sizes

    def _target(self, areas: Areas) -> Floats:
        """The mean that the total comes to."""
        total = self._known(areas, self.variable if self.known is None else self.known)
        return total / self._sizes(areas)

    def _conditions(self, context: Context) -> list[Condition]:
        areas = context.areas
        values = context.numbers[self.variable]
        mean = self._target(areas)
        doubt_far_values(areas, self.variable, mean, values)
        sd = self._standard_errors(areas, self.sd, mean)
        sd = None if sd is None else sd / self._sizes(areas)
        condition = self._standardised(f"{self._name()}, as a mean,", values, mean, mean, sd)
        return [condition._replace(total_of=self._sizes(areas))]


@dataclass(frozen=True)
class Variance(Constraint):
    """Each area's variance of a variable is known. It needs the matching ``Mean``.

    Args:
        variable: The column of the sample.
        known: A column of the areas table, or a number. A missing value leaves that area free.
        ddof: The known variance divides by the population's size less this.
        over: ``"all"``, or a column of groups, if the value is known only for those.

    Example:
        >>> import jaxsae
        >>> known = [jaxsae.Mean("age"), jaxsae.Variance("age", "variance_of_age")]
    """

    known: Known = None
    ddof: int = 0

    def _conditions(self, context: Context) -> list[Condition]:
        areas = context.areas
        name = self._name()
        require_choice("ddof", self.ddof, (0, 1))
        means = [
            other
            for other in context.constraints
            if isinstance(other, Mean | Total)
            and (other.variable, other.over) == (self.variable, self.over)
            and getattr(other, "between", None) is None
        ]
        if not means or self.known is None:
            raise InputError(
                f"{name} needs {either('known=, and a Mean', 'a --mean')} of the same variable and "
                "areas."
            )
        mean = means[0]._target(areas)
        variance = self._known(areas, self.known)
        areas.refuse(variance < 0, f"{name} is negative", "Give a variance.")
        fault = f"{name} is known but the mean is missing"
        areas.refuse(np.isnan(mean) & ~np.isnan(variance), fault, "Give both or neither.")
        if self.ddof:
            if (sizes := self._group_sizes(areas)) is None:
                raise InputError(
                    f"{name} with {argument('ddof', 1)} needs the population sizes. Pass "
                    f"{argument('size')}."
                )
            variance = variance * (sizes - 1) / sizes
        values = context.numbers[self.variable]
        centre = values.mean()  # squares about it survive a large offset
        target = variance + (mean - centre) ** 2
        name += f", as a mean square about {centre:.6g},"
        return [self._standardised(name, (values - centre) ** 2, target, target)]


@dataclass(frozen=True)
class Quantile(Constraint):
    """Each area's quantile of a variable is known.

    For a known value c, this means that P(x < c) <= q <= P(x <= c).

    Args:
        variable: The column of the sample.
        q: Which quantile it is, such as 0.5 for the median.
        known: A column of the areas table, or a number. A missing value leaves that area free.
        over: ``"all"``, or a column of groups, if the value is known only for those.

    Example:
        >>> import jaxsae
        >>> known = jaxsae.Quantile("age", 0.5, "median_age")
    """

    q: float = 0.5
    known: Known = None

    def _conditions(self, context: Context) -> list[Condition]:
        q = finite_number(f"q in {self._name()}", self.q, 0, 1)
        if self.known is None:
            raise InputError(f"{self._name()} needs known=, a column of areas or a number.")
        name = self._name(f", q={q:g}") + ", as a share,"
        values = context.numbers[self.variable]
        cuts = self._known(context.areas, self.known)
        given = ~np.isnan(cuts)
        tied = np.isin(cuts, values)
        # Without a tie the two shares are one, and it equals q.
        low = np.where(given, q, -np.inf)
        high = np.where(given & ~tied, q, np.inf)
        at_or_below = Condition(
            name, self.variable, values, low, high, self.over, np.nextafter(cuts, np.inf)
        )
        if not tied.any():
            return [at_or_below]
        free = np.full(len(cuts), -np.inf)
        return [
            at_or_below,
            at_or_below._replace(low=free, high=np.where(tied, q, np.inf), cuts=cuts),
        ]


@dataclass(frozen=True)
class Shares(Constraint, Generic[Level]):
    """Each area's counts or proportions of a categorical variable are known.

    Args:
        variable: The column of the sample.
        known: Maps each level to a column of the areas table, or to a number. A tuple of levels
            stands for their union. By default the levels are found in ``population``, or in
            columns of the areas table that are named as ``education_low`` is.
        over: ``"all"``, or a column of groups, if the value is known only for those.

    Example:
        >>> import jaxsae
        >>> found = jaxsae.Shares("education")
        >>> known = jaxsae.Shares("education", {"low": "n_low", ("middle", "high"): "n_rest"})
    """

    known: Mapping[Level, Known] | None = None

    def _conditions(self, context: Context) -> list[Condition]:
        areas = context.areas
        codes, levels = context.categories[self.variable]
        known: Mapping = self.known  # type: ignore[assignment]
        if known is None:
            known = level_columns(self._name(), self.variable, levels, areas.table)
        if not isinstance(known, Mapping) or not known:
            raise InputError(f"{self._name()} needs known={{level: column, ...}}.")
        members = level_members(self._name(), list(known), levels)
        given = np.column_stack([self._known(areas, source) for source in known.values()])
        complete = bool(members.any(axis=0).all())
        shares = known_shares(self._name(), given, complete, self._group_sizes(areas), areas)
        return [
            self._standardised(self._name(f", level {level!r}"), member[codes] * 1.0, share, share)
            for level, member, share in zip(known, members, shares.T, strict=True)
        ]


@dataclass(frozen=True, init=False)
class Predicted(Constraint):
    """Each area's mean of what a model predicts for its units is as the census says.

    The model is the one that ``ebp`` fits. Each indicator gets its own prediction, such as a
    unit's chance of being poor. The model need not be right, since it only guides the reweighting.

    Args:
        formula: Such as ``"income ~ age + education"``. ``gcdp`` then needs ``population``.
        transform: The model's scale, as in ``ebp``.
        covariate: Also use each area's mean prediction as a covariate of the default's link.

    Example:
        >>> import jaxsae
        >>> sample, census = jaxsae.demo_census()
        >>> known = [jaxsae.Predicted("income ~ schooling + urban")]
        >>> fit = jaxsae.gcdp(sample, "income", "county", population=census, constraints=known)
    """

    transform: str | None = "box_cox"
    covariate: bool = True

    def __init__(
        self, formula: str, *, transform: str | None = "box_cox", covariate: bool = True
    ) -> None:
        super().__init__(formula)
        object.__setattr__(self, "transform", transform)
        object.__setattr__(self, "covariate", covariate)

    @property
    def formula(self) -> str:
        return self.variable


def check_constraints(constraints: Sequence[Constraint] | Constraint) -> Sequence[Constraint]:
    if isinstance(constraints, Constraint):
        return [constraints]
    is_list = isinstance(constraints, list | tuple)
    if not is_list or not all(isinstance(given, Constraint) for given in constraints):
        raise InputError(
            "constraints must be a list of jaxsae.Mean, Total, Quantile, Variance, Shares or "
            "Predicted."
        )
    return constraints


def columns_of(constraints: Sequence[Constraint]) -> tuple[list[str], list[str]]:
    """The sample's columns that the constraints read as numbers, and as categories."""
    numbers = [given.variable for given in constraints if not isinstance(given, Shares)]
    return numbers, [given.variable for given in constraints if isinstance(given, Shares)]


def conditions_of(context: Context) -> list[Condition]:
    return [found for given in context.constraints for found in given._conditions(context)]
