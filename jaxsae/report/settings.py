"""A run's settings, in words."""

import ast
import re
from collections.abc import Mapping

import pandas as pd

from .glossary import SETTINGS

_LOOKS_LIKE_PYTHON = re.compile(r"[\[({].*[\])}]|[A-Z]\w+\(.*\)", re.DOTALL)


def _spoken(node: ast.expr) -> str:
    if isinstance(node, ast.Constant):
        return _in_words(node.value)
    if isinstance(node, ast.List | ast.Tuple):
        return "; ".join(filter(None, map(_spoken, node.elts)))
    if isinstance(node, ast.Dict):
        pairs = zip(node.keys, node.values, strict=True)
        return "; ".join(f"{_spoken(key)}: {_spoken(value)}" for key, value in pairs if key)
    if not isinstance(node, ast.Call):
        return ast.unparse(node)
    kind = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", ast.unparse(node.func)).lower()
    given = {str(keyword.arg): _spoken(keyword.value) for keyword in node.keywords}
    if "variable" in given:
        kind += f" of {given.pop('variable')}"
    details = [
        *map(_spoken, node.args),
        *(f"{name} {text}" for name, text in given.items() if text),
    ]
    return f"{kind} ({', '.join(details)})" if details else kind


def _in_words(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_words, value))
    return "" if value is None else str(value)


def recorded(value: object) -> str:
    """A result keeps its lists and objects as Python would print them."""
    text = _in_words(value)
    if not _LOOKS_LIKE_PYTHON.fullmatch(text):
        return text
    try:
        return _spoken(
            ast.parse(re.sub(r"<.*? at 0x\w+>+", "'a function'", text), mode="eval").body
        )
    except (SyntaxError, ValueError, RecursionError):
        return text


def settings_table(settings: Mapping[str, object]) -> pd.DataFrame:
    rows = [
        (SETTINGS.get(name, str(name).replace("_", " ").capitalize()), text, name)
        for name, value in settings.items()
        if (text := recorded(value))
    ]
    return pd.DataFrame(rows, columns=["setting", "value", "option"])
