"""Users' code that works in single precision, whether it is declared to or not."""

from collections.abc import Callable

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import OVERFLOW, Array, DType, binary_scale, is_single


def in_single_precision(product: Callable[[Array], Array], X: Array) -> Array:
    """`product` of a double precision X, which it is given in single precision."""
    X, scale = to_single(X)
    return from_single(product(X), scale)


def to_single(X: Array) -> tuple[Array, Array]:
    """X with each column scaled to order one, so that it is in float32's range; and the scales."""
    scale = binary_scale(X, axis=0)
    return (X / scale).astype(np.complex64 if X.dtype.kind == "c" else np.float32), scale


def from_single(Y: Array, scale: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        Y = Y * scale
    if not np.isfinite(Y).all():
        raise ValueError(OVERFLOW)
    return Y


def declared_single(dtype: DType) -> str:
    return f"The function is declared {dtype}, so its products have single precision only"


def hidden_rounding(A: LinearOperator) -> str:
    """The cause of a missed tolerance, if A has less precision than its dtype tells. Or empty."""
    hidden = A._precision_note and not is_single(A.dtype)
    return f"of rounding: loosen rtol. {A._precision_note}" if hidden else ""
