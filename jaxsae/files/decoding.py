"""From the bytes of a text file to its text."""

import codecs
import re

from ..errors import InputError
from ..naming import argument

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GLANCE = 2000  # bytes that show UTF-16 by their zeros


def codec_name(encoding: str) -> str:
    try:
        return codecs.lookup(encoding).name
    except LookupError:
        raise InputError(
            f"{argument('encoding', encoding)} is not known. Try 'utf-8' or 'cp1252'."
        ) from None


def _candidates(raw: bytes, encoding: str | None) -> list[str]:
    """What a file says of itself comes first, since ``encoding`` may be meant for another."""
    for mark, codec in _MARKS:
        if raw.startswith(mark):
            return [codec]
    start = raw[:_GLANCE]
    is_wide = encoding is not None and encoding.startswith(("utf-16", "utf-32"))
    if encoding and is_wide and b"\0" in start:
        return [encoding]
    if start.count(0) > len(start) / 5:
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    if encoding and not is_wide and raw.isascii():
        return [encoding]
    return ["utf-8", "cp1252" if is_wide or not encoding else encoding]


def is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeError:
        return False


def decode(
    raw: bytes, encoding: str | None, name: str, notes: list[str], may_be_utf8: bool = True
) -> str:
    """A piece of a file is not taken for UTF-8 if some other piece cannot be."""
    given = encoding and codec_name(encoding)
    for codec in _candidates(raw, given)[0 if may_be_utf8 else -1 :]:
        try:
            text = raw.decode(codec)
        except (UnicodeError, LookupError):  # the latter for a codec that is not for text
            continue
        if "\0" in text:
            break
        if codec == "cp1252" != given:
            # Western text has few accents. Runs of them mean another alphabet, or damaged UTF-8.
            if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\xa1-\xbf]", raw):
                break
            notes.append(
                f"{name} is not UTF-8, and was read as Windows-1252. If accents look wrong, pass "
                "--encoding."
            )
        elif given and codec[:6] != given[:6]:
            notes.append(f"{name} shows itself to be {codec}, so it was not read as {encoding}.")
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{name} is not text in a known encoding. Save it as CSV UTF-8, or pass --encoding, such "
        "as cp1251."
    )
