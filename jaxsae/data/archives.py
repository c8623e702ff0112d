"""Packed files, and the limit on what any file may unpack to."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO

from ..errors import InputError, listing

ZIP = b"PK\x03\x04"
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 1 << 20


def check_size(size: float, limit: float, name: str) -> None:
    """``size`` is in bytes, and may be only as much as has been seen. ``limit`` is in MB."""
    if size > limit * 1e6:
        raise InputError(
            f"{name} holds at least {size / 1e6:.3g} MB, and the limit is {limit:g} MB. Keep only "
            "the columns that you need, or raise --max-file-mb."
        )


def _copy(source: IO[bytes], target: Path, limit: float, name: str) -> Path:
    with source, target.open("wb") as file:
        while block := source.read(_BLOCK):
            file.write(block)
            check_size(file.tell(), limit, f"{name}, unpacked,")
    return target


def unpacked(path: Path, start: bytes, folder: Path, limit: float) -> Path:
    """Unpack a file that begins with ``start`` into the folder. Any other is returned as it is."""
    for magic, opener in _OPENERS.items():
        if start.startswith(magic) and (magic != b"BZh" or start[3:4].isdigit()):
            inner = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
            return _copy(opener(path), folder / inner, limit, path.name)  # type: ignore[operator]
    if not start.startswith(ZIP):
        return path
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if not part.is_dir()]
        check_size(sum(part.file_size for part in parts), limit, f"{path.name}, unpacked,")
        if "[Content_Types].xml" in archive.namelist():  # a workbook
            return path
        # A Mac adds hidden files of its own.
        names = {PurePosixPath(part.filename).name: part for part in parts}
        names = {name: part for name, part in names.items() if not name.startswith(".")}
        if len(names) != 1 or sum(p.filename.endswith("/" + min(names)) for p in parts) > 1:
            raise InputError(
                f"{path.name} holds several files ({listing(names, 4)}). Unpack it and name one, "
                "or save the table as CSV or Excel."
            )
        ((name, part),) = names.items()
        return _copy(archive.open(part), folder / f"table{Path(name).suffix}", limit, path.name)
