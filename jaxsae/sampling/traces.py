"""Keeping traced programs beside JAX's compiled ones.

JAX's cache is keyed by the traced program, so a warm run would spend half its time tracing.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

# Set by the command alone: a caller's own JAX settings could change a trace, and not its key.
folder: str | None = None


@cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _read(path: Path) -> bytes | None:
    """Return a file's program, unless it is absent or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    return None


def _write(path: Path, program: bytes) -> None:
    with suppress(OSError):  # a cache that cannot be written only costs time
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(program).digest() + program)
        draft.replace(path)


def remembered(function: Callable[..., tuple], identity: str) -> Callable[..., tuple]:
    """Return ``function``, traced at most once for each shape while there is a ``folder``.

    ``identity`` must tell it from every other function of this package. Its result may hold only
    tuples, lists, arrays and None.
    """

    def call(*arguments: Any) -> tuple:
        if folder is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
        context = _source_digest(), jax.__version__, jax.default_backend(), settings
        shapes = structure, list(map(jax.typeof, leaves)), jax.numpy.result_type(float)
        key = repr((identity, context, shapes))
        path = Path(folder) / f"jaxsae-{hashlib.sha256(key.encode()).hexdigest()}.trace"
        if (program := _read(path)) is None:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            program = bytes(jax.export.export(flat)(*leaves).serialize())
            _write(path, program)
        return jax.export.deserialize(bytearray(program)).call(*leaves)

    return call
