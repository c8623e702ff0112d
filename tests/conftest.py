import os
from pathlib import Path

import pytest

# Workers and subprocesses share compiled programs. JAX keys them by their code, so none is stale.
_CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Each core has a worker already, and idle BLAS threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def no_stored_traces(monkeypatch):
    """The command turns them on for its whole process, and they would hide a test's patches."""
    monkeypatch.setattr("jaxsae.sampling.traces.folder", None)
