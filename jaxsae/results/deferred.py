"""A part of a result that is worked out only if it is asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A function of a module and its arguments, so that it can be pickled, as a closure cannot."""

    def __init__(self, function: Callable[..., Value], *arguments: object) -> None:
        self._function = function
        self._arguments = arguments

    @cached_property
    def value(self) -> Value:
        return self._function(*self._arguments)


def resolved(part: Value | Deferred[Value]) -> Value:
    return part.value if isinstance(part, Deferred) else part
