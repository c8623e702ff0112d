"""A CSV file, a piece at a time, with exactly the cells that it has when it is read whole.

It is gone through twice: once to settle its encoding and each column's type, and once to read it.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .decoding import decode, is_utf8
from .delimited import HEAD, Dialect, dialect_of, guessed_delimiter, read_rows
from .frames import Piece, Types, piece_of, typed, types_of

PIECE_BYTES = 12_000_000  # it then takes about 75 MB while it is worked on
_LONGEST_ROW = 32_000_000  # a quote that is open for longer than this was never meant as one


class _Unsettled(Exception):
    """A later piece has belied what the earlier ones were read as."""


def _whole_rows(delimiter: str) -> re.Pattern[bytes]:
    """A quote opens a field only at its start, so the one in 24" is an ordinary character."""
    mark = re.escape(delimiter.encode())
    plain = rb"[^\r\n" + mark + rb"]*+"
    cell = rb'(?: *+"(?:[^"]++|"")*+"|(?! *"))' + plain
    return re.compile(rb"(?:(?:" + cell + mark + rb")*+" + cell + rb"(?:\r?\n|\r(?!\Z)))*+")


def _end_of_rows(content: bytes, rows: re.Pattern[bytes]) -> int:
    if b'"' not in content:
        return max(content.rfind(b"\n"), content.rfind(b"\r", 0, -1)) + 1
    found = rows.match(content)
    return found.end() if found else 0


def _last_full_row(cells: pd.DataFrame) -> int:
    """What follows it could be footnotes, which only the file's end can show."""
    if cells.shape[1] < 2:
        return len(cells)
    for place in range(len(cells) - 1, 0, -1):
        row = cells.iloc[place].dropna()
        if sum(bool(str(cell).strip()) for cell in row) > 1:
            return place
    return 0


@dataclass
class TextFile:
    """The options are those of ``read_table``, with ``text`` in lower case."""

    path: Path
    name: str
    text: Collection[str]
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    _may_be_utf8: bool = True
    _widths: dict[int, Counter[int]] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)

    def _blocks(self) -> Iterator[bytes]:
        """Cut between rows. The first block has all the rows that show the dialect."""
        with self.path.open("rb") as file:
            content = file.read(PIECE_BYTES)
            glance = content[: content.rfind(b"\n") + 1] or content
            rows = _whole_rows(guessed_delimiter(glance.decode("latin-1").encode(), self.delimiter))
            lines_wanted = HEAD
            while ahead := file.read(PIECE_BYTES):
                end = _end_of_rows(content, rows)
                if len(content) - end > _LONGEST_ROW:
                    raise InputError(
                        f"{self.name} has a quotation mark that is never closed, in the row that "
                        f"starts {content[end : end + 60].decode('latin-1')!r}. Remove or double "
                        "it."
                    )
                lines = (content.count(ending, 0, end) for ending in (b"\n", b"\r"))
                if end and (not lines_wanted or max(lines) > lines_wanted or end > _LONGEST_ROW):
                    yield content[:end]
                    content = content[end:]
                    lines_wanted = 0
                content += ahead
            yield content

    def _decoded(self, block: bytes) -> bytes:
        if self._may_be_utf8 and not is_utf8(block):
            self._may_be_utf8 = False
            self.__dict__.pop("_dialect", None)  # its headings too were read as UTF-8
            self._widths.clear()
            raise _Unsettled
        return decode(block, self.encoding, self.name, self._notes, self._may_be_utf8).encode()

    @cached_property
    def _dialect(self) -> Dialect:
        start = self._decoded(next(self._blocks()))
        options = self.text, None, self.delimiter, self.decimal
        return dialect_of(start, self.name, self._notes, *options)

    def _cells(self) -> Iterator[pd.DataFrame]:
        rows_before = 0
        for block in self._blocks():
            cells, dialect = read_rows(
                self._decoded(block), self._dialect, self.name, rows_before, self._widths
            )
            if dialect != self._dialect:
                self._dialect = dialect
                raise _Unsettled
            rows_before = cells.index.stop - 1
            yield cells

    def _pieces(self, is_whole: bool) -> Iterator[Piece]:
        def piece(cells: pd.DataFrame) -> Piece:
            return piece_of(self._dialect.body(cells), self.name, self._notes)

        left = None
        for cells in self._cells():
            cells = cells if left is None else pd.concat([left, cells])
            end = _last_full_row(cells)
            left = cells.iloc[end:].copy()
            yield piece(cells.iloc[:end].copy(deep=False))
            if not is_whole and end:
                return
        if left is not None:
            yield piece(left)

    def _types(self, is_whole: bool) -> Types:
        while True:
            try:
                body = self._dialect.body(pd.DataFrame())
                options = self.name, self._notes, self.text, self.decimal
                return types_of(self._pieces(is_whole), body, *options)
            except _Unsettled:
                continue  # each time, one less thing is assumed

    def frames(
        self, wanted: Collection[str] | None, notes: list[str], is_whole: bool
    ) -> Iterator[pd.DataFrame]:
        """Unless ``is_whole``, this gives only the first piece, and reads no further."""
        types = self._types(is_whole)
        labels = {place: label.casefold() for place, label in types.labels.items()}
        if wanted and set(wanted) <= set(labels.values()):
            kept = {place: types.labels[place] for place in labels if labels[place] in wanted}
            types = types._replace(labels=kept)
        notes += dict.fromkeys(self._notes)
        for piece in self._pieces(is_whole):
            if len(piece.numbers):
                yield typed(piece, types, self.text)
