"""Saved draws: a NumPy zip archive of plain arrays, with one JSON entry that describes them."""

import json
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..files.writing import plain, replacing
from ..inputs.survey import Areas
from ..inputs.table import Table
from ..version import __version__
from .deferred import resolved

FORMAT = "jaxsae draws"
# Version 1 has no calibrated draws, which then follow from a factor for each area. Version 2 does
# not say whether the draws are independent, and has no names for the areas.
VERSION = 3


class Kinds(NamedTuple):
    """The classes that a file holds: a dataclass of results, and a tuple within it."""

    posterior: type
    reweighting: type


def _field_names(kind: type) -> dict[str, str]:
    return {field.name.lstrip("_"): field.name for field in fields(kind)}


def _pack(value: object, arrays: dict[str, np.ndarray], kinds: Kinds) -> object:
    """Describe a value in JSON, moving its numeric arrays into ``arrays``."""

    def each(items: Iterable[object]) -> list:
        return [_pack(item, arrays, kinds) for item in items]

    value = resolved(value)
    if isinstance(value, kinds.posterior):
        names = _field_names(kinds.posterior)
        packed = each(getattr(value, name) for name in names.values())
        return {"posterior": dict(zip(names, packed, strict=True))}
    if isinstance(value, Areas):
        parts = value.table.frame, list(value.labels), value.sizes, value.key, value.names
        return {"areas": each(parts)}
    if isinstance(value, pd.DataFrame):
        return {"frame": each([name, column.to_numpy()] for name, column in value.items())}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_numpy(), list(value.index)])}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, np.ndarray):
        return {"objects": [plain(item) for item in value]}
    if isinstance(value, dict):
        return {"mapping": each(value.items())}
    if isinstance(value, list | tuple):
        return {"reweighting" if isinstance(value, kinds.reweighting) else "list": each(value)}
    return float(value) if isinstance(value, float) else plain(value)


def _areas(
    frame: pd.DataFrame,
    labels: list,
    sizes: np.ndarray | None,
    key: Sequence[str] = (),
    names: Mapping[object, str] | None = None,
) -> Areas:
    return Areas(
        Table(frame, "areas"), pd.Index(labels), sizes, tuple(key), names=dict(names or {})
    )


def _unpack(value: object, arrays: Mapping[str, np.ndarray], kinds: Kinds) -> object:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "posterior":
        names = _field_names(kinds.posterior)
        found = {names[name]: _unpack(item, arrays, kinds) for name, item in content.items()}
        return kinds.posterior(**found)
    items: list = [_unpack(item, arrays, kinds) for item in content]
    builders = {
        "areas": lambda: _areas(*items),
        "frame": lambda: pd.DataFrame(dict(items)),
        "series": lambda: pd.Series(items[0], items[1]),
        "objects": lambda: np.array(items, object),
        "mapping": lambda: dict(items),
        "reweighting": lambda: kinds.reweighting(*items),
        "list": lambda: items,
    }
    return builders[kind]()


def write(result: object, path: str | os.PathLike[str], kinds: Kinds) -> None:
    arrays: dict = {}
    record = {
        "format": FORMAT,
        "version": VERSION,
        "jaxsae": __version__,
        "result": _pack(result, arrays, kinds),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, description=np.frombuffer(json.dumps(record).encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str], kinds: Kinds) -> object:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            record = json.loads(arrays["description"].tobytes())
            if record["format"] == FORMAT and record["version"] <= VERSION:
                return _unpack(record["result"], arrays, kinds)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a file of saved draws, or it is damaged.") from None
    raise InputError(
        f"{path} is version {record['version']} of {record['format']!r}. Upgrade jaxsae to open it."
    )
