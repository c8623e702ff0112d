"""Matching labels that two tables spell differently."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import InputError, listing, suggestion
from ..files.text_numbers import as_text

_WHOLE_NUMBER = re.compile(r"^\+?0*(\d+?)(\.0*)?$")


def _text_key(label: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def joined(parts: Iterable[object]) -> str:
    """The label of an area that several columns name, such as "01/003"."""
    return "/".join(as_text(part).replace("/", "\\/") for part in parts)


def label_key(label: object) -> str:
    """Give one key to "01", 1 and 1.0, and to spellings that differ in spaces or letter case."""
    parts = _text_key(joined(label) if isinstance(label, tuple) else label).split("/")
    return "/".join(_WHOLE_NUMBER.sub(r"\1", part.strip()) for part in parts)


def in_order(labels: Sequence[object]) -> NDArray[np.intp]:
    """Return the places of the labels as a person would sort them, with 2 before 10."""
    keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), label_key(x)) for x in labels]
    return np.array(sorted(range(len(keys)), key=lambda i: (keys[i], str(labels[i]))), np.intp)


def _grouped(labels: Iterable[object], key: Callable[[object], str]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for index, label in enumerate(labels):
        groups[key(label)].append(index)
    return groups


def _shown(labels: Iterable[object]) -> str:
    return " and ".join(
        repr(label.item() if isinstance(label, np.generic) else label) for label in labels
    )


def factorize(column: pd.Series) -> tuple[NDArray[np.intp], list]:
    """Return codes, and the labels in order of first appearance."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":  # no Index need be built
        codes, numbers = pd.factorize(column.to_numpy())
        return codes, numbers.tolist()
    codes, levels = pd.factorize(column.astype(object) if column.dtype == "category" else column)
    labels = list(levels)
    if all(not isinstance(label, str) or label.isascii() for label in labels):
        return codes, labels
    # An accent may be part of its letter, or follow it. Both are the same text.
    composed = [unicodedata.normalize("NFC", x) if isinstance(x, str) else x for x in labels]
    merged, _ = pd.factorize(pd.Series(composed, dtype=object))
    first = np.unique(merged, return_index=True)[1]
    return np.append(merged, -1)[codes], [labels[place] for place in first]


def distinct(column: pd.Series, what: str) -> tuple[NDArray[np.intp], list]:
    """As ``factorize``, but refuse labels that differ only in spaces or letter case."""
    codes, levels = factorize(column)
    if not pd.api.types.is_numeric_dtype(column):
        for group in _grouped(levels, _text_key).values():
            if len(group) > 1:
                spellings = _shown(levels[index] for index in group)
                raise InputError(f"{what} has both {spellings}. Give them one spelling.")
    return codes, levels


def match(
    labels: Sequence[object],
    listed: Sequence[object],
    source: str,
    target: str = "the areas table",
    what: str = "area",
) -> NDArray[np.intp]:
    """Return where each of the distinct ``labels`` stands in ``listed``, which comes from
    ``target``.
    """
    exact = {label: index for index, label in enumerate(listed)}
    places = np.array([exact.get(label, -1) for label in labels], np.intp)
    loose = _grouped(listed, label_key) if (places < 0).any() else {}
    absent = []
    for index in np.flatnonzero(places < 0).tolist():
        candidates = loose.get(label_key(labels[index]), [])
        if len(candidates) > 1:
            raise InputError(
                f"{source} has the {what} {_shown([labels[index]])}, which could be any of "
                f"{_shown(listed[i] for i in candidates)} in {target}. Spell it the same way "
                "in both."
            )
        if candidates:
            places[index] = candidates[0]
        else:
            absent.append(labels[index])
    if absent:
        raise InputError(
            f"{source} has {what}s that are not in {target}: {listing(absent)}. Add them there, "
            f"or correct the spelling. {suggestion(absent[0], listed)}"
        )
    for place in np.flatnonzero(np.bincount(places) > 1).tolist():
        spellings = _shown(label for label, at in zip(labels, places, strict=True) if at == place)
        raise InputError(
            f"{source} spells the {what} {_shown([listed[place]])} as both {spellings}. "
            "Give it one spelling."
        )
    return places
