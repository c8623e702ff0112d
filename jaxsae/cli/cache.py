"""Compiled programs, kept between runs of the command."""

import os
from contextlib import suppress
from pathlib import Path

import jax

MOST_BYTES = 200e6  # some thousands of programs


def prune(folder: Path, most_bytes: float) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    files = [(path, path.stat()) for path in folder.iterdir() if path.is_file()]
    files.sort(key=lambda file: max(file[1].st_atime, file[1].st_mtime), reverse=True)
    total = 0
    for path, details in files:
        total += details.st_size
        if total > most_bytes:
            path.unlink(missing_ok=True)


def keep_programs() -> None:
    """A folder that the user has chosen for JAX's cache is theirs, and is never pruned."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsae"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            prune(folder, MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
