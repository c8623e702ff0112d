"""CSV and TSV files. The first rows settle the dialect, and pandas' parser reads the rest."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

import pandas as pd

from ..errors import InputError, listing
from .columns import Reading
from .frames import Body
from .grid import Header, find_header
from .text_numbers import MISSING_TEXT, is_code

_GLANCE = 200  # rows that show the delimiter
HEAD = 2000  # rows that show what each column holds
# A column with so many distinct numbers there is parsed as numbers at once. As text, each cell
# would take eight times the memory.
_MANY_LEVELS = 500
_LONGEST_FIELD = 2**31 - 1


class _Text(NamedTuple):
    """A file's content, in UTF-8."""

    content: bytes
    delimiter: str

    def rows(self, strict: bool = False) -> Iterator[list[str]]:
        lines = io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline="")
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict)


@contextmanager
def _long_fields() -> Iterator[None]:
    """The csv module's limit is for the whole process, so it is put back."""
    before = csv.field_size_limit(_LONGEST_FIELD)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _guess_delimiter(content: bytes) -> str:
    """Choose the delimiter that gives the most lines one width."""

    def agreement(delimiter: str) -> int:
        widths = Counter(map(len, islice(_Text(content, delimiter).rows(), _GLANCE)))
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    # R's write.table quotes its header, and puts spaces between the fields.
    if re.match(rb'("[^"\n]*" )+"[^"\n]*"\r?\n', content) and agreement(" "):
        return " "
    # Commas may be decimal, so any other delimiter wins a close call.
    best = max(scores, key=lambda mark: scores[mark] + 2 * (mark != "," and scores[mark] > 1))
    return best if scores[best] else ","


def _with_delimiter(content: bytes, delimiter: str | None) -> _Text:
    if hint := re.match(rb'"?sep=(.)"?\r?\n', content):  # Excel's own way to name it
        delimiter = delimiter or hint[1].decode()
        content = b"\n" + content[hint.end() :]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter or _guess_delimiter(content)
    if len(delimiter) != 1 or not delimiter.isascii():
        raise InputError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    return _Text(content, delimiter)


def _widths(text: _Text, skipped: int, name: str, rows_before: int = 0) -> Counter[int]:
    """Count the rows of data by their fields, refusing a quote that would swallow some."""
    mark = text.delimiter.encode()
    if b'"' not in text.content and mark != b" " and len(mark) == 1:  # then marks can be counted
        content = text.content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\n")
        others = bytes(set(range(256)) - {*mark, *b"\n"})
        outlines = Counter(content.translate(None, others).split(b"\n")[skipped:])
        return Counter({len(marks) + 1: count for marks, count in outlines.items()})
    padded_quote = rb'"[ ]+(' + re.escape(text.delimiter.encode()) + rb"|\r|\n|$)"
    strict = text.delimiter == " " or not re.search(padded_quote, text.content)
    widths = Counter[int]()
    try:
        widths.update(map(len, islice(text.rows(strict), skipped, None)))
    except csv.Error as error:
        raise InputError(
            f"{name} has a stray quotation mark in or before row "
            f"{rows_before + skipped + widths.total() + 1} ({error}). Remove or double it."
        ) from None
    return widths


def _with_row_names(
    text: _Text, header: Header, head: list[list[str]], name: str, notes: list[str]
) -> list[str]:
    """R writes no heading over its row names, so every row has one field more than the header."""
    names = [row[0] for row in head]
    counts_up = names == [str(number + 1) for number in range(len(names))]
    # R quotes the header. Without that, a decimal comma could as well have split a field.
    is_from_r = text.delimiter != "," or text.content.startswith(b'"') or counts_up
    if len(set(names)) < len(names) or not is_from_r:
        raise InputError(
            f"Every row of {name} has one more field than its header. If the first holds row "
            "names, give it a heading; if numbers have decimal commas, put them in quotes."
        )
    notes.append(f"The first column of {name} has no heading, and was read as 'row names'.")
    return ["row names", *header.labels]


def _refuse_long_rows(text: _Text, skipped: int, width: int, name: str, rows_before: int) -> None:
    rows = enumerate(islice(text.rows(), skipped, None), rows_before + skipped + 1)
    long = [number for number, row in rows if "".join(row[width:]).strip()]
    if long:
        raise InputError(
            f"Rows {listing(long, 5)} of {name} have more fields than its header. Put quotes "
            f"around text or numbers that hold {text.delimiter!r}, or pass --delimiter."
        )


def _plain_numbers(
    head: list[list[str]], places: list[int], decimal: str | None
) -> tuple[dict[int, str], str | None]:
    """Find columns of many plain numbers. Returns each one's kind, and their decimal mark."""
    kinds = {}
    for place in places:
        codes, found = pd.factorize(pd.Series([row[place] for row in head if place < len(row)]))
        levels = [level for level in found if level.casefold() not in MISSING_TEXT]
        if len(levels) < _MANY_LEVELS or any(map(is_code, levels)):
            continue
        marks = Reading.of(found.tolist(), codes).marks
        if all(re.fullmatch(r"-?\d+", level) for level in levels):
            kinds[place] = "i"
        elif marks == (decimal or marks[0],):
            fraction = re.compile(rf"-?\d*[{marks[0]}]?\d*([eE][-+]?\d+)?")
            if all(map(fraction.fullmatch, levels)):
                kinds[place] = "f"
                decimal = marks[0]
    return kinds, decimal if "f" in kinds.values() else None


