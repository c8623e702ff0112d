"""A Parquet file, or a folder of them as Spark and Arrow write it, a piece at a time."""

from collections.abc import Collection, Iterator
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from ..errors import InputError, optional_module
from .typed_files import from_arrow

# A piece of this size takes about 100 MB while it is worked on.
PIECE_BYTES = 32_000_000
MOST_ROWS = 250_000
_CELL_BYTES = 8  # at least, however well the file packs it
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    arrow = optional_module("pyarrow", "files")
    try:
        found = optional_module("pyarrow.dataset", "files").dataset(path, format="parquet").files
    except arrow.ArrowInvalid:
        found = []
    if not found:
        raise InputError(f"{path} is a folder, but not one of Parquet files. Name a file in it.")
    return sorted(map(Path, found))


def _partition(file: Path, path: Path) -> dict[str, str | None]:
    """Folders such as ``area=01`` hold a column. It stays text, which keeps its zeros."""
    folders = file.absolute().relative_to(path.absolute()).parts[:-1]
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return {unquote(name): None if text == _NO_VALUE else unquote(text) for name, text in pairs}


def _of_file(path: Path, wanted: Collection[str] | None) -> Iterator[pd.DataFrame]:
    file = optional_module("pyarrow.parquet", "files").ParquetFile(path, buffer_size=1 << 20)
    names = file.schema_arrow.names
    if wanted and set(wanted) <= {name.strip().casefold() for name in names}:
        names = [name for name in names if name.strip().casefold() in wanted]
    # A reader of the whole file would hold on to all that it has read.
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        parts = (group.column(place) for place in range(group.num_columns))
        stored = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in names)
        row_bytes = max(stored / max(group.num_rows, 1), _CELL_BYTES * len(names))
        rows = min(max(int(PIECE_BYTES / row_bytes), 1), MOST_ROWS)
        for batch in file.iter_batches(rows, row_groups=[number], columns=names):
            yield from_arrow(batch, ignore_metadata=True)


def pieces(path: Path, wanted: Collection[str] | None) -> Iterator[pd.DataFrame]:
    """Columns that are not ``wanted``, in lower case, may be left out."""
    start = 1
    for file in _files(path):
        constants = _partition(file, path)
        own = wanted and set(wanted) - {name.strip().casefold() for name in constants}
        for frame in _of_file(file, own):
            yield frame.assign(**constants).set_axis(range(start, start + len(frame)))
            start += len(frame)
