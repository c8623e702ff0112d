"""What the benchmarks share."""

import time
from pathlib import Path

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def timed(work):
    """Return the seconds that a call took, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def markdown(rows):
    """Print a table row by row, as each is ready, and return the rows."""
    done = []
    for row in rows:
        if not done:
            print("\n| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(_cell, row.values())) + " |", flush=True)
        done.append(row)
    return done
