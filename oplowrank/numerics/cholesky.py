"""Solves by Cholesky's method that let other threads run meanwhile.

The wrappers in `scipy.linalg` hold the interpreter's lock during these two routines. The same
routines are in `scipy.linalg.cython_lapack`, and a call through ctypes releases it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg as la

from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.routines import address_of


def right_solver(G: Array) -> Callable[[Array], Array]:
    """B ↦ B G⁻¹, from the upper triangle of a positive definite G. Both may be overwritten.

    To LAPACK an array in C order is its transpose, so this is a solve with Gᵀ from the left.
    """
    potrf, potrs = (_routine(name, G.dtype) for name in ("potrf", "potrs"))
    if potrf is None or potrs is None or not G.size:
        factor = la.cho_factor(G.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda B: la.cho_solve(factor, B.T, check_finite=False).T

    L, n = np.ascontiguousarray(G), len(G)
    if potrf(n, L, n):
        raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(B: Array) -> Array:
        X = np.ascontiguousarray(B, L.dtype).reshape(len(B), n)
        potrs(n, len(X), L, n, X, n)
        return X

    return solve


@cache
def _routine(name: str, dtype: DType) -> Callable[..., int] | None:
    """It takes the arguments between UPLO, which is "L", and INFO, which it returns."""
    if (address := address_of(name, dtype)) is None:
        return None
    function, pointer = ctypes.CFUNCTYPE(None)(address), ctypes.c_void_p

    def call(*arguments: int | Array) -> int:
        info = ctypes.c_int()
        pointers = [
            ctypes.byref(ctypes.c_int(a)) if isinstance(a, int) else pointer(a.ctypes.data)
            for a in arguments
        ]
        function(b"L", *pointers, ctypes.byref(info))
        return info.value

    return call
