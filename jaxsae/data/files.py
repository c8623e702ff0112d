"""One reader for the table formats that surveys come in."""

import os
import re
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError, listing, optional_module, require_choice, suggestion
from . import delimited
from .grid import as_text, to_frame

_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def _check_size(size: int, limit: float, name: str) -> None:
    if size > limit * 1e6:
        raise InputError(
            f"{name} holds {size / 1e6:.0f} MB, and the limit is {limit:g} MB. Keep only the "
            "columns "
            "that you need, or raise --max-file-mb."
        )


def _choose_sheet(sheets: dict[str, bool], wanted: str | None, name: str) -> str:
    """``sheets`` says whether each has any cells."""
    filled = [sheet for sheet, has_cells in sheets.items() if has_cells]
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{name} has no sheet {wanted!r}. {suggestion(wanted, sheets)}")
    if wanted is None and len(filled) > 1 and filled != ["estimates", "notes"]:
        raise InputError(
            f"{name} has several sheets: {listing(filled)}. Choose one with --sheet or "
            "--areas-sheet."
        )
    return wanted or (filled or list(sheets))[0]


def _shown(cell: Any) -> Any:
    """A code such as 01 may be stored as the number 1, with a format that pads it."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _workbook_rows(path: Path, sheet: str | None, limit: float) -> list[list[Any]]:
    with zipfile.ZipFile(path) as archive:
        _check_size(
            sum(part.file_size for part in archive.infolist()), limit, f"{path.name}, unpacked,"
        )
    with path.open("rb") as file:
        book = optional_module("openpyxl", "files").load_workbook(
            file, read_only=True, data_only=True
        )
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record a wrong size
        filled = {
            page.title: any(any(cell is not None for cell in row) for row in page.values)
            for page in book.worksheets
        }
        return [
            [_shown(cell) for cell in row]
            for row in book[_choose_sheet(filled, sheet, path.name)].rows
        ]


def _old_workbook_rows(path: Path, sheet: str | None) -> list[list[Any]]:
    xlrd = optional_module("xlrd", "files")
    book = xlrd.open_workbook(path)
    page = book.sheet_by_name(
        _choose_sheet({p.name: p.nrows > 0 for p in book.sheets()}, sheet, path.name)
    )
    return [
        ["#N/A" if c.ctype == xlrd.XL_CELL_ERROR else c.value for c in row]
        for row in page.get_rows()
    ]


def _typed_frame(path: Path, is_parquet: bool, encoding: str | None, limit: float) -> pd.DataFrame:
    if is_parquet:
        file = optional_module("pyarrow.parquet", "files").ParquetFile(path)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        _check_size(
            sum(group.total_byte_size for group in groups), limit, f"{path.name}, unpacked,"
        )
        frame = file.read().to_pandas()
        return frame.reset_index(drop=frame.index.names == [None])
    read = getattr(optional_module("pyreadstat", "files"), _STATISTICAL[path.suffix.lower()])
    return read(str(path), **({"encoding": encoding} if encoding else {}))[0]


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
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS or SAS into a DataFrame.

    Columns named in ``text``, such as the area's, stay text. The encoding, delimiter, decimal mark
    and ``header`` row (counted from 1) are worked out, unless they are ambiguous. What was assumed
    is listed in the frame's ``attrs["notes"]``, and reappears in the notes of any result.
    Labelled codes in Stata, SPSS and SAS files are read as the codes.
    """
    path, text = Path(path), [text] if isinstance(text, str) else list(text)
    require_choice("decimal", decimal, (None, ".", ","))
    notes: list[str] = []
    try:
        _check_size(path.stat().st_size, max_file_mb, path.name)
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None

    try:
        if start == b"PAR1" or path.suffix.lower() in _STATISTICAL:
            frame = _typed_frame(path, start == b"PAR1", encoding, max_file_mb)
            return _tidied(frame, text)
        if start == b"PK\x03\x04":
            rows, delimiter = _workbook_rows(path, sheet, max_file_mb), None
        elif start == b"\xd0\xcf\x11\xe0":
            rows, delimiter = _old_workbook_rows(path, sheet), None
        else:
            content = delimited.decode(path.read_bytes(), encoding, path.name, notes)
            rows, delimiter = delimited.split(content, delimiter, path.name)
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"{path.name} is damaged, protected, or not a table in a known format ({error}). Save "
            "it again as CSV or Excel."
        ) from None
    frame = to_frame(rows, path.name, notes, text, header, decimal, delimiter)
    frame.attrs["notes"] = notes
    return frame


def _tidied(frame: pd.DataFrame, text: Collection[str]) -> pd.DataFrame:
    frame = frame.rename(columns=lambda name: str(name).strip()).set_axis(range(1, len(frame) + 1))
    wanted = {name.strip().casefold() for name in text}
    for name in frame.columns:
        if name.casefold() in wanted or pd.api.types.is_string_dtype(frame[name].dropna()):
            frame[name] = (
                frame[name]
                .astype(object)
                .map(lambda c: as_text(c).strip() or None, na_action="ignore")
            )
    return frame.dropna(how="all")
