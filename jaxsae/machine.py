"""The memory and the cores that this process may use, which a container can limit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
from threadpoolctl import threadpool_info, threadpool_limits

from .errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's own group and of all above it, since any may set a limit."""
    lines = ["0::/", f"0:{controller}:/"]  # where a container shows its own group as the root
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            own = PurePosixPath(name.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """What these files hold, or nothing if one is absent or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for path in paths for word in path.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


@cache
def memory() -> float:
    """In bytes."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


@cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        older = group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        if limit := _numbers(group / "cpu.max") or _numbers(*older):
            quotas.append(math.ceil(limit[0] / limit[1]))
    return min(quotas)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(allowed or 1, _cpu_quota()))


def require_room_for_squares(areas: int, matrices: int, remedy: str) -> None:
    """Refuse a model that holds so many full matrices of areas by areas, before it makes any."""
    needed = 8.0 * matrices * areas**2
    if needed > memory():
        raise InputError(
            f"For {areas:,} areas this model needs about {needed / 1e9:,.0f} GB of memory, and "
            f"there are {memory() / 1e9:.3g} GB. {remedy}"
        )


def keep_threads_within_quota() -> None:
    """XLA and BLAS start a thread for each of the host's cores. Call this before JAX first runs."""
    if _cpu_quota() < math.inf:
        os.environ.setdefault("PJRT_NPROC", str(cores()))
        running = [pool["num_threads"] for pool in threadpool_info()]
        threadpool_limits(min([cores(), *running]))
