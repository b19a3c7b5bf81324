"""Other libraries' operators: SciPy's, PyLops's, and anything else with `shape` and `matvec`."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator as SciPyOperator

from oplowrank.core.adapters.callback import Callback, Functions
from oplowrank.core.errors import NoAdjointError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.views import Adjoint, Conjugate
from oplowrank.core.validation import as_floats, float_dtype
from oplowrank.numerics.dense import Array, DType, eps, gaussian
from oplowrank.numerics.products import adjoint_product, matrix_product

_IMAGINARY_ROUNDING = 100  # what FFTs can leave in a real result, in eps times its largest entry
_ONLY_REAL_LINEAR = (
    "the operator has clinear=False: it is linear over the real numbers only, so no complex matrix "
    "stands for it. Wrap it with olr.from_function as a real operator, with the real and imaginary "
    "parts of any complex vector stacked"
)


class Foreign(Callback):
    """Another library's operator, which may admit to having no adjoint only when it is asked."""

    def __init__(self, A: Any) -> None:
        methods = (getattr(A, f, None) if _offers(A, f) else None for f in Functions._fields)
        functions = Functions(*methods)
        super().__init__(functions, _dtype(A, functions), A.shape)
        if _scipy_kind(A) in ("MatrixLinearOperator", "_AdjointMatrixOperator"):
            self._only_single = False  # a stored matrix takes any precision
            self._functions = functions._replace(
                matmat=partial(_matrix_product, A, False), rmatmat=partial(_matrix_product, A, True)
            )

    def _rmatmat(self, X: Array) -> Array:
        try:
            return super()._rmatmat(X)
        except NotImplementedError as error:
            raise NoAdjointError from error


class RealLinear(Foreign):
    """An operator of PyLops's with ``clinear=False``, such as Fᴴ D F for a real FFT.

    It acts as a matrix only if it keeps real vectors real, and then only on those.
    """

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        rng = np.random.default_rng(0)
        for adjoint in (False, True):
            with suppress(NoAdjointError):
                self._apply(gaussian(rng, self.shape[not adjoint], 1, self.dtype).real, adjoint)

    def _call(self, prefix: str, X: Array, rows: int) -> Array:
        return super()._call(prefix, self._real(X), rows).astype(X.dtype, copy=False)

    def _received(self, result: Any, shape: tuple[int, ...], dtype: DType, source: str) -> Array:
        Y = self._real(as_floats(result, f"the result of {source}"))
        return super()._received(Y, shape, dtype, source)

    def _real(self, X: Array) -> Array:
        rounding = _IMAGINARY_ROUNDING * eps(self.dtype) * np.abs(X).max(axis=0)
        if np.any(np.abs(X.imag) > rounding):
            raise ValueError(_ONLY_REAL_LINEAR)
        return X.real


def from_foreign(A: Any) -> LinearOperator:
    """`A` as one of our operators."""
    if isinstance(A, LinearOperator):
        return A
    op: LinearOperator | None = _from_scipy_algebra(A)
    if op is None:
        return Foreign(A) if getattr(A, "clinear", True) else RealLinear(A)
    # SciPy may promote further than we do: twice a float32 matrix is float64.
    if A.dtype is not None and op._precision == np.float64:
        dtype = np.promote_types(op.dtype, float_dtype(A.dtype))
        if dtype != op.dtype:
            return from_foreign(op * dtype.type(1))
    return op


def _from_scipy_algebra(A: Any) -> Any:
    """SciPy's sum, product, power or adjoint, rebuilt from its operands. Otherwise None.

    Each operand is then called by the methods that it has, and in its own dtype.
    """
    match _scipy_kind(A), getattr(A, "args", None):
        case "_SumLinearOperator", (B, C):
            return from_foreign(B) + from_foreign(C)
        case "_ProductLinearOperator", (B, C):
            return from_foreign(B) @ from_foreign(C)
        case "_ScaledLinearOperator", (B, scalar):
            return from_foreign(B) * scalar
        case "_PowerLinearOperator", (B, exponent):
            return from_foreign(B) ** int(exponent)
        case "_AdjointLinearOperator", (B,):
            return Adjoint(from_foreign(B))
        case "_TransposedLinearOperator", (B,):
            return Conjugate(Adjoint(from_foreign(B)))
    return None


def _matrix_product(A: Any, adjoint: bool, X: Array) -> Any:
    """With SciPy's operator for a matrix. For an array, ours is up to twice as fast."""
    if type(A.A) is np.ndarray and A.A.dtype == X.dtype:
        return (adjoint_product if adjoint else matrix_product)(A.A, X)
    return A.rmatmat(X) if adjoint else A.matmat(X)


def _scipy_kind(A: Any) -> str | None:
    return type(A).__name__ if type(A).__module__ == SciPyOperator.__module__ else None


def _dtype(A: Any, functions: Functions) -> DType:
    """The declared one. Without any, one product shows whether the operator is complex."""
    if getattr(A, "dtype", None) is not None:
        return float_dtype(A.dtype)
    x = np.ones(A.shape[1])
    y = functions.matmat(x[:, None]) if functions.matmat else A.matvec(x)
    return np.promote_types(as_floats(y, "the result of matvec").dtype, x.dtype)


def _offers(A: Any, name: str) -> bool:
    """Whether the method `name` of a foreign operator has code of the user's behind it.

    SciPy's operators have all four methods regardless. A missing adjoint would show only when
    called, and its stand-in for `matmat` may hand 2-D columns to a function written for vectors.
    """
    if not isinstance(A, SciPyOperator):
        return True
    if hasattr(A, f"_CustomLinearOperator__{name}_impl"):  # made by LinearOperator(shape, matvec)
        return getattr(A, f"_CustomLinearOperator__{name}_impl") is not None
    hooks = ("_rmatvec", "_adjoint", name) if name == "rmatvec" else (f"_{name}", name)
    return name == "matvec" or any(
        hook in vars(A) or getattr(type(A), hook) is not getattr(SciPyOperator, hook)
        for hook in hooks
    )
