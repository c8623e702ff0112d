"""Formats that store each column's type: Parquet, Stata, SPSS and SAS."""

import mmap
import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import InputError, optional_module
from .archives import check_size
from .columns import VALUE_LABELS
from .decoding import codec_name
from .text_numbers import as_text

if TYPE_CHECKING:
    import pyarrow

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_COMPRESSED = ".sav", ".zsav", ".sas7bdat"
_ASSUMED = None, "WINDOWS-1252", "ISO-8859-1", "US-ASCII"  # what files say when they do not know
_RECORD = 80  # bytes, in a SAS transport file
_EXACT = 2**53  # whole numbers below this survive as floats


def read_parquet(path: Path, limit: float, name: str) -> pd.DataFrame:
    """Repeated values pack to almost nothing, so their size is found before they are spread out."""
    arrow = optional_module("pyarrow", "files")
    compute = optional_module("pyarrow.compute", "files")
    parquet = optional_module("pyarrow.parquet", "files")
    name = f"{name}, unpacked,"
    schema = parquet.read_schema(path)
    metadata = parquet.read_metadata(path)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_size(sum(group.total_byte_size for group in groups), limit, name)
    size = 0
    for group in groups:
        for part in map(group.column, range(group.num_columns)):
            width = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}.get(part.physical_type, 8)
            size += part.num_values * width
    check_size(size, limit, name)

    text_types = arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary()
    texts = [field.name for field in schema if field.type in text_types]
    table = parquet.ParquetFile(path, read_dictionary=texts).read()
    for chunk in (chunk for text in texts for chunk in table[text].chunks):
        size += (
            compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        )
    check_size(size, limit, name)

    frame = from_arrow(table.cast(schema), ignore_metadata=False)
    return frame.reset_index(drop=frame.index.names == [None])


def from_arrow(table: "pyarrow.Table | pyarrow.RecordBatch", ignore_metadata: bool) -> pd.DataFrame:
    """With pandas' own metadata, some columns may become the index."""
    arrow = optional_module("pyarrow", "files")
    frame = table.to_pandas(ignore_metadata=ignore_metadata)
    for label, column in zip(table.column_names, table.columns, strict=True):
        # Beside a null, pandas turns whole numbers into floats, which merges long codes.
        has_gaps = arrow.types.is_integer(column.type) and column.null_count
        if has_gaps and label in frame and frame[label].abs().gt(_EXACT - 1).any():
            frame[label] = column.cast(arrow.string()).to_pylist()
    return frame


def _check_transport(path: Path, row_bytes: int, name: str) -> None:
    """The format has no count of rows, so its readers take whatever follows for data."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = [found.start() for found in re.finditer(rb"HEADER RECORD\*{7}OBS", content)]
        if len(starts) > 1:
            raise InputError(f"{name} holds {len(starts)} data sets. Export one alone.")
        left_over = (len(content) - starts[0] - _RECORD) % row_bytes
        if len(content) % _RECORD or content[len(content) - left_over :].strip(b" \0"):
            raise InputError(f"{name} is cut short, in the middle of a row. Copy it again.")


def _iconv_name(encoding: str) -> str:
    return codec_name(encoding).upper().replace("ISO8859", "ISO-8859").removesuffix("-SIG")


def read_statistical(
    path: Path, suffix: str, encoding: str | None, limit: float, name: str, notes: list[str]
) -> pd.DataFrame:
    pyreadstat = optional_module("pyreadstat", "files")
    reader = getattr(pyreadstat, READERS[suffix])

    def read(encoding: str | None) -> pd.DataFrame:
        options: dict[str, object] = {"encoding": _iconv_name(encoding)} if encoding else {}
        _, about = reader(str(path), metadataonly=True, **options)
        row_bytes = max(sum(about.variable_storage_width.values()), 1)
        if suffix == ".xpt":
            _check_transport(path, row_bytes, name)
        if suffix in _COMPRESSED:
            check_size(row_bytes * (about.number_rows or 0), limit, f"{name}, unpacked,")
            if not (about.number_rows or 0) > 0:  # the header need not count them
                options["row_limit"] = int(min(limit * 1e6 / row_bytes + 1, 2**31 - 1))
        frame, about = reader(str(path), **options)
        if suffix in _COMPRESSED:
            check_size(row_bytes * len(frame), limit, f"{name}, unpacked,")
        frame.attrs[VALUE_LABELS] = about.variable_value_labels
        return frame

    def declares_encoding() -> bool:
        if suffix == ".dta":
            with path.open("rb") as file:
                return re.search(rb"<release>(11[89]|12)", file.read(40)) is not None
        if suffix in _COMPRESSED:
            return reader(str(path), metadataonly=True)[1].file_encoding not in _ASSUMED
        return suffix == ".por"  # it carries its own table of characters

    unreadable = UnicodeError, pyreadstat.ReadstatError
    try:
        return read(None if encoding is None or declares_encoding() else encoding)
    except unreadable:
        if suffix == ".por":
            raise
    frame = read(encoding or "cp1252")
    notes.append(
        f"{name} was read as {encoding or 'Windows-1252'}. If accents look wrong, pass --encoding."
    )
    return frame


def tidied(frame: pd.DataFrame, text: Collection[str]) -> pd.DataFrame:
    """Strip spaces, number the rows from 1, and make the columns named in ``text`` text."""
    frame = frame.rename(columns=lambda name: str(name).strip()).set_axis(range(1, len(frame) + 1))
    for name in frame.columns:
        if name.casefold() in text or pd.api.types.is_string_dtype(frame[name].dropna()):
            cells = frame[name].astype(object)
            frame[name] = cells.map(lambda cell: as_text(cell).strip() or None, na_action="ignore")
    return frame.dropna(how="all")