def _data_lines(text: _Text, skipped: int, width: int) -> bytes:
    """The rows of data, under a header of numbers that is as wide as the widest."""
    lines = io.TextIOWrapper(io.BytesIO(text.content), "utf-8", newline="")
    above: list[str] = []

    def watched() -> Iterator[str]:
        for line in lines:
            above.append(line)
            yield line

    reader = csv.reader(watched(), delimiter=text.delimiter, skipinitialspace=True)
    list(islice(reader, skipped))
    start = len("".join(above).encode())
    numbers = text.delimiter.join(map(str, range(width))).encode()
    return b"\n".join([numbers, memoryview(text.content)[start:]])


def _is_of_kind(column: pd.Series, kind: str) -> bool:
    """Whole numbers may stand among fractions. Those of more than 15 digits are labels."""
    if not column.notna().any():
        return column.dtype.kind in "if"
    if kind == "f":
        return column.dtype.kind in "if"
    return column.dtype.kind == "i" and bool(column.abs().max() < 1e15)


def _parse(
    lines: bytes, delimiter: str, width: int, kinds: dict[int, str], decimal: str | None
) -> tuple[pd.DataFrame, dict[int, str]]:
    """A column stays text if it has no kind, or belies it. Returns the kinds that held."""
    spellings = [spell(word) for word in MISSING_TEXT for spell in (str, str.upper, str.title)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        cells = pd.read_csv(
            io.BytesIO(lines),
            sep=delimiter,
            header=0,
            names=range(width),
            index_col=False,
            dtype={place: object for place in range(width) if place not in kinds},
            dtype_backend="numpy_nullable",
            keep_default_na=False,
            na_values={
                place: [*spellings, "NaN"] if place in kinds else [] for place in range(width)
            },
            decimal=decimal or ".",
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    held = {place: kind for place, kind in kinds.items() if _is_of_kind(cells[place], kind)}
    if held == kinds:
        return cells, kinds
    del cells
    return _parse(lines, delimiter, width, held, decimal)


class Dialect(NamedTuple):
    """What a file's first rows settle for all the rest."""

    delimiter: str
    header: Header
    kinds: dict[int, str]  # of the columns that are parsed as numbers at once
    decimal: str | None  # of those

    def body(self, cells: pd.DataFrame) -> Body:
        decimal = self.decimal if "f" in self.kinds.values() else None
        return Body(self.header.labels, cells, self.delimiter, decimal)


def dialect_of(
    start: bytes,
    name: str,
    notes: list[str],
    labels: Collection[str],
    header_row: int | None,
    delimiter: str | None,
    decimal: str | None,
) -> Dialect:
    """``start`` is in UTF-8, and holds ``HEAD`` rows if the file does. ``labels`` stay text."""
    with _long_fields():
        text = _with_delimiter(start, delimiter)
        rows = list(islice(text.rows(), HEAD + max(header_row or 0, 0)))
    header = find_header(rows, name, notes, labels, header_row)
    head = [row for row in rows[header.rows :] if row]
    if set(map(len, head)) == {len(header.labels) + 1} and any(row[-1] for row in head):
        header = header._replace(labels=_with_row_names(text, header, head, name, notes))
    places = [place for place, label in enumerate(header.labels) if label.casefold() not in labels]
    return Dialect(text.delimiter, header, *_plain_numbers(head, places, decimal))


def read_rows(
    content: bytes,
    dialect: Dialect,
    name: str,
    rows_before: int = 0,
    counted: dict[int, Counter[int]] | None = None,
) -> tuple[pd.DataFrame, Dialect]:
    """Return the cells of some whole rows, and the dialect less any kind that they belie.

    ``counted`` keeps the rows' widths, by ``rows_before``, for a file that is read again.
    """
    counted = {} if counted is None else counted
    skipped = 0 if rows_before else dialect.header.rows
    text = _Text(content, dialect.delimiter)
    if not rows_before:
        text = _with_delimiter(*text)
    columns = len(dialect.header.labels)
    with _long_fields():
        if rows_before not in counted:
            counted[rows_before] = _widths(text, skipped, name, rows_before)
        widths = counted[rows_before]
        if (width := max(columns, *widths, 0)) > columns:
            _refuse_long_rows(text, skipped, columns, name, rows_before)
        lines = _data_lines(text, skipped, width)
    cells, kinds = _parse(lines, text.delimiter, width, dialect.kinds, dialect.decimal)
    if len(cells) != widths.total():
        raise InputError(f"The rows of {name} cannot be told apart. Check its quotation marks.")
    cells.index += rows_before + skipped + 1
    return cells.drop(columns=range(columns, width)), dialect._replace(kinds=kinds)


def guessed_delimiter(start: bytes, delimiter: str | None) -> str:
    with _long_fields():
        return _with_delimiter(start, delimiter).delimiter
