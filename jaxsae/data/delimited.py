"""From the bytes of a CSV or TSV file to rows of text."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, encoding: str | None, name: str, notes: list[str]) -> str:
    choices = (
        [encoding] if encoding else [codec for mark, codec in _MARKS if raw.startswith(mark)][:1]
    )
    if not choices and raw[:2000].count(0) > min(len(raw), 2000) / 5:
        choices = ["utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"]
    for codec in choices or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(codec)
        except LookupError:
            raise InputError(f"encoding={codec!r} is not known. Try 'utf-8' or 'cp1252'.") from None
        except UnicodeError:
            continue
        if "\0" in text:
            break
        if codec == "cp1252" and not encoding:
            # Western text has few accents. Runs of them mean another alphabet, or damaged UTF-8.
            if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\xa1-\xbf]", raw):
                break
            notes.append(
                f"{name} is not UTF-8, and was read as Windows-1252. If accents look wrong, pass "
                "--encoding."
            )
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{name} is not text in a known encoding. Save it as CSV UTF-8, or pass --encoding, such "
        "as cp1251."
    )


def _reader(text: str, delimiter: str, strict: bool = False) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _guess_delimiter(text: str) -> str:
    """Choose the delimiter that gives the most lines one width.

    Commas may be decimal, so come last.
    """

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(_reader(text[:200_000], delimiter), 200))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda d: scores[d] + (2 * (d != ",") if scores[d] > 1 else 0))
    return best if scores[best] else ","


def split(text: str, delimiter: str | None, name: str) -> tuple[list[list[str]], str]:
    """Return the rows, and the delimiter that was used."""
    if hint := re.match(r'"?sep=(.)"?\r?\n', text):  # Excel's own way to name it
        delimiter, text = delimiter or hint[1], "\n" + text[hint.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _guess_delimiter(text)
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    # A quote that is never closed would swallow the rows after it.
    strict = not re.search(rf'"[ ]+({re.escape(delimiter)}|\r|\n|$)', text)
    reader = _reader(text, delimiter, strict)
    try:
        return list(reader), delimiter
    except csv.Error as error:
        raise InputError(
            f"{name} has a stray quotation mark at or before line {reader.line_num} ({error}). "
            "Remove or double it."
        ) from None
