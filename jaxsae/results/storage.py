"""Saved draws: a NumPy zip archive of plain arrays, with one JSON entry that describes them."""

import json
import os
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ..data.output import plain, replacing
from ..data.survey import Areas
from ..data.table import Table
from ..errors import InputError
from .posterior import Posterior, Reweighting

FORMAT, VERSION = "jaxsae draws", 1


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Describe a value in JSON, moving its numeric arrays into ``arrays``."""

    def each(items: Any) -> list:
        return [_pack(item, arrays) for item in items]

    if isinstance(value, Posterior):
        return {
            "posterior": {
                f.name.lstrip("_"): _pack(getattr(value, f.name), arrays) for f in fields(Posterior)
            }
        }
    if isinstance(value, Areas):
        return {"areas": each([value.table.frame, list(value.labels), value.sizes])}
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
        return {"reweighting" if isinstance(value, Reweighting) else "list": each(value)}
    return float(value) if isinstance(value, float) else plain(value)


def _unpack(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "posterior":
        names = {field.name.lstrip("_"): field.name for field in fields(Posterior)}
        return Posterior(**{names[name]: _unpack(item, arrays) for name, item in content.items()})
    items = [_unpack(item, arrays) for item in content]
    builders = {
        "areas": lambda: Areas(Table(items[0], "areas"), pd.Index(items[1]), items[2]),
        "frame": lambda: pd.DataFrame(dict(items)),
        "series": lambda: pd.Series(items[0], items[1]),
        "objects": lambda: np.array(items, object),
        "mapping": lambda: dict(items),
        "reweighting": lambda: Reweighting(*items),
        "list": lambda: items,
    }
    return builders[kind]()


def save(result: Posterior, path: str | os.PathLike[str]) -> None:
    from .. import __version__

    arrays: dict[str, Any] = {}
    record = {
        "format": FORMAT,
        "version": VERSION,
        "jaxsae": __version__,
        "result": _pack(result, arrays),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, description=np.frombuffer(json.dumps(record).encode(), np.uint8), **arrays)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open what ``Posterior.save`` wrote. Nothing in the file is executed."""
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
