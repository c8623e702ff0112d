"""One reader for the table formats that surveys come in."""

import errno
import os
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..errors import InputError, listing, require_choice
from . import parquet_pieces, typed_files, workbooks
from .archives import ZIP, check_size, unpacked
from .columns import FAULTS
from .decoding import decode
from .delimited import dialect_of, read_rows
from .frames import Body, to_frame
from .grid import find_header
from .missing_codes import Codes, blank_out, by_column

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def first_bytes(path: Path, count: int = 8) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with this file into a message."""
    try:
        if not path.is_dir():
            first_bytes(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
            raise InputError(
                f"There is no room in {tempfile.gettempdir()} to unpack {path.name}. Make some, or "
                "name another folder in the environment variable TMPDIR."
            ) from None
        raise InputError(
            f"{path.name} is damaged, protected, or not a table in a known format ({error}). Save "
            "it again as CSV or Excel."
        ) from None


@dataclass(frozen=True)
class _Reader:
    """The options of ``read_table``, with ``text`` in lower case."""

    name: str
    notes: list[str]
    text: set[str]
    sheet: str | None
    header: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    limit: float

    def read(self, path: Path, suffix: str) -> pd.DataFrame:
        start = first_bytes(path)
        if start.startswith(b"PAR1"):
            frame = typed_files.read_parquet(path, self.limit, self.name)
            return typed_files.tidied(frame, self.text)
        if start.startswith(ZIP):
            return self._from_sheet(workbooks.read_workbook(path, self.sheet, self.name))
        if start.startswith(OLD_WORKBOOK):
            return self._from_sheet(workbooks.read_old_workbook(path, self.sheet, self.name))
        if suffix in typed_files.READERS:
            given = suffix, self.encoding, self.limit, self.name, self.notes
            return typed_files.tidied(typed_files.read_statistical(path, *given), self.text)
        content = decode(path.read_bytes(), self.encoding, self.name, self.notes).encode()
        options = self.text, self.header, self.delimiter, self.decimal
        dialect = dialect_of(content, self.name, self.notes, *options)
        cells, dialect = read_rows(content, dialect, self.name)
        del content
        return to_frame(dialect.body(cells), self.name, self.notes, self.text, self.decimal)

    def read_folder(self, path: Path) -> pd.DataFrame:
        frames = []
        size = 0
        for frame in parquet_pieces.pieces(path, None):
            size += frame.memory_usage(deep=True).sum()
            check_size(size, self.limit, f"{self.name}, unpacked,")
            frames.append(frame)
        return typed_files.tidied(pd.concat(frames), self.text)

    def _from_sheet(self, sheet: workbooks.SheetCells) -> pd.DataFrame:
        header = find_header(sheet.rows, self.name, self.notes, self.text, self.header)
        if workbooks.fill_merged(sheet, header.rows):
            self.notes.append(f"Merged cells in {self.name} were repeated down their rows.")
        width = len(header.labels)
        rows = [(row + [None] * width)[:width] for row in sheet.rows[header.rows :]]
        numbers = range(header.rows + 1, len(sheet.rows) + 1)
        cells = pd.DataFrame(rows, numbers, range(width), dtype=object)
        frame = to_frame(Body(header.labels, cells), self.name, self.notes, self.text, self.decimal)
        # A column that nobody asks for does no harm, so its fault waits until somebody does.
        faults = {
            header.labels[column]: f"In {self.name}, the formulas in {listing(places, 3)} were "
            "never calculated. Open the workbook in a spreadsheet program, and save it again."
            for column, places in sheet.uncalculated.items()
            if column < width
        }
        self.notes.extend(faults.values())
        frame.attrs[FAULTS] = faults
        return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_file_mb: float = 500,
    missing_codes: Codes | Mapping[str, Codes] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS or SAS into a DataFrame, packed or not.

    The file's layout is worked out, unless it is ambiguous. Labelled codes in Stata, SPSS and SAS
    files are read as the codes.

    Args:
        path: The file, or a folder of Parquet files.
        text: Columns that stay text, such as the area's, so that leading zeros are kept.
        sheet: The sheet of a workbook that has several.
        header: The row of the column names, counted from 1.
        delimiter: What parts the columns of a text file.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text's encoding, such as ``"cp1251"``.
        max_file_mb: A larger file is refused, packed or unpacked.
        missing_codes: The numbers and markers that mean "missing", such as ``[-9999, ":"]``, in
            every column but those of ``text``. A mapping gives each column its own.

    Returns:
        The table. What was assumed is listed in its ``attrs["notes"]``, and reappears in the notes
        of any result.

    Example:
        >>> import jaxsae
        >>> jaxsae.demo_data()[0].to_csv("survey.csv", index=False)
        >>> sample = jaxsae.read_table("survey.csv", text=["county"])
    """
    path = Path(path)
    require_choice("decimal", decimal, (None, ".", ","))
    folded = {name.strip().casefold() for name in ([text] if isinstance(text, str) else text)}
    notes: list[str] = []
    reader = _Reader(
        path.name, notes, folded, sheet, header, delimiter, decimal, encoding, max_file_mb
    )
    with reading(path), ExitStack() as stack:
        if path.is_dir():
            frame = reader.read_folder(path)
        else:
            check_size(path.stat().st_size, max_file_mb, path.name)
            frame = reader.read(*unpacked(path, first_bytes(path), max_file_mb, stack))
    # Among labels, 99 may well be an area.
    others = [label for label in frame if label.casefold() not in folded]
    blank_out(frame, by_column(missing_codes, others), path.name, notes)
    frame.attrs["notes"] = notes
    return frame
