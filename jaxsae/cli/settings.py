"""Options kept in a TOML file.

Keys are the flags' names, and paths start from the file's folder.
"""

import json
import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path

import click

from ..errors import InputError, suggestion
from ..files.decoding import decode
from ..files.writing import replacing
from ..inputs.labels import label_key
from .flags import Given
from .inputs import KEYS

VERSION = 1


def _is_path(parameter: click.Parameter) -> bool:
    return isinstance(parameter.type, click.Path)


def _backslash_advice(path: str) -> str:
    return (
        f"In {path}, a backslash between double quotes starts an escape. Write paths with / or in "
        "single quotes, as in 'C:\\data\\survey.csv'."
    )


def _content(path: str) -> Given:
    try:
        text = decode(Path(path).read_bytes(), None, path, [])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    # Files of version 1 may spell infinity as JSON does.
    text = re.sub(r"(?m)^([\w-]+ = -?)Infinity(?=\r?$)", r"\1inf", text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        advice = _backslash_advice(path) if re.search(r'"[^"\n]*\\', text) else ""
        raise InputError(f"{path} is not valid TOML: {error}. {advice}".strip()) from None


def _resolved(given: str, path: str) -> str:
    """A path that was written on Windows works elsewhere too, if it is relative."""
    if re.search(r"[\0-\x1f]", given):  # as "C:\temp" has, with a tab for its \t
        raise InputError(_backslash_advice(path))
    folder = Path(path).parent
    return str(folder / (given if (folder / given).exists() else given.replace("\\", "/")))


def read_settings(path: str, parameters: list[click.Parameter]) -> Given:
    content = _content(path)
    version = content.pop("version", VERSION)
    if label_key(version) != str(VERSION):
        raise InputError(
            f"{path} has settings of version {version!r}, and this jaxsae reads version {VERSION}. "
            "Upgrade it, or correct that line."
        )
    known = {str(p.name): p for p in parameters if p.name not in ("config", "save_config")}
    settings = {}
    for key, value in content.items():
        if (parameter := known.get(key.replace("-", "_"))) is None:
            names = [name.replace("_", "-") for name in known]
            raise InputError(f"{path} has the unknown setting {key!r}. {suggestion(key, names)}")
        values = value if isinstance(value, list) and parameter.multiple else [value]
        if any(isinstance(item, list | dict) for item in values):
            raise InputError(f"In {path}, {key} must be text or a number, as after --{key}.")
        # As text, each value gets the checks that a flag would.
        texts = [
            _resolved(str(item), path) if _is_path(parameter) else str(item) for item in values
        ]
        settings[str(parameter.name)] = texts if parameter.multiple else texts[0]
    return settings


def _as_toml(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, float):
        return repr(value)  # TOML spells inf and nan as Python does
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def write_settings(path: str, given: Given, parameters: list[click.Parameter]) -> None:
    lines = [f"version = {VERSION}"]
    for parameter in parameters:
        if (value := given.get(str(parameter.name))) is None:
            continue
        if _is_path(parameter):
            value = Path(value).absolute()
            with suppress(ValueError):  # on another drive
                value = Path(os.path.relpath(value, Path(path).resolve().parent))
            value = value.as_posix()
        elif parameter.name in (*KEYS, "benchmark_by", "map_key") and len(value) == 1:
            value = value[0]
        lines.append(f"{str(parameter.name).replace('_', '-')} = {_as_toml(value)}")
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", "utf-8")
