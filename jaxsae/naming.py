"""How a message names an argument: as Python spells it, or as a flag while the command runs."""

from collections.abc import Iterator
from contextlib import contextmanager

# Arguments whose flags go by another name.
FLAG_FOR = {
    "data": "sample",
    "successes": "y",
    "counts": "y",
    "formulas": "formula",
    "method": "fit",
    "groups": "group",
    "indicators": "indicator",
    "covariates": "covariate",
    "missing_codes": "missing_code",
}
_speaks_in_flags = False  # for the whole process, since messages are made in many threads


@contextmanager
def speaking_in_flags() -> Iterator[None]:
    global _speaks_in_flags
    _speaks_in_flags = True
    try:
        yield
    finally:
        _speaks_in_flags = False


def either(python: str, command: str) -> str:
    """For advice that differs by more than a name."""
    return command if _speaks_in_flags else python


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str) -> str:
    """Such as ``num_samples``, or ``--num-samples``. A phrase is no name, and stays as it is."""
    return either(name, as_flag(FLAG_FOR.get(name, name))) if name.isidentifier() else name


def argument(name: str, value: object = ...) -> str:
    """Such as ``size=`` and ``missing='drop'``, or ``--size`` and ``--missing drop``."""
    if value is ...:
        return either(f"{name}=", option(name))
    typed = {True: "yes", False: "no"}[value] if isinstance(value, bool) else value
    return either(f"{name}={value!r}", f"{option(name)} {typed}")


def estimator(name: str) -> str:
    """Such as ``hb.fay_herriot``, or ``--method hb-fay-herriot``."""
    return either(name, "--method " + name.replace("_", "-").replace(".", "-"))
