"""Users' code that works in single precision, whether it is declared to or not."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from oplowrank.numerics.dense import OVERFLOW, Array, DType, binary_scale, is_single

if TYPE_CHECKING:
    from oplowrank.core.operator.base import LinearOperator


def in_single_precision(product: Callable[[Array], Array], X: Array) -> Array:
    """`product` of a double precision X, which it is given in single precision.

    Each column is scaled to order one by a power of two, so it may lie outside float32's range.
    """
    scale = binary_scale(X, axis=0)
    Y = product((X / scale).astype(np.complex64 if X.dtype.kind == "c" else np.float32))
    with np.errstate(over="ignore", invalid="ignore"):
        Y = Y * scale
    if not np.isfinite(Y).all():
        raise ValueError(OVERFLOW)
    return Y


def declared_single(dtype: DType) -> str:
    return f"The function is declared {dtype}, so its products have single precision only"


def returned_single(source: str, returned: DType, declared: DType) -> str:
    return (
        f"The operator is declared {declared}, but {source} returns single precision ({returned}): "
        f"pass dtype=np.{'complex64' if declared.kind == 'c' else 'float32'}, which sets the "
        "default tolerances, or make it compute in double precision"
    )


def hidden_rounding(A: LinearOperator) -> str:
    """The cause of a missed tolerance, if A has less precision than its dtype tells. Or empty."""
    hidden = A._precision_note and not is_single(A.dtype)
    return f"of rounding: loosen rtol. {A._precision_note}" if hidden else ""
