"""Reading a file that may be too large for memory, a piece at a time."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pandas as pd

from ..errors import InputError, optional_module
from . import typed_files
from .archives import ZIP, unpacked
from .decoding import decode
from .delimited import read_delimited
from .files import OLD_WORKBOOK, first_bytes, read_table, reading
from .frames import to_frame
from .missing_codes import Codes, blank_out, by_column

# Pieces of these sizes take about 100 MB while they are worked on.
PIECE_ROWS = 250_000
_PIECE_BYTES = 16_000_000
_GLANCE = 2000  # bytes that show UTF-16 by their zeros


def _end_of_row(content: bytes, limit: int) -> int:
    """The place after the last line break before ``limit`` that no quotes enclose, or else 0."""
    end = content.rfind(b"\n", 0, limit) + 1
    quotes = content.count(b'"', 0, end)
    while quotes % 2:
        earlier = content.rfind(b"\n", 0, content.rfind(b'"', 0, end)) + 1
        quotes -= content.count(b'"', earlier, end)
        end = earlier
    return end


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    """Cut between rows. The last block is no scrap, so that it too shows how its numbers read."""
    content = file.read(_PIECE_BYTES)
    while ahead := file.read(_PIECE_BYTES):
        end = _end_of_row(content, len(content)) if len(ahead) == _PIECE_BYTES else 0
        if end:
            yield content[:end]
        content = content[end:] + ahead
    yield content


def _first_rows(content: bytes, count: int) -> bytes:
    end = 0
    while count and (end := content.find(b"\n", end) + 1):
        count -= content.count(b'"', 0, end) % 2 == 0
    return content[:end]


@dataclass(frozen=True)
class LargeFile:
    """A file, and the options of ``read_table`` that it needs.

    CSV and Parquet come in pieces, whatever their size. Other formats come whole.
    """

    path: str | os.PathLike[str]
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_file_mb: float = 500
    missing_codes: Codes = ()
    own_codes: tuple[tuple[str, Codes], ...] = ()  # for single columns, if the file has them

    def __repr__(self) -> str:
        return Path(self.path).name

    def _parquet(self, path: Path, wanted: Collection[str] | None) -> Iterator[pd.DataFrame]:
        file = optional_module("pyarrow.parquet", "files").ParquetFile(path, buffer_size=1 << 20)
        names = file.schema_arrow.names
        if wanted is not None and set(wanted) <= {name.strip().casefold() for name in names}:
            names = [name for name in names if name.strip().casefold() in wanted]
        start = 1
        # A reader of the whole file would hold on to all that it has read.
        for group in range(file.num_row_groups):
            for batch in file.iter_batches(PIECE_ROWS, row_groups=[group], columns=names):
                frame = typed_files.from_arrow(batch, ignore_metadata=True)
                yield frame.set_axis(range(start, start + len(frame)))
                start += len(frame)

    def _delimited(self, path: Path, text: set[str], notes: list[str]) -> Iterator[pd.DataFrame]:
        """Each piece is read as a file of its own, under the first one's header and dialect."""
        name = Path(self.path).name
        delimiter = self.delimiter
        decimal = self.decimal
        head = b""
        rows_before = 0
        with path.open("rb") as file:
            for block in _blocks(file):
                content = decode(head + block, self.encoding, name, notes).encode()
                body = read_delimited(content, name, notes, text, None, delimiter, decimal)
                if not head:
                    layout = body.labels, body.cells.index[0]
                    head = _first_rows(block, body.cells.index[0] - 1)
                if (body.labels, body.cells.index[0]) != layout:
                    raise InputError(
                        f"The rows of {name} change their layout after row {rows_before:,}. Save "
                        "it again as one table."
                    )
                body.cells.index += rows_before
                rows_before += len(body.cells)
                delimiter = body.delimiter
                yield to_frame(body, name, notes, text, self.decimal)
                decimal = decimal or body.decimal

    def _whole(self, text: set[str], notes: list[str]) -> Iterator[pd.DataFrame]:
        frame = read_table(
            self.path,
            text=text,
            delimiter=self.delimiter,
            decimal=self.decimal,
            encoding=self.encoding,
            max_file_mb=self.max_file_mb,
        )
        notes += frame.attrs.pop("notes")
        yield frame

    def _frames(
        self, folder: Path, text: set[str], wanted: Collection[str] | None, notes: list[str]
    ) -> Iterator[pd.DataFrame]:
        path = Path(self.path)
        room = shutil.disk_usage(folder).free / 2e6  # in MB: half of what the disk has left
        path = unpacked(path, first_bytes(path), folder, room)
        start = first_bytes(path, _GLANCE)
        if start.startswith(b"PAR1"):
            return self._parquet(path, wanted)
        is_typed = path.suffix.lower() in typed_files.READERS
        if is_typed or start.startswith((ZIP, OLD_WORKBOOK)) or b"\0" in start:
            return self._whole(text, notes)
        return self._delimited(path, text, notes)

    def pieces(
        self, text: Collection[str], wanted: Collection[str] | None, notes: list[str]
    ) -> Iterator[pd.DataFrame]:
        """Columns in ``text`` hold labels. Those not ``wanted`` may be left out."""
        labels = {name.strip().casefold() for name in text}
        if wanted is not None:
            wanted = {name.strip().casefold() for name in wanted}
        name = Path(self.path).name
        with reading(Path(self.path)), tempfile.TemporaryDirectory() as folder:
            for frame in self._frames(Path(folder), labels, wanted, notes):
                folded = {label.casefold(): label for label in frame}
                others = [label for key, label in folded.items() if key not in labels]
                blank_out(frame, by_column(self.missing_codes, others), name, notes)
                own = {column: c for column, c in self.own_codes if column.casefold() in folded}
                blank_out(frame, own, name, notes)
                yield frame
