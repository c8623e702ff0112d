"""Several methods' results for the same areas, side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..errors import InputError
from ..inputs.labels import match
from .display import as_html
from .quality import GRADES, Quality
from .result import Result
from .scores import score_table
from .several import Results

MEAN = "mean"


class Comparison(Results[Result]):
    """What ``compare`` returns: a mapping from each method's name to its result."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        super().__init__({str(name): result for name, result in results.items()})

    def _by_quantity(self) -> dict[str, dict[str, Result]]:
        found: dict[str, dict[str, Result]] = {MEAN: dict(self)}
        for method, result in self.items():
            for name, part in result.indicators.items():
                label = f"{MEAN} (indicator)" if name == MEAN else name
                found.setdefault(label, {})[method] = part
        return found

    def summary(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Return a row for each method and area, and for each indicator if there are any.

        Args:
            level: The level of the intervals.
            quality: A rule by which to add the column ``quality``.
        """
        tables = {
            (name, method): result.summary(level, quality=quality)
            for name, results in self._by_quantity().items()
            for method, result in results.items()
        }
        table = pd.concat(tables, names=["outcome", "method", None], join="inner")
        table = table.reset_index([0, 1]).reset_index(drop=True)
        return table if table.outcome.nunique() > 1 else table.drop(columns="outcome")

    def overview(self, level: float = 0.95, *, quality: Quality | None = None) -> pd.DataFrame:
        """Return a row for each method, with its median sd and CV, and its count of each grade.

        Args:
            level: The level of the intervals.
            quality: The rule for the grades. By default, ``Quality()``.
        """
        table = self.summary(level, quality=quality or Quality())
        keys = [name for name in ("outcome", "method") if name in table]
        table = table.assign(**{grade: table.quality == grade for grade in GRADES})
        counts = {grade: (grade, "sum") for grade in GRADES}
        return (
            table.groupby(keys, sort=False)
            .agg(
                areas=("estimate", "count"),
                median_sd=("sd", "median"),
                median_cv=("cv", "median"),
                **counts,
            )
            .reset_index()
        )

    def scores(self) -> pd.DataFrame:
        """Return a row for each fit of ``jaxsae.hb``, with the best at predicting first.

        ``elpd_loo`` adds up each observation's log density given the others, as ArviZ estimates
        it. A gap of less than two ``difference_sd`` from the best says little, and so does a fit
        with many ``doubtful_points``. ``bayes_factor`` is against the fit with the most evidence.
        It is missing where a prior is improper, as the linear models' is for their coefficients.
        """
        fits = {name: fit for name, fit in self.items() if hasattr(fit, "_scores")}
        if len(fits) < 2:
            raise InputError("Scores compare two or more fits of jaxsae.hb, as they were fitted.")
        return score_table({name: fit._scores() for name, fit in fits.items()})

    def __repr__(self) -> str:
        return self.overview().to_string(index=False, float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return as_html(self.overview())


def compare(results: Mapping[str, Result]) -> Comparison:
    """Set several methods' results for the same data side by side.

    A smaller standard error is not proof of a better estimate, since each method judges itself by
    its own model. Look also at how far the methods agree, and at their checks.

    Args:
        results: Two or more results, by the names that the table and the report should use.

    Returns:
        A ``Comparison``. Its ``summary`` is one table, and ``jaxsae.report.write_report`` makes it
        one report.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> direct = jaxsae.direct(sample, "income", "county", areas=areas)
        >>> model = jaxsae.nested_error("income ~ age + degree", sample, "county", areas)
        >>> table = jaxsae.compare({"direct": direct, "model": model}).overview()
    """
    is_named = isinstance(results, Mapping) and len(results) > 1
    if not is_named or not all(isinstance(result, Result) for result in results.values()):
        raise InputError("compare needs two or more results by name, as in {'direct': fit, ...}.")
    widest = max(results, key=lambda name: len(results[name].areas))
    for name, result in results.items():
        estimated = result.areas[~np.isnan(result.estimate)]
        match(list(estimated), list(results[widest].areas), repr(name), repr(widest))
    return Comparison(results)
