"""What a kernel gives for ``kernel(X)`` and leaves out of ``kernel(X, X)``.

scikit-learn's kernels add their white noise only in the first call, which says that the rows and
the columns are the same observations. The two matrices then differ on the diagonal alone.
"""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import oplowrank as olr
from operators._common import Array, as_numbers

_TILE = 128  # points a call: few enough that the diagonal costs less than the test of symmetry
_AGREEMENT = 0.25  # the power of eps to which the calls agree, if one takes roots of cancellations
_ROUNDING = 64  # in eps times an entry, below which a difference is not noise that was added
_NEEDS_ALL_POINTS = (
    "kernel(X) seems to work only for all points at once, so the matrix is kernel(x, x), without "
    "any noise that kernel(x) adds. Write Kernel(kernel, x, x) + olr.diagonal(noise)"
)


def own_diagonal(kernel: Callable[..., Any], x: Array) -> Array | None:
    """The diagonal of ``kernel(x)``, from small blocks along it.

    It is None if that call does not exist, if it means something other than the matrix between x
    and itself, or if it has the diagonal of ``kernel(x, x)``.
    """
    pieces, differs = [], False
    for start in range(0, len(x), _TILE):
        blocks = _both_calls(kernel, x[start : start + _TILE], len(x))
        if blocks is None or not _agree(*blocks, x[start : start + _TILE]):
            return None
        pieces.append(blocks[0].diagonal().copy())
        differs = differs or not np.array_equal(pieces[-1], blocks[1].diagonal())
    if not differs:
        return None
    _refuse_shared_noise(kernel, x)
    return np.concatenate(pieces)


def _both_calls(kernel: Callable[..., Any], X: Array, n: int | None) -> tuple[Array, Array] | None:
    """``kernel(X)`` and ``kernel(X, X)``, if the first exists and both are square.

    X is a part of `n` points. An error that names that size shows that the call needs them all.
    """
    try:
        alone = kernel(X.copy())
        shape = alone.shape if sp.issparse(alone) else np.shape(alone)
    except Exception as error:  # a function that needs its second argument may fail in any way
        if n != len(X) and re.search(rf"\b{n}\b", str(error)):
            warnings.warn(_NEEDS_ALL_POINTS, olr.AccuracyWarning, stacklevel=4)
        return None
    if shape != (len(X), len(X)):
        return None
    alone = as_numbers(alone, "the block that the kernel returned")
    paired = as_numbers(kernel(X.copy(), X.copy()), "the block that the kernel returned")
    return (alone, paired) if paired.shape == shape else None


def _rounding(paired: Array) -> float:
    return float(np.finfo(paired.dtype).eps ** _AGREEMENT * np.abs(paired).max())


def _agree(alone: Array, paired: Array, X: Array) -> bool:
    """Whether the two blocks are equal wherever the points are distinct."""
    i, j = np.nonzero(np.abs(alone - paired) > _rounding(paired))
    return np.array_equal(X[i], X[j])


def _refuse_shared_noise(kernel: Callable[..., Any], x: Array) -> None:
    """Noise that duplicate points have in common is off the diagonal, where it would be lost."""
    points, counts = np.unique(x, axis=0, return_counts=True)
    blocks = _both_calls(kernel, points[[counts.argmax()] * 2], None) if counts.max() > 1 else None
    if blocks is not None:
        added = np.abs(blocks[0] - blocks[1])
        rounding = _ROUNDING * np.finfo(added.dtype).eps * abs(blocks[1][0, 0])
        if added[0, 1] > added[0, 0] / 2 > rounding:
            raise ValueError(
                "kernel(X) and kernel(X, X) differ between duplicate points, and Kernel can take "
                "only the diagonal from the first. Put that term into kernel(X, Y) as well"
            )
