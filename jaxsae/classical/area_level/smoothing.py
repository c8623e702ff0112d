"""A generalised variance function, for sampling variances that are themselves noisy."""

import numpy as np
import pandas as pd

from ...inputs.models.formula import Formula
from ...inputs.table import Table

_ROUNDING = 1e-20  # of the largest variance


def smooth_variances(formula: str, data: object) -> pd.Series:
    """Smooth noisy sampling variances by a regression of their logs.

    This is a generalised variance function. Variances that are missing or zero are left out of the
    fit, and get a value from it like the rest. The smoothed variances have the same mean as those
    that were fitted.

    Args:
        formula: Such as ``"variance ~ log(n)"``.
        data: A table with a row for each area.

    Returns:
        The smoothed variances, with the index of ``data``.

    Example:
        >>> import jaxsae
        >>> sample, areas = jaxsae.demo_data()
        >>> table = jaxsae.direct(sample, "income", "county").summary()
        >>> table["smooth"] = jaxsae.smooth_variances("variance ~ log(n)", table)
    """

    parsed = Formula.parse(formula)
    table = Table(data, "data")
    variances = table.numbers(parsed.response)
    design = parsed.matrix(table)
    table.refuse(variances < 0, parsed.response, "negative", "Give variances.")
    # What is only rounding error, as from a constant sample, counts as zero.
    used = variances > _ROUNDING * np.nanmax(variances, initial=0)
    x = design.values @ design.basis(used, "areas")
    fitted = np.exp(x @ (x[used].T @ np.log(variances[used])))
    smoothed = fitted * variances[used].mean() / fitted[used].mean()
    return pd.Series(smoothed, table.frame.index, name=parsed.response)
