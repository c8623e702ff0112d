"""Writing tables so that text stays text, and an old file is replaced whole or not at all."""

import gc
import io
import json
import math
import mimetypes
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, optional_module
from .grid import FORMULA_STARTS
from .text_numbers import as_text

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_NO_CHARACTER = "\uffff"
_LONG_CODE = 10**15  # Excel keeps fifteen digits
_LONGEST_CELL = 32_767
_COLUMN_WIDTHS = 13, 120
_NEEDS = {".csv": None, ".tsv": None, ".json": None, ".xlsx": "openpyxl", ".parquet": "pyarrow"}
_IN_PIECES = ".csv", ".tsv", ".parquet"


def _is_stream(path: str | os.PathLike[str]) -> bool:
    return Path(path).is_fifo() or Path(path).is_char_device()


def check_writable(path: str | os.PathLike[str]) -> None:
    target = Path(path).resolve()
    if not _is_stream(path) and (
        target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK)
    ):
        raise InputError(
            f"Cannot write {path}. Give a file name in a folder that exists and can be written."
        )


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Find out before a long run that its table could not be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in _NEEDS:
        raise InputError(
            f"Cannot tell the format of {path}. End its name with one of {listing(_NEEDS)}."
        )
    if module := _NEEDS[suffix]:
        optional_module(module, "files")
    check_writable(path)


def check_pieces_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _IN_PIECES:
        raise InputError(
            f"Cannot write {path} a little at a time. End its name with one of "
            f"{listing(_IN_PIECES)}."
        )
    check_table_path(path)


def check_page_path(path: str | os.PathLike[str]) -> None:
    kind, _ = mimetypes.guess_type(Path(path).name)
    is_office = Path(path).suffix.lower() in (".docx", ".xlsx", ".pptx", ".odt", ".parquet")
    if is_office or (kind and "html" not in kind and kind != "text/plain"):
        raise InputError(
            f"The report is an HTML page, so {path} would not open. End its name with .html; a "
            "browser can print it as a PDF."
        )
    check_writable(path)


@contextmanager
def _passed_on(stream: Path) -> Iterator[Path]:
    """Some formats cannot be written in order, so a pipe gets a copy of the finished file."""
    with tempfile.TemporaryDirectory() as folder:
        yield (temporary := Path(folder, stream.name))
        with temporary.open("rb") as source, stream.open("wb") as target:
            shutil.copyfileobj(source, target)


