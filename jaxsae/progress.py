"""Progress on standard error: a bar on a terminal, and a plain line now and then in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FIRST_LINE = 15.0  # seconds; a shorter step says nothing
_LONGEST_SILENCE = 300.0  # the waits double until they are this long


@contextmanager
def _lines(title: str, total: float | None) -> Iterator[Callable[[float], None]]:
    done = [0.0]
    finished = threading.Event()
    start = time.monotonic()

    def tell() -> None:
        wait = _FIRST_LINE
        while not finished.wait(wait):
            amount = f"{done[0] / total:.0%}" if total else f"{done[0]:,.0f}"
            seconds = time.monotonic() - start
            print(f"{title}: {amount} done after {seconds:.0f} s.", file=sys.stderr, flush=True)
            wait = min(2 * wait, _LONGEST_SILENCE)

    def advance(amount: float) -> None:
        done[0] += amount

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()


@contextmanager
def progress_bar(
    title: str, total: float | None, show: bool | None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that reports work done. ``show`` forces the bar, or silence."""
    if show is None and not sys.stderr.isatty():
        with _lines(title, total) as advance:
            yield advance
    elif show is None or show:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as progress:
            task = progress.add_task(title, total=total)
            yield lambda amount: progress.advance(task, amount)
    else:
        yield lambda _: None
