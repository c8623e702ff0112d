"""Model formulas, by way of formulaic."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...arrays import Floats
from ...errors import InputError, listing
from ..labels import factorize, label_key
from ..table import Table
from .expressions import FUNCTIONS, check_expansion, check_expression

if TYPE_CHECKING:
    from formulaic import ModelSpec, SimpleFormula

_MOST_CELLS = 1e7  # a wider matrix is not built, if it has more columns than rows anyway


@dataclass(frozen=True)
class Formula:
    """A checked formula, whose columns go by plain aliases so that any name works."""

    response: str
    terms: "SimpleFormula"
    columns: dict[str, str]  # alias to name

    @classmethod
    def parse(cls, text: object) -> "Formula":
        if not isinstance(text, str) or text.count("~") != 1:
            raise InputError(f"The formula must look like 'y ~ x1 + x2', not {text!r}.")
        return cls._parsed(text)

    @classmethod
    @lru_cache(64)  # a study fits one formula thousands of times
    def _parsed(cls, text: str) -> "Formula":
        from formulaic import Formula as Parsed
        from formulaic.errors import FormulaicError

        aliases: dict[str, str] = {}

        def alias(found: re.Match[str]) -> str:
            return aliases.setdefault(found[1] or found[0], f"v{len(aliases)}_")

        left, right = text.split("~")
        response = left.strip().strip("`")
        right = re.sub(r"`([^`]+)`|(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()", alias, right)
        try:
            check_expansion(right)
            terms = Parsed(right)
            factors = [factor for term in terms for factor in term.factors]
        except InputError:
            raise
        except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError, RecursionError):
            raise InputError(
                f"The formula {text!r} cannot be read. Write it as 'y ~ x1 + x2'."
            ) from None
        for factor in factors:
            check_expression(factor.expr, set(aliases.values()))
        return cls(response, terms, {short: name for name, short in aliases.items()})

    @cached_property
    def _term_names(self) -> list[str]:
        return [str(term) for term in self.terms]

    @property
    def has_intercept(self) -> bool:
        return "1" in self._term_names

    def factors_by_term(self) -> dict[str, frozenset[str]]:
        """Each term but the intercept, as a formula would spell it, with its factors."""
        quoted = {
            alias: name if name.isidentifier() else f"`{name}`"
            for alias, name in self.columns.items()
        }
        found = {}
        for term in self.terms:
            factors = [factor.expr for factor in term.factors]
            spelt = re.sub(r"\bv\d+_", lambda alias: quoted[alias[0]], ":".join(factors))
            found[spelt] = frozenset(map(self._named, factors))
        found.pop("1", None)
        return found

    def with_terms(self, terms: list[str]) -> str:
        response = self.response if self.response.isidentifier() else f"`{self.response}`"
        return f"{response} ~ {' + '.join(terms if self.has_intercept else ['0', *terms]) or 1}"

    def _is_label(self, table: Table, alias: str) -> bool:
        is_declared = re.search(rf"\b(C|factor)\({alias}\)", " + ".join(self._term_names))
        return not table.is_numeric(self.columns[alias]) or is_declared is not None

    def variables(self, table: Table, coded: Collection[str] = ()) -> tuple[list[str], list[str]]:
        """Return the numeric columns and the categorical ones, which include the ``coded``."""
        aliases = self.columns.items()
        labels = [name for alias, name in aliases if name in coded or self._is_label(table, alias)]
        return [name for name in self.columns.values() if name not in labels], labels

    def _check_width(self, frame: dict[str, Floats | pd.Categorical], rows: int) -> None:
        levels = {
            alias: len(column.categories) - 1 if isinstance(column, pd.Categorical) else 1
            for alias, column in frame.items()
        }
        width = sum(
            math.prod(levels[alias] for alias in set(re.findall(r"\bv\d+_", term)))
            for term in self._term_names
        )
        if width >= rows and width * rows > _MOST_CELLS:
            raise InputError(
                f"The formula has {width:,} coefficients or more, but there are only {rows:,} "
                "rows. Use fewer interactions, or categories with fewer levels."
            )

    def _named(self, text: str) -> str:
        return re.sub(r"\bv\d+_", lambda found: self.columns.get(found[0], found[0]), text)

    def _evaluate(
        self, frame: dict[str, Floats | pd.Categorical], rows: int, coding: "ModelSpec | None"
    ) -> "DesignMatrix":
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.transforms import TRANSFORMS

        ready = frame | {"1": np.ones(rows)}
        names = self._term_names
        if names and all(isinstance(ready.get(name), np.ndarray) for name in names):
            # A sum of numeric columns needs no formulaic, which takes longer than a small fit.
            values = np.column_stack([ready[name] for name in names])
            return DesignMatrix(["Intercept" if name == "1" else name for name in names], values)

        if coding is None:
            self._check_width(frame, rows)
        context = FUNCTIONS | {"factor": TRANSFORMS["C"]}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                data = pd.DataFrame(frame, index=range(rows))
                terms = self.terms if coding is None else coding
                matrix = terms.get_model_matrix(
                    data, context=context, na_action="ignore", output="numpy"
                )
        except DataMismatchWarning as mismatch:
            terms = [name for name in self.factors_by_term() if re.search(r"\b(C|factor)\(", name)]
            levels = re.findall(r"\{(.*?)\}", re.sub(r"np\.\w+\((.*?)\)", r"\1", str(mismatch)))
            raise InputError(
                f"In population, {listing(terms)} has levels that no sampled unit has "
                f"({', '.join(levels)}), so the model cannot predict there. Join each new level to "
                "one that was sampled."
            ) from None
        except (FormulaicError, TypeError, ValueError, ArithmeticError) as error:
            raise InputError(
                f"The formula cannot be evaluated: {self._named(str(error))}"
            ) from None
        names = list(matrix.model_spec.column_names)
        return DesignMatrix(
            names, np.asarray(matrix, float).reshape(rows, len(names)), matrix.model_spec
        )

    def matrix(
        self,
        table: Table,
        coded: Mapping[str, pd.Categorical] | None = None,
        coding: "ModelSpec | None" = None,
    ) -> "DesignMatrix":
        """``coded`` holds any categorical columns that have been recoded.

        With another design's ``coding``, every term has the levels that it had there.
        """
        coded = coded or {}
        _, labels = self.variables(table, coded)
        frame = {}
        for alias, name in self.columns.items():
            missing = table.is_missing(name) if name in labels else np.isnan(table.numbers(name))
            table.refuse(missing, name, "missing", "Fill them in.")
            if name in labels:
                frame[alias] = coded[name] if name in coded else categorical(table.column(name))
            else:
                frame[alias] = table.numbers(name)
        found = self._evaluate(frame, len(table), coding)
        names, values = list(map(self._named, found.names)), found.values
        for name, column in zip(names, values.T, strict=True):
            table.refuse(
                ~np.isfinite(column), name, "not finite", "Check what the formula does to them."
            )
        if not names:
            raise InputError("The formula has no terms. Write 'y ~ 1' for a mean alone.")
        names = ["intercept" if name == "Intercept" else name for name in names]
        return DesignMatrix(names, values, found.coding)


def categorical(column: pd.Series) -> pd.Categorical:
    """Levels in their declared order if there is one, else sorted; unused ones are dropped."""
    if column.dtype == "category":
        return pd.Categorical(column).remove_unused_categories()
    codes, levels = factorize(column)
    order = sorted(
        range(len(levels)),
        key=lambda i: label_key(levels[i]).zfill(20 * label_key(levels[i]).isdigit()),
    )
    return pd.Categorical.from_codes(np.argsort(order)[codes], pd.Index([levels[i] for i in order]))


@dataclass(frozen=True)
class DesignMatrix:
    names: list[str]
    values: Floats
    coding: "ModelSpec | None" = None  # a plain sum of numbers needs none

    def basis(self, rows: slice | NDArray[np.bool_] = slice(None), what: str = "rows") -> Floats:
        """Return T for which ``values[rows] @ T`` is orthonormal, whatever the units."""
        x = self.values[rows]
        if len(x) <= x.shape[1]:
            raise InputError(
                f"The model has {x.shape[1]} coefficients ({listing(self.names)}) but only "
                f"{len(x)} "
                f"{what} with data. Use fewer covariates."
            )
        transform = np.eye(x.shape[1])
        if self.names[0] == "intercept":
            transform[0, 1:] = -x[:, 1:].mean(axis=0)
        factor = np.asarray(np.linalg.qr(x @ transform, mode="r"))
        lengths = np.linalg.norm(factor, axis=0)
        for index in np.flatnonzero(
            np.abs(np.diagonal(factor)) <= 1e-9 * lengths + 1e-14 * np.linalg.norm(x, axis=0)
        ):
            used = (
                np.abs(np.linalg.lstsq(factor[:index, :index], factor[:index, index])[0])
                * lengths[:index]
            )
            others = [
                name
                for name, part in zip(self.names, used, strict=False)
                if part > 1e-6 * lengths[index]
            ]
            raise InputError(
                f"{self.names[index]!r} is collinear with "
                f"{listing(others or ['intercept'])} in the "
                f"{what} with data. Remove one of them from the formula."
            )
        return transform @ np.linalg.inv(factor)
