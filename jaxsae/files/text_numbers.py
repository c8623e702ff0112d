"""Reading numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5 and 43.1%."""

import re

MARKS = ".", ","
MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})
_SPACES = " \u00a0\u202f\u2009'\u2019"
_SIGNS = "%$€£¥"
_MOST_DIGITS = 15  # that a float holds exactly


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_SPACES}]\d{{3}})+({point}\d*)?"
    return re.compile(rf"[-+\u2212]?({grouped}|(\d+({point}\d*)?|{point}\d+)([eE][-+]?\d+)?)")


def _translation(decimal: str, thousands: str) -> dict[int, str | None]:
    return dict.fromkeys(map(ord, thousands + _SPACES)) | {ord(decimal): ".", 0x2212: "-"}


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TRANSLATIONS = {".": _translation(".", ","), ",": _translation(",", ".")}


def without_sign(text: str) -> tuple[str, str]:
    """Split off a percent or currency sign, from either end."""
    if text and text[-1] in _SIGNS:
        return text[:-1].rstrip(), text[-1]
    if found := re.match(rf"(-?)([{_SIGNS}])\s*", text):
        return found[1] + text[found.end() :], found[2]
    return text, ""


def fits(digits: str, decimal: str) -> bool:
    """Whether this is a number under that decimal mark."""
    return digits.isdecimal() or _PATTERNS[decimal].fullmatch(digits) is not None


def is_number(text: str) -> bool:
    digits, _ = without_sign(text)
    return any(fits(digits, mark) for mark in MARKS)


def value_of(digits: str, decimal: str, sign: str) -> float:
    plain = digits.translate(_TRANSLATIONS[decimal])
    if sign == "%" and "e" not in plain.lower():
        return float(plain + "e-2")  # dividing would make 43.1% differ from 0.431
    return float(plain) / (100 if sign == "%" else 1)


def is_code(text: str) -> bool:
    """Leading zeros, or more digits than a float holds, mark a label."""
    return text.isdigit() and len(text) > 1 and (text[0] == "0" or len(text) > _MOST_DIGITS)


def as_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
