"""Operators to pass as `M`, to `olr.cg` or to SciPy's solvers."""

from oplowrank.preconditioners._hss import hss

__all__ = ["hss"]
