import gc
import os
from importlib.metadata import version
from pathlib import Path

# Workers and subprocesses share compiled programs. JAX keys them by their code, so none is stale.
_CACHE = Path(__file__).resolve().parents[1] / ".pytest_cache" / "jax"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_CACHE))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# ArviZ writes a stamp on its first import of the day, and fails if two workers do so at once.
_WORKER = os.environ.get("PYTEST_XDIST_WORKER", "main")
os.environ["XDG_CACHE_HOME"] = str(_CACHE.with_name(f"home-{_WORKER}"))
# Each core has a worker already, and idle BLAS threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Most of the suite's time goes to tracing and compiling small programs, which these make quicker.
# XLA ends the process at a flag that it does not know, so each goes only to versions that have it.
_FLAGS = {
    "--xla_cpu_parallel_codegen_split_count=1": ("0.10.", "0.12."),
    "--xla_llvm_disable_expensive_passes=true": ("0.10.", "0.12."),
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling": ("0.10.",),
    "--xla_cpu_use_fusion_emitters=false": ("0.10.",),
}
_KNOWN = [flag for flag, versions in _FLAGS.items() if version("jaxlib").startswith(versions)]
os.environ.setdefault("XLA_FLAGS", " ".join(_KNOWN))
gc.set_threshold(100_000, 20, 100)


def pytest_collection_modifyitems(items):
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    slow = tuple(f"tests/{line}" for line in lines if not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(slow):
            item.add_marker("slow")
