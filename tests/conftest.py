import gc
import os
from pathlib import Path

# Workers and subprocesses share compiled programs. JAX keys them by their code, so none is stale.
_CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# Each core has a worker already, and idle BLAS threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Most of the suite's time goes to tracing and compiling small programs, which these make quicker.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_use_fusion_emitters=false",
)
gc.set_threshold(100_000, 20, 100)
