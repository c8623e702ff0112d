"""Options kept in a TOML file.

Keys are the flags' names, and paths start from the file's folder.
"""

import json
import os
import tomllib
from pathlib import Path
from typing import Any

import click

from ..data.output import replacing
from ..errors import InputError, suggestion

VERSION = 1


def _is_path(parameter: click.Parameter) -> bool:
    return isinstance(parameter.type, click.Path)


def read_settings(path: str, parameters: list[click.Parameter]) -> dict[str, Any]:
    try:
        content = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    if (version := content.pop("version", VERSION)) != VERSION:
        raise InputError(
            f"{path} has settings of version {version!r}. Upgrade jaxsae to read them."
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
            str(Path(path).parent / str(item)) if _is_path(parameter) else str(item)
            for item in values
        ]
        settings[str(parameter.name)] = texts if parameter.multiple else texts[0]
    return settings


def write_settings(path: str, given: dict[str, Any], parameters: list[click.Parameter]) -> None:
    lines = [f"version = {VERSION}"]
    for parameter in parameters:
        if (value := given.get(str(parameter.name))) is not None:
            if _is_path(parameter):
                value = Path(os.path.relpath(value, Path(path).resolve().parent)).as_posix()
            lines.append(
                f"{str(parameter.name).replace('_', '-')} = {json.dumps(value, ensure_ascii=False)}"
            )
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", "utf-8")
