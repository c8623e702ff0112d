"""Rows of numbers that arrive in any order, and are read back by key. Many go to disk."""

import tempfile
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..errors import InputError

_IN_MEMORY = 64_000_000  # bytes


class DiskSort:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115  closed on exit
        self._bounds: list[NDArray[np.intp]] = []  # for each piece, the byte where each key starts
        self._width = 1

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

    def add(self, keys: NDArray[np.intp], rows: Floats) -> None:
        """Add every piece before reading any."""
        self._width = rows.shape[1]
        ends = np.cumsum(np.bincount(keys)) * self._width * 8
        self._bounds.append(self._file.tell() + np.append(0, ends))
        ordered = np.ascontiguousarray(rows[np.argsort(keys, kind="stable")], np.float64)
        try:
            self._file.write(ordered.data)
        except OSError as error:
            raise InputError(
                f"The census cannot be sorted in {tempfile.gettempdir()}: {error.strerror}. Make "
                "room there, or name another folder in the environment variable TMPDIR."
            ) from None

    def rows(self, key: int) -> Floats:
        parts = []
        for bounds in self._bounds:
            if key + 1 < len(bounds) and bounds[key] < bounds[key + 1]:
                self._file.seek(bounds[key])
                parts.append(self._file.read(bounds[key + 1] - bounds[key]))
        return np.frombuffer(b"".join(parts)).reshape(-1, self._width)