@contextmanager
def _moved_over(target: Path) -> Iterator[Path]:
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        if target.exists():  # a private file's successor is private from the start
            temporary.touch(0o600)
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` once it is complete."""
    check_writable(path)
    writing = _passed_on(Path(path)) if _is_stream(path) else _moved_over(Path(path).resolve())
    try:
        with writing as temporary:
            yield temporary
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Is it open elsewhere, or the disk full?"
        ) from None


def _quoted(cell: object) -> object:
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip("'").startswith(FORMULA_STARTS)
        else cell
    )


def csv_text(table: pd.DataFrame, delimiter: str = ",", header: bool = True) -> str:
    safe = table.rename(columns=_quoted)
    for place in np.flatnonzero(table.dtypes != np.float64):
        safe.isetitem(place, table.iloc[:, place].astype(object).map(_quoted))
    # Python 3.11 quotes a carriage return only if it is part of the line's ending.
    ending = f"\r{_NO_CHARACTER}\n"
    text = safe.to_csv(index=False, header=header, sep=delimiter, lineterminator=ending)
    return text.replace(ending, "\n")


def plain(value: object) -> str | float | None:
    """Return a value that JSON and spreadsheets can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | bool | None) or (
        isinstance(value, float) and math.isfinite(value)
    ):
        return value
    return None if pd.api.types.is_scalar(value) and pd.isna(value) else str(value)


def _escaped(value: object) -> object:
    """A workbook would round a long code, and holds some characters only in an escaped form."""
    if isinstance(value, int) and abs(value) >= _LONG_CODE:
        return str(value)
    if not isinstance(value, str):
        return value
    if len(value) > _LONGEST_CELL:
        raise InputError(
            f"A workbook's cell cannot hold the {len(value):,} characters of {value[:30]!r}. "
            "Shorten that text, or write CSV or Parquet."
        )
    unsafe = r"[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4})"
    return re.sub(unsafe, lambda found: f"_x{ord(found[0]):04X}_", value)


class Sheet(NamedTuple):
    table: pd.DataFrame
    formats: pd.DataFrame | None = None  # each cell's number format


def _as_bytes(book: "Workbook") -> bytes:
    """openpyxl spools each sheet to disk. If that fails, what it leaves open complains again."""
    content = io.BytesIO()
    complain = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    try:
        book.save(content)
        return content.getvalue()
    except OSError as error:
        failure = OSError(error.errno, error.strerror)  # which holds on to none of those files
    finally:
        gc.collect()
        sys.unraisablehook = complain
    raise failure


def put(page: "Worksheet", row: int, column: int, value: object) -> "Cell":
    """Fill a cell. Text stays text, even if it starts as a formula does."""
    cell = page.cell(row, column, _escaped(plain(value)))
    if isinstance(cell.value, str):
        cell.data_type = "s"
    return cell


def write_sheets(
    sheets: Mapping[str, Sheet | Callable[["Worksheet"], None]], path: str | os.PathLike[str]
) -> None:
    openpyxl = optional_module("openpyxl", "files")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, sheet in sheets.items():
        page = book.create_sheet(title)
        if callable(sheet):  # it has a layout of its own
            sheet(page)
            continue
        table, formats = sheet
        for row in [table.columns, *table.itertuples(index=False)]:
            page.append([_escaped(value) for value in map(plain, row)])
        for name, (heading, *cells) in zip(table, page.columns, strict=True):
            texts = [cell for cell in (heading, *cells) if isinstance(cell.value, str)]
            for cell in texts:
                cell.data_type = "s"
            if formats is not None:
                for cell, form in zip(cells, formats[name], strict=True):
                    cell.number_format = form
            heading.font = openpyxl.styles.Font(bold=True)
            width = np.clip(max(len(cell.value) for cell in texts) + 2, *_COLUMN_WIDTHS)
            page.column_dimensions[heading.column_letter].width = int(width)
        page.freeze_panes = "A2"
        if formats is not None:
            page.auto_filter.ref = page.dimensions
    with replacing(path) as temporary:
        temporary.write_bytes(_as_bytes(book))


def _with_one_type_each(table: pd.DataFrame) -> pd.DataFrame:
    """Labels such as 1 and "2A" can share a column of a Parquet file only as text."""
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in table.items()}
    mixed = [name for name, kind in kinds.items() if kind in ("mixed", "mixed-integer")]
    return table.assign(**{name: table[name].map(as_text, na_action="ignore") for name in mixed})


def write_table(
    table: pd.DataFrame, path: str | os.PathLike[str], notes: Sequence[str] = ()
) -> None:
    """Write in the format that the name ends with. A workbook gets the notes on a second sheet."""
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        sheets = {"estimates": Sheet(table)}
        if notes:
            sheets["notes"] = Sheet(pd.DataFrame({"note": notes}))
        write_sheets(sheets, path)
        return
    with replacing(path) as temporary:
        if suffix == ".parquet":
            _with_one_type_each(table).to_parquet(temporary, index=False)
        elif suffix == ".json":
            records = [
                dict(zip(table.columns, map(plain, row), strict=True))
                for row in table.itertuples(index=False)
            ]
            temporary.write_text(json.dumps(records, ensure_ascii=False, indent=1) + "\n", "utf-8")
        else:
            temporary.write_text(
                csv_text(table, "," if suffix == ".csv" else "\t"), "utf-8", newline=""
            )


def write_pieces(
    pieces: Iterable[pd.DataFrame],
    path: str | os.PathLike[str],
    report: Callable[[pd.DataFrame], None] = lambda _: None,
) -> None:
    """Write tables that have the same columns as one. ``report`` hears of each that is done."""
    check_pieces_path(path)
    suffix = Path(path).suffix.lower()
    with replacing(path) as temporary, ExitStack() as files:
        write = (
            _parquet_writer(temporary, files)
            if suffix == ".parquet"
            else _text_writer(temporary, files, "," if suffix == ".csv" else "\t")
        )
        for piece in pieces:
            write(piece)
            report(piece)


def _text_writer(path: Path, files: ExitStack, delimiter: str) -> Callable[[pd.DataFrame], object]:
    file = files.enter_context(path.open("w", encoding="utf-8", newline=""))
    return lambda piece: file.write(csv_text(piece, delimiter, header=not file.tell()))


def _parquet_writer(path: Path, files: ExitStack) -> Callable[[pd.DataFrame], object]:
    arrow = optional_module("pyarrow", "files")
    parquet = optional_module("pyarrow.parquet", "files")
    writers: list = []

    def write(piece: pd.DataFrame) -> None:
        # One piece cannot show what else a column of objects holds, so it is stored as text.
        texts = {
            name: column.map(as_text, na_action="ignore").astype("string")
            for name, column in piece.items()
            if column.dtype == object
        }
        table = arrow.Table.from_pandas(piece.assign(**texts), preserve_index=False)
        if not writers:
            writers.append(files.enter_context(parquet.ParquetWriter(path, table.schema)))
        writers[0].write_table(table)

    return write
