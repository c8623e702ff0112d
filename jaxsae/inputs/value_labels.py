"""The labels that Stata and SPSS files give their codes. Two files may number one set otherwise."""

from collections.abc import Iterable

from ..errors import InputError, listing
from ..files.columns import VALUE_LABELS
from .labels import label_key
from .table import Key, Table, names_of


def value_labels(table: Table, name: str) -> dict[str, str]:
    """Map the key of each labelled code of a column to its label."""
    by_column = table.frame.attrs.get(VALUE_LABELS)
    if not by_column or not table.has(name):
        return {}
    labelled = by_column.get(table.column(name).name, {})
    return {label_key(code): str(label) for code, label in labelled.items()}


def _conflict(first: Table, second: Table, name: str) -> str | None:
    """Say where the two tables give one label to different codes, if they do."""
    ours, theirs = value_labels(first, name), value_labels(second, name)
    codes = {label_key(label): code for code, label in theirs.items()}
    for code, label in ours.items():
        other = codes.get(label_key(label), code)
        if other != code and label_key(theirs.get(code, "")) != label_key(label):
            return f"the label {label!r} is {code} in {first.name}, but {other} in {second.name}"
    return None


def refuse_unlike_labels(first: Table, second: Table, keys: Iterable[Key]) -> None:
    for name in (name for key in keys for name in names_of(key)):
        if conflict := _conflict(first, second, name):
            raise InputError(
                f"The files number {name!r} differently: {conflict}. Give both the same codes, or "
                "put the labels in place of the codes."
            )


def _recoding(sample: Table, areas: Table, name: str) -> dict[str, object] | None:
    """Map the key of each of the sample's codes to the areas' own, if it is to go by its label."""
    ours, theirs = value_labels(sample, name), value_labels(areas, name)
    if not (ours or theirs):
        return None
    sampled, listed = (
        {label_key(value): value for value in table.column(name).dropna().unique()}
        for table in (sample, areas)
    )
    by_label = {label_key(theirs.get(key, key)): value for key, value in listed.items()}
    found = {key: by_label.get(label_key(ours.get(key, key))) for key in sampled}
    unmatched = [ours.get(key, key) for key, value in found.items() if value is None]
    if not (conflict := _conflict(sample, areas, name)):
        # One table may hold the names themselves, where the other has codes.
        return None if unmatched or sampled.keys() <= listed.keys() else found
    if unmatched or len(by_label) < len(listed):
        lacking = f"lacks {listing(unmatched)}" if unmatched else "repeats some"
        raise InputError(
            f"The files number {name!r} differently: {conflict}. They cannot be matched by label "
            f"either, since {areas.name} {lacking}. Give both the same codes."
        )
    return found


def with_codes_of(areas: Table, sample: Table, area: Key) -> Table:
    """Return the sample, with the areas' own codes in any column of the key that goes by label."""
    for name in names_of(area):
        if (recoding := _recoding(sample, areas, name)) is None:
            continue
        column = sample.column(name)
        codes = {value: recoding[label_key(value)] for value in column.dropna().unique()}
        frame = sample.frame.assign(**{str(column.name): column.map(codes)})
        kept = dict(frame.attrs.get(VALUE_LABELS, {}))
        kept.pop(column.name, None)
        frame.attrs = frame.attrs | {VALUE_LABELS: kept}
        sample = Table(frame, sample.name, sample.notes)
        sample.note(f"{name!r} was matched by its value labels, since the files' codes differ.")
    return sample


def names_by_label(tables: Iterable[Table], area: Key, listed: Table) -> dict[object, str]:
    """Name each of the ``listed`` areas by the first of the tables that labels its codes."""
    tables = list(tables)
    labelled = [
        next(filter(None, (value_labels(table, name) for table in tables)), {})
        for name in names_of(area)
    ]
    if not any(labelled):
        return {}
    parts = [
        [labels.get(label_key(code), str(code)) for code in listed.column(name)]
        for name, labels in zip(names_of(area), labelled, strict=True)
    ]
    return dict(zip(listed.labels(area), map(", ".join, zip(*parts, strict=True)), strict=True))
