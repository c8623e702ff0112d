"""Reading a file that may be too large for memory, a piece at a time."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from . import parquet_pieces, typed_files
from .archives import ZIP, unpacked
from .missing_codes import Codes, blank_out, by_column
from .reading import OLD_WORKBOOK, first_bytes, read_table, reading
from .text_pieces import TextFile

_GLANCE = 2000  # bytes that show UTF-16 by their zeros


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
        self,
        text: set[str],
        wanted: Collection[str] | None,
        notes: list[str],
        is_whole: bool,
        stack: ExitStack,
    ) -> Iterator[pd.DataFrame]:
        given = Path(self.path)
        if given.is_dir():
            return parquet_pieces.pieces(given, wanted)
        room = shutil.disk_usage(tempfile.gettempdir()).free / 2e6  # in MB: half of what is left
        path, suffix = unpacked(given, first_bytes(given), room, stack)
        start = first_bytes(path, _GLANCE)
        if start.startswith(b"PAR1"):
            return parquet_pieces.pieces(path, wanted)
        if suffix in typed_files.READERS or start.startswith((ZIP, OLD_WORKBOOK)) or b"\0" in start:
            return self._whole(text, notes)
        file = TextFile(path, given.name, text, self.delimiter, self.decimal, self.encoding)
        return file.frames(wanted, notes, is_whole)

    def pieces(
        self,
        text: Collection[str],
        wanted: Collection[str] | None,
        notes: list[str],
        is_whole: bool = True,
    ) -> Iterator[pd.DataFrame]:
        """Columns in ``text`` hold labels. Those not ``wanted`` may be left out.

        Unless ``is_whole``, only the first piece is of use, and it is read without the rest.
        """
        labels = {name.strip().casefold() for name in text}
        if wanted is not None:
            wanted = {name.strip().casefold() for name in wanted}
        name = Path(self.path).name
        with reading(Path(self.path)), ExitStack() as stack:
            for frame in self._frames(labels, wanted, notes, is_whole, stack):
                folded = {label.casefold(): label for label in frame}
                others = [label for key, label in folded.items() if key not in labels]
                blank_out(frame, by_column(self.missing_codes, others), name, notes)
                own = {column: c for column, c in self.own_codes if column.casefold() in folded}
                blank_out(frame, own, name, notes)
                yield frame
