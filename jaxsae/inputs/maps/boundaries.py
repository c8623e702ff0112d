"""Finding which of a map's shapes belong to which area."""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing, suggestion
from ...files.shapes import Layer, MapSource, Shape, read_layers
from ..labels import joined, label_key
from ..table import Key, names_of

Properties = tuple[str, ...]  # one or several that make a label together

# Another property is a rival if it matches this share as many areas, and puts some elsewhere.
_RIVAL = 0.8
_RIVAL_OF_A_COUNTER = 0.3  # a row counter matches small codes by mere chance


class Boundaries(NamedTuple):
    shapes: list[Shape]
    places: NDArray[np.intp]  # each shape's area, or -1
    notes: list[str]


def _places(layer: Layer, key: Properties, labels: Sequence[object]) -> NDArray[np.intp]:
    """A key of several columns, such as 01/003, also matches 01003."""
    values = layer.properties[key[0]]
    if len(key) > 1:
        values = list(map(joined, zip(*(layer.properties[name] for name in key), strict=True)))
    texts = list(map(str, labels))
    run_together = [label_key(text.replace("/", "")) for text in texts]
    spellings = run_together, list(map(label_key, labels)), texts
    known = {text: place for spelling in spellings for place, text in enumerate(spelling)}
    return np.array([known.get(str(value), known.get(label_key(value), -1)) for value in values])


def _matched(places: NDArray[np.intp]) -> int:
    return len(set(places.tolist()) - {-1})


def _is_counter(values: list[object]) -> bool:
    keys = set(map(label_key, values))
    return any(keys == set(map(str, range(start, start + len(values)))) for start in (0, 1))


def _candidates(layer: Layer, labels: Sequence[object]) -> list[Properties]:
    """Each property, and for labels of several parts, each set of properties that holds those."""
    keys: list[Properties] = [(name,) for name in layer.properties]
    parts = [re.split(r"(?<!\\)/", str(label)) for label in labels]
    if len(set(map(len, parts))) > 1 or len(parts[0]) == 1:
        return keys
    held = {name: set(map(label_key, values)) for name, values in layer.properties.items()}
    wanted = [set(map(label_key, part)) for part in zip(*parts, strict=True)]
    holders = [[name for name in held if 2 * len(held[name] & w) >= len(w)] for w in wanted]
    return keys + [key for key in itertools.product(*holders) if len(set(key)) == len(key)]


def _spelt(key: Properties) -> str:
    return " with ".join(map(repr, key))


def _choose(
    layer: Layer, places: dict[Properties, NDArray[np.intp]], labels: Sequence[object]
) -> Properties:
    """The property that matches the most areas, unless another could as well be meant."""
    found = {key: _matched(matched) for key, matched in places.items()}
    if not any(found.values()):
        raise InputError(
            f"No property of the map holds area labels such as {listing(labels, 3)}. It has "
            f"{listing(layer.properties) or 'none'}."
        )
    counts = {key: _is_counter(layer.properties[key[-1]]) for key in found if found[key]}
    best = max(counts, key=lambda key: (found[key], not counts[key]))
    share = _RIVAL_OF_A_COUNTER if counts[best] else _RIVAL
    rivals = [
        key
        for key, matched in places.items()
        if found[key] >= share * found[best] and np.any((matched >= 0) & (matched != places[best]))
    ]
    if rivals:
        raise InputError(
            f"The map's areas could be named by {', '.join(map(_spelt, [best, *rivals]))}. Choose "
            "one with --map-key."
        )
    return best


def _telling_apart(layer: Layer, repeated: list[list[int]], areas: int) -> list[list[str]]:
    """The values of each property that would show two shapes of one label to be two places.

    Measures and counters differ between the pieces of one place too. If most labels repeat, the
    map may be of finer units, so only a property that completes a key counts, as a state does.
    """
    columns = [
        list(map(label_key, values))
        for values in layer.properties.values()
        if not _is_counter(values) and not any(isinstance(v, float) and v % 1 > 0 for v in values)
    ]
    if 2 * len(repeated) <= areas:
        return columns
    return [
        column
        for column in columns
        if 2 * len(set(column)) <= len(column)
        and all(len({column[shape] for shape in shapes}) == len(shapes) for shapes in repeated)
    ]


def _without_namesakes(
    layer: Layer, places: NDArray[np.intp], labels: Sequence[object], notes: list[str]
) -> NDArray[np.intp]:
    """Of different places with one label, keep that which lies among the other areas, if any."""
    shapes_of = defaultdict(list)
    for shape in np.flatnonzero(places >= 0).tolist():
        shapes_of[int(places[shape])].append(shape)
    repeated = {place: shapes for place, shapes in shapes_of.items() if len(shapes) > 1}
    if not repeated:
        return places
    certain = [shapes[0] for shapes in shapes_of.values() if len(shapes) == 1]
    columns = _telling_apart(layer, list(repeated.values()), len(shapes_of))
    usual = [{column[shape] for shape in certain} for column in columns]
    places = places.copy()
    outcomes = defaultdict(list)
    for place, shapes in repeated.items():
        differing = [k for k, c in enumerate(columns) if len({c[shape] for shape in shapes}) > 1]
        likeness = [sum(columns[k][shape] in usual[k] for k in differing) for shape in shapes]
        kept = [s for s, like in zip(shapes, likeness, strict=True) if like == max(likeness)]
        if not differing:
            outcome = "They were taken as the pieces of one area."
        elif all(len({columns[k][shape] for shape in kept}) == 1 for k in differing):
            outcome = "They differ, and only the one whose properties fit the other areas was used."
        else:
            outcome = (
                "They differ, so none was used. Add a column to the areas' key that parts them."
            )
            kept = []
        places[np.setdiff1d(shapes, kept)] = -1
        outcomes[outcome].append(labels[place])
    notes += [f"Several shapes have the label {listing(v)}. {k}" for k, v in outcomes.items()]
    return places


def read_boundaries(source: MapSource, labels: Sequence[object], key: Key | None) -> Boundaries:
    """Match a map's shapes to the areas, by the properties of ``key`` or by those that fit."""
    layers = read_layers(source)
    given = () if key is None else names_of(key)
    known = [name for layer in layers.values() for name in layer.properties]
    layers = {name: layer for name, layer in layers.items() if {*given} <= {*layer.properties}}
    if not layers:
        absent = next((name for name in given if name not in known), given[-1])
        raise InputError(f"The map has no property {absent!r}. {suggestion(absent, known)}")
    matches = {
        name: {
            k: _places(layer, k, labels) for k in ([given] if given else _candidates(layer, labels))
        }
        for name, layer in layers.items()
    }

    def fit(name: str) -> tuple[int, int]:
        return max(map(_matched, matches[name].values()), default=0), -len(layers[name].shapes)

    name = max(layers, key=fit)
    chosen = _choose(layers[name], matches[name], labels)
    shapes = f"The shapes of the layer {name!r}" if len(layers) > 1 else "The map's shapes"
    notes = [f"{shapes} were matched to the areas by their property {_spelt(chosen)}."]
    places = _without_namesakes(layers[name], matches[name][chosen], labels, notes)
    drawn = set(places.tolist())
    if absent_areas := [label for place, label in enumerate(labels) if place not in drawn]:
        notes.append(f"The map has no shape for {listing(absent_areas, 50)}.")
    return Boundaries(layers[name].shapes, places, notes)
