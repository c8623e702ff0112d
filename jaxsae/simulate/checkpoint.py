"""A study's progress, as JSON lines: a header, then a line for each batch of replicates."""

import json
import os
import sys
from pathlib import Path

from ..errors import InputError
from ..files.writing import check_writable, replacing

FORMAT = "jaxsae study"
VERSION = 1
_DIGEST = f"digest in Python {sys.version_info.major}.{sys.version_info.minor}"


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None, fingerprint: str, digest: str) -> None:
        """The ``digest`` covers more, but older files lack it, and each Python has its own."""
        self.path = None if path is None else Path(path)
        self.batches: dict[str, dict] = {}
        if self.path is None:
            return
        check_writable(self.path)
        header = {"format": FORMAT, "version": VERSION, "study": fingerprint, _DIGEST: digest}
        content = self.path.read_bytes() if self.path.exists() else b""
        if not content:
            with replacing(self.path) as temporary:
                temporary.write_text(json.dumps(header) + "\n")
            return
        whole = content[: content.rfind(b"\n") + 1]  # an interruption may have cut the last line
        try:
            first, *rest = map(json.loads, whole.splitlines())
            known = first["format"] == FORMAT and first["version"] <= VERSION
            self.batches = {line["batch"]: line for line in rest} if known else {}
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise InputError(
                f"{path} is not a checkpoint that this version of jaxsae can read. Name "
                "another file."
            )
        if first["study"] != fingerprint or first.get(_DIGEST, digest) != digest:
            raise InputError(
                f"{path} belongs to a study with other data, estimators or seed. Name another file."
            )
        os.truncate(self.path, len(whole))

    def add(self, batch: str, record: dict) -> None:
        self.batches[batch] = record = {"batch": batch} | record
        if self.path is None:
            return
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(record) + "\n")
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}. Make room on the disk and run the "
                "study again, which then resumes."
            ) from None
