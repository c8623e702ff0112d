"""The ``jaxsae`` command."""

from .commands import main

__all__ = ["main"]
