"""Saved results: a NumPy zip archive of plain arrays, with one JSON entry that describes them."""

import json
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, issparse

from .. import indicators
from ..errors import InputError
from ..files.writing import plain, replacing
from ..inputs.design import Domains, SurveyDesign
from ..inputs.doubts import Doubt
from ..inputs.replicates import ReplicateWeights
from ..inputs.survey import Areas, Timing
from ..inputs.table import Table
from ..version import __version__
from .deferred import resolved

FORMAT = "jaxsae draws"
# Versions 1 and 2 hold only a posterior. Version 1 has no calibrated draws, which then follow from
# a factor for each area.
VERSION = 3

Kind = TypeVar("Kind", bound=type)
KINDS: dict[str, type] = {}  # the only classes that opening a file can build


def storable(name: str) -> Callable[[Kind], Kind]:
    """Let a file hold a dataclass or a named tuple. Its name and its fields' are then fixed.

    A field is stored without any leading underscore, and a tuple by position.
    """

    def register(kind: Kind) -> Kind:
        KINDS[name] = kind
        return kind

    return register


storable("doubt")(Doubt)
storable("timing")(Timing)
storable("domains")(Domains)
storable("design")(SurveyDesign)
storable("replicates")(ReplicateWeights)
for _name in indicators.__all__:
    if is_dataclass(_kind := getattr(indicators, _name)):
        storable(f"indicator {_name}")(_kind)  # type: ignore[type-var]


def stored_names(kind: type) -> dict[str, str]:
    return {field.name.lstrip("_"): field.name for field in fields(kind)}


def _pack(value: object, arrays: dict[str, np.ndarray]) -> object:
    """Describe a value in JSON, moving its numeric arrays into ``arrays``."""

    def each(items: Iterable[object]) -> list:
        return [_pack(item, arrays) for item in items]

    value = resolved(value)
    name_of = {kind: name for name, kind in KINDS.items()}
    if kind := next((kind for kind in type(value).__mro__ if kind in name_of), None):
        if isinstance(value, tuple):
            return {name_of[kind]: each(value)}
        names = stored_names(kind)
        return {name_of[kind]: {k: _pack(getattr(value, v), arrays) for k, v in names.items()}}
    if isinstance(value, Areas):
        doubts = [*value.doubts.values(), *value.flagged]
        parts = value.table.frame, list(value.labels), value.sizes, value.key, value.names
        return {"areas": each([*parts, doubts, value.timing])}
    if isinstance(value, pd.DataFrame):
        return {"frame": each([name, column.to_numpy()] for name, column in value.items())}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_numpy(), value.index])}
    if isinstance(value, pd.Index):
        return {"index": each([value.to_numpy()])}
    if issparse(value):
        matrix = csr_array(value)
        return {"sparse": each([matrix.data, matrix.indices, matrix.indptr, matrix.shape])}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufM":
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, np.ndarray):
        return {"objects": [plain(item) for item in value]}
    if isinstance(value, dict):
        return {"mapping": each(value.items())}
    if isinstance(value, list | tuple):
        return {"list": each(value)}
    assert not is_dataclass(value), f"{type(value).__name__} needs @storable"
    return float(value) if isinstance(value, float) else plain(value)


def _areas(
    frame: pd.DataFrame,
    labels: list,
    sizes: np.ndarray | None,
    key: Sequence[str] = (),
    names: Mapping[object, str] | None = None,
    doubts: Sequence[Doubt] = (),
    timing: Timing | None = None,
) -> Areas:
    table = Table(frame, "areas")
    named = dict(names or {})
    return Areas(
        table, pd.Index(labels), sizes, tuple(key), names=named, flagged=[*doubts], timing=timing
    )


def _sparse(data: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: list) -> csr_array:
    matrix = csr_array((data, indices, starts), tuple(shape))
    matrix.check_format()
    return matrix


def _brought_up_to_date(content: dict) -> dict:
    """Before version 3, a posterior had its limits in one place and its adding in another."""
    if "quantity" in content:
        return content
    additive = content.get("settings", {}).get("additive", True)
    adds = additive if isinstance(additive, str) else "mean" if additive else None
    quantity = KINDS["quantity"](adds, *content.pop("certain", ()))
    unused = "limit", "errors", "regroup", "additive"  # a posterior held nothing in these
    return {k: v for k, v in content.items() if k not in unused} | {"quantity": quantity}


def _unpack(value: object, arrays: Mapping[str, np.ndarray]) -> object:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if isinstance(content, dict):
        found = {name: _unpack(item, arrays) for name, item in content.items()}
        found = _brought_up_to_date(found) if kind == "posterior" else found
        names = stored_names(KINDS[kind])
        return KINDS[kind](**{names[name]: item for name, item in found.items()})
    items: list = [_unpack(item, arrays) for item in content]
    builders = {
        "areas": lambda: _areas(*items),
        "frame": lambda: pd.DataFrame(dict(items)),
        "series": lambda: pd.Series(items[0], items[1]),
        "index": lambda: pd.Index(items[0]),
        "sparse": lambda: _sparse(*items),
        "objects": lambda: np.array(items, object),
        "mapping": lambda: dict(items),
        "list": lambda: items,
    }
    return builders[kind]() if kind in builders else KINDS[kind](*items)


def write(result: object, path: str | os.PathLike[str]) -> None:
    arrays: dict = {}
    record = {
        "format": FORMAT,
        "version": VERSION,
        "jaxsae": __version__,
        "result": _pack(result, arrays),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, description=np.frombuffer(json.dumps(record).encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str]) -> object:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            record = json.loads(arrays["description"].tobytes())
            if record["format"] == FORMAT and record["version"] <= VERSION:
                return _unpack(record["result"], arrays)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a file of saved draws, or it is damaged.") from None
    raise InputError(
        f"{path} is version {record['version']} of {record['format']!r}. Upgrade jaxsae to open it."
    )
