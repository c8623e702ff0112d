import os
from pathlib import Path

# Workers and subprocesses share compiled programs. JAX keys them by their code, so none is stale.
_CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Each core has a worker already, and idle BLAS threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
