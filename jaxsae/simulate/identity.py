"""A digest of all that a user gave a study, by which a checkpoint knows it again."""

import dataclasses
import dis
import hashlib
import inspect
import os
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from ..dirichlet.estimator import gcdp
from .estimators import GCDP

# Code from these folders is known by name, so that an upgrade does not disown a checkpoint.
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))
_COLLECTING = {"append", "extend", "add"}  # a function that calls these keeps a log, not options


def _code_within(code: CodeType) -> list[CodeType]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [code, *(nested for one in inner for nested in _code_within(one))]


def _function_parts(function: FunctionType) -> list[object]:
    """Its code, and the values that it reads from outside but does not change."""
    if function.__code__.co_filename.startswith(_LIBRARIES):
        return [function.__name__, getattr(function, "__wrapped__", None)]
    codes = _code_within(function.__code__)
    names = {name for code in codes for name in code.co_names}
    outer = {name: value for name, value in function.__globals__.items() if name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not yet assigned
            outer[name] = cell.cell_contents
    steps = [step for code in codes for step in dis.get_instructions(code)]
    changed = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = {
        name: value
        for name, value in outer.items()
        if name not in changed and not (names & _COLLECTING and isinstance(value, list | set))
    }
    return [function.__code__, function.__defaults__, function.__kwdefaults__, read]


def _parts(value: object) -> list[object]:
    """What an object is made of. Arguments at their defaults are left out, as more may be added."""
    if isinstance(value, GCDP):
        usual = inspect.signature(gcdp).parameters
        given = {k: v for k, v in value.arguments.items() if repr(v) != repr(usual[k].default)}
        return [given | {"mesh": None}]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ModuleType | type | np.ufunc):
        return [value.__name__]
    if isinstance(value, Mapping):
        return [(key, value[key]) for key in sorted(value, key=str)]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(value, key=str)
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if issparse(value):
        return [*value.nonzero(), value.data]  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value):
        held = {field: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [{f.name: v for f, v in held.items() if repr(v) != repr(f.default)}]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    call = inspect.getattr_static(type(value), "__call__", None)
    return [vars(value), call] if callable(value) and hasattr(value, "__dict__") else []


def _chunks(value: object, within: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(value, str | bytes | int | float | np.generic | None):
        yield repr(value).encode()
    elif hasattr(value, "__array__") and not isinstance(value, type):
        is_table = isinstance(value, pd.DataFrame | pd.Series)
        table = pd.DataFrame(value if is_table else np.ravel(np.asarray(value)))
        yield table.to_csv(float_format="%.12g", lineterminator="\n").encode()
    elif id(value) not in within:
        yield f"{type(value).__name__}(".encode()
        for part in _parts(value):
            yield from _chunks(part, (*within, id(value)))
        yield b")"


def digest(given: object) -> str:
    """Tables count by their cells, and a user's functions by their code and what that reads."""
    hashed = hashlib.sha256()
    for chunk in _chunks(given, ()):
        hashed.update(chunk + b",")
    return hashed.hexdigest()
