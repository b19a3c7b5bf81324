"""Right-hand sides and solutions as blocks, whose columns each have a scale of their own."""

import numpy as np

from oplowrank.numerics.dense import Array, frobenius


def as_columns(x: Array, n: int, name: str) -> Array:
    if x.ndim not in (1, 2) or len(x) != n:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, k) to match A, not {x.shape}")
    return x if x.ndim == 2 else x[:, None]


def column_norms(X: Array) -> Array:
    return np.array([frobenius(x) for x in X.T], float)


def rescaled(X: Array, scale: Array) -> Array:
    """The solution X times a power of two for each column, if floating point can hold it."""
    with np.errstate(over="ignore", invalid="ignore"):
        x: Array = np.multiply(X, scale, order="C")
    vanished = (np.abs(x).max(axis=0, initial=0) < np.finfo(x.dtype).tiny) & X.any(axis=0)
    if not np.isfinite(x).all() or vanished.any():
        raise ValueError(f"the solution is outside the range of {x.dtype}: rescale A or b")
    return x
