"""Packed files, and the limit on what any file may unpack to."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from ..errors import InputError, listing

ZIP = b"PK\x03\x04"
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 1 << 20
_OPEN_FILES = Path("/proc/self/fd")


def check_size(size: float, limit: float, name: str) -> None:
    """``size`` is in bytes, and may be only as much as has been seen. ``limit`` is in MB."""
    if size > limit * 1e6:
        raise InputError(
            f"{name} holds at least {size / 1e6:.3g} MB, and the limit is {limit:g} MB. Keep only "
            "the columns that you need, or raise --max-file-mb."
        )


class Opened(NamedTuple):
    path: Path  # it may have no name of its own, and so no suffix
    suffix: str


def _scratch(stack: ExitStack) -> Path:
    """A file that goes when the process does, even if that is killed, where the system allows."""
    if _OPEN_FILES.is_dir():
        return _OPEN_FILES / str(stack.enter_context(tempfile.TemporaryFile()).fileno())
    return Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"


def _copy(source: IO[bytes], inner: str, limit: float, name: str, stack: ExitStack) -> Opened:
    target = _scratch(stack)
    with source, target.open("wb") as file:
        while block := source.read(_BLOCK):
            file.write(block)
            check_size(file.tell(), limit, f"{name}, unpacked,")
    return Opened(target, Path(inner).suffix.lower())


def unpacked(path: Path, start: bytes, limit: float, stack: ExitStack) -> Opened:
    """Unpack a file that begins with ``start``, until the stack closes. Any other is left."""
    as_it_is = Opened(path, path.suffix.lower())
    for magic, opener in _OPENERS.items():
        if start.startswith(magic) and (magic != b"BZh" or start[3:4].isdigit()):
            inner = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
            return _copy(opener(path), inner, limit, path.name, stack)  # type: ignore[operator]
    if not start.startswith(ZIP):
        return as_it_is
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if not part.is_dir()]
        check_size(sum(part.file_size for part in parts), limit, f"{path.name}, unpacked,")
        if "[Content_Types].xml" in archive.namelist():  # a workbook
            return as_it_is
        # A Mac adds hidden files of its own.
        names = {PurePosixPath(part.filename).name: part for part in parts}
        names = {name: part for name, part in names.items() if not name.startswith(".")}
        if len(names) != 1 or sum(p.filename.endswith("/" + min(names)) for p in parts) > 1:
            raise InputError(
                f"{path.name} holds several files ({listing(names, 4)}). Unpack it and name one, "
                "or save the table as CSV or Excel."
            )
        ((name, part),) = names.items()
        return _copy(archive.open(part), name, limit, path.name, stack)
