"""Known shares of a categorical covariate, as the population means of a model's columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import InputError
from ...files.text_numbers import as_text
from ..labels import factorize
from ..shares import known_shares, level_members
from ..survey import Survey

KnownShares = Mapping[str, Mapping[object, str | float]]
_REST = "other"


class Category(NamedTuple):
    """A sample's variable, recoded to the levels whose shares are known."""

    values: pd.Categorical
    shares: dict[str, Floats]  # by level, for each area


def check_shares(shares: KnownShares | None) -> KnownShares:
    given = {} if shares is None else shares
    is_nested = isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values())
    if not is_nested or not all(given.values()):
        raise InputError("shares must look like {'education': {'low': 'n_low', 'high': 'n_high'}}.")
    return given


def read_category(survey: Survey, variable: str, known: Mapping[object, str | float]) -> Category:
    """A tuple of levels becomes one level, and so do all the levels that are not listed."""
    areas = survey.areas
    name = f"Shares({variable!r})"
    codes, levels = factorize(survey.sample.column(variable))
    members = level_members(name, list(known), levels)
    complete = bool(members.any(axis=0).all())
    given = np.column_stack([areas.complete(source) for source in known.values()])
    shares = known_shares(name, given, complete, areas.sizes, areas)
    labels = ["|".join(map(as_text, k if isinstance(k, tuple) else [k])) for k in known]
    for label, sampled, share in zip(labels, members, shares.T, strict=True):
        areas.refuse(
            (share > 0) & ~sampled.any(),
            f"No sampled unit has the level {label!r} of {variable!r}, which has a share",
            "Join it to another level.",
        )
    if not complete:
        labels.append(_REST if _REST not in labels else f"not {'|'.join(labels)}")
        members = np.vstack([members, ~members.any(axis=0)])
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
    values = pd.Categorical.from_codes(members.argmax(axis=0)[codes], pd.Index(labels))
    return Category(values.remove_unused_categories(), dict(zip(labels, shares.T, strict=True)))


def shares_by_column(categories: Mapping[str, Category]) -> dict[str, Floats]:
    """Give each share under every name that a formula might give its column."""
    return {
        f"{term}[{contrast}{level}]": share
        for variable, category in categories.items()
        for level, share in category.shares.items()
        for term in (variable, f"C({variable})", f"factor({variable})")
        for contrast in ("T.", "")
    }
