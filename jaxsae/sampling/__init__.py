"""Samplers for Dirichlet weights under linear constraints, on plain arrays."""

from .interface import Problem, Samples, prepare, sample

__all__ = ["Problem", "Samples", "prepare", "sample"]
