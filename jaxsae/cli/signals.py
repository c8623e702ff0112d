"""Ending a run that is told to stop, as at a scheduler's time limit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_GRACE = 5  # seconds to tidy up in, after which the process ends regardless


def _stop(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    timer = threading.Timer(_GRACE, signal.raise_signal, [number])
    timer.daemon = True
    timer.start()
    raise SystemExit(128 + number)


@contextmanager
def ending_tidily() -> Iterator[None]:
    """Treat SIGTERM as an exception, so that half-written files and workers are cleared away."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
