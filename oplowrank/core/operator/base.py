"""The operator class: public methods validate once and call small hooks."""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator as SciPyOperator

from oplowrank.core.errors import NoAdjointError
from oplowrank.core.operator.precision import returned_single
from oplowrank.core.operator.sampling import sample
from oplowrank.core.validation import (
    as_count,
    as_floats,
    as_indices,
    as_shape,
    checked_result,
    float_dtype,
    is_scalar,
)
from oplowrank.numerics.dense import Array, DType, is_single
from oplowrank.numerics.memory import require_memory


def _algebra() -> ModuleType:
    """Imported late, because the results of the algebra are subclasses of the class below."""
    from oplowrank.core.algebra import expressions as algebra

    return algebra


def _is_operator(x: Any) -> bool:
    """Whether `x` is composed with an operator, where an array would be multiplied out."""
    return not isinstance(x, np.ndarray) and (hasattr(x, "matvec") or sp.issparse(x))


class LinearOperator(SciPyOperator):  # type: ignore[misc]
    """A matrix that is known by its products with blocks of vectors.

    A subclass supplies ``_matmat(X)``, and ``_rmatmat(X)`` for the conjugate transpose unless it
    is Hermitian. X is 2-D, and is complex only if the operator is. It may also supply
    ``_entries(rows, cols)`` and ``preconditioner()``, and set ``points``, a place for each row.

    Parameters
    ----------
    dtype : data-type
        float32, float64, complex64 or complex128. Integers become float64.
    shape : (int, int)
    hermitian, psd : bool
        Whether the operator equals its conjugate transpose, and whether it is also positive
        semidefinite. `psd` implies `hermitian`.

    Examples
    --------
    >>> class RunningSum(olr.LinearOperator):
    ...     def _matmat(self, X):
    ...         return X.cumsum(axis=0)
    ...
    ...     def _rmatmat(self, X):
    ...         return X[::-1].cumsum(axis=0)[::-1]
    >>> A = RunningSum(float, (3, 3))
    >>> A @ [1, 2, 3]
    array([1., 3., 6.])
    >>> (A.H @ A).psd
    True
    """

    shape: tuple[int, int]
    dtype: DType
    psd: bool = False
    points: Array | None = None  # a place for each row, if the operator knows them
    _hermitian = False
    # Whether the hooks are known to leave X alone and to return a new array of X's dtype.
    # If not, they work on copies and their results are checked.
    trusted_products = False
    # Whether a call costs about the same at any width, so that wide blocks are free.
    cheap_blocks = False
    # Whether each call is a pass over an array that is not in memory.
    out_of_core = False
    # Whether the products are linear and the adjoint is right, so that no pass need test them.
    trusted_adjoint = False
    # Whether its products are those of a matrix in memory: linear, and with the true adjoint.
    _is_matrix = False
    # Whether the operator is a sketch, which others are sampled by.
    _is_sketch = False
    # Why its products have single precision even for double precision vectors, if they do.
    _why_single = ""

    def __init__(
        self,
        dtype: DTypeLike,
        shape: tuple[int, int],
        *,
        hermitian: bool = False,
        psd: bool = False,
    ) -> None:
        super().__init__(float_dtype(dtype), as_shape(shape))
        if psd:
            self.psd = True
        if hermitian:
            self._hermitian = True
        if self.hermitian and self.shape[0] != self.shape[1]:
            raise ValueError(f"a Hermitian operator must be square, not of shape {self.shape}")

    @property
    def hermitian(self) -> bool:
        """Whether the operator is known to equal its conjugate transpose."""
        return self._hermitian or self.psd

    @hermitian.setter
    def hermitian(self, value: bool) -> None:
        self._hermitian = value

    # Hooks

    def _matmat(self, X: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define _matmat; or use olr.from_function")

    def _rmatmat(self, X: Array) -> Array:
        if not self.hermitian:
            raise NoAdjointError
        return self._matmat(X)

    def _entries(self, rows: Array, cols: Array) -> Array:
        raise NotImplementedError

    def stored(self) -> Any:
        """The array or sparse matrix behind the operator, or None. It must not be modified."""
        return None

    def preconditioner(self) -> Any:
        """A cheap operator near the inverse, if this one knows of any; otherwise None."""
        return None

    @property
    def has_adjoint(self) -> bool:
        return self.hermitian or type(self)._rmatmat is not LinearOperator._rmatmat

    @property
    def has_entries(self) -> bool:
        kind, base = type(self), LinearOperator
        return kind._entries is not base._entries or kind.entries is not base.entries

    @property
    def _precision_note(self) -> str:
        """A sentence for a failure's message if `_precision` is float32, and otherwise empty."""
        return self._why_single

    @property
    def _precision(self) -> DType:
        """In which the products with double precision vectors are computed, as far as is known."""
        return np.dtype(np.float32 if self._precision_note else np.float64)

    def _is_adjoint_of(self, other: LinearOperator) -> bool:
        """Whether the way that the two were built shows it. This is how flags survive algebra."""
        return self is other and self.hermitian

    def _plus(self, other: LinearOperator) -> LinearOperator | None:
        """The sum with an operator of the same shape, if there is a better one than the lazy."""
        return None

    # Products

    def _apply(self, X: Array, adjoint: bool = False) -> Array:
        """The product with a valid block, as a new array. Every product passes through here."""
        shape = (self.shape[adjoint], X.shape[1])
        dtype = np.promote_types(self.dtype, X.dtype)
        if 0 in self.shape or 0 in shape:
            return np.zeros(shape, dtype)
        if dtype.kind != self.dtype.kind:  # real and imaginary parts go side by side
            parts = np.ascontiguousarray(X, dtype).view(np.finfo(dtype).dtype)
            return np.ascontiguousarray(self._apply(parts, adjoint)).view(dtype)
        hook = self._rmatmat if adjoint and not self.hermitian else self._matmat
        if self.trusted_products:
            return hook(X.astype(dtype, copy=False))
        if not np.isfinite(X).all():
            raise ValueError(f"{self!r} was applied to a vector that contains NaN or infinity")
        name = f"{type(self).__name__}.{'_rmatmat' if adjoint else '_matmat'}"
        return self._received(hook(X.astype(dtype)), shape, dtype, name)

    def _received(self, result: Any, shape: tuple[int, ...], dtype: DType, source: str) -> Array:
        """The checked result of users' code, noting if it has less precision than is declared."""
        Y = as_floats(result, f"the result of {source}")
        if is_single(Y.dtype) and not is_single(self.dtype):
            self._why_single = returned_single(source, Y.dtype, self.dtype)
        return checked_result(Y, shape, dtype, source)

    def _sample(self, S: LinearOperator, adjoint: bool = False) -> Array:
        """A S, or Aᴴ S, as a new array: a product that may use the structure of S."""
        return sample(self, S, adjoint and not self.hermitian)

    def _samples(self, requests: Sequence[tuple[LinearOperator, bool]]) -> list[Array]:
        """`_sample` for each pair of a sketch and `adjoint`, where none depends on another."""
        return [self._sample(S, adjoint) for S, adjoint in requests]

    def _multiply(self, x: ArrayLike, adjoint: bool = False) -> Array:
        X = as_floats(x, "the operand")
        if X.ndim not in (1, 2) or len(X) != self.shape[not adjoint]:
            raise ValueError(
                f"dimension mismatch: {'the adjoint of ' * adjoint}an operator of shape "
                f"{self.shape} cannot be applied to an array of shape {X.shape}"
            )
        if adjoint and not self.has_adjoint:
            raise NoAdjointError
        return self._apply(X, adjoint) if X.ndim == 2 else self._apply(X[:, None], adjoint)[:, 0]

    def matvec(self, x: ArrayLike) -> Array:
        """A x, shaped as x."""
        return self._multiply(_one_vector(x))

    def rmatvec(self, x: ArrayLike) -> Array:
        """Aᴴ x, shaped as x."""
        return self._multiply(_one_vector(x), adjoint=True)

    def matmat(self, X: ArrayLike) -> Array:
        """A X."""
        return self._multiply(X)

    def rmatmat(self, X: ArrayLike) -> Array:
        """Aᴴ X."""
        return self._multiply(X, adjoint=True)

    _matvec, _rmatvec = matvec, rmatvec  # PyLops calls these directly

    def entries(self, rows: Any, cols: Any) -> Array:
        """The block of `rows` by `cols` as an array, if the operator offers it without products."""
        if not self.has_entries:
            raise TypeError(f"{self!r} offers no entries: A[rows, cols].to_dense() uses products")
        i, j = as_indices(rows, self.shape[0]), as_indices(cols, self.shape[1])
        shape = (len(i), len(j))
        require_memory(2 * len(i) * len(j) * self.dtype.itemsize, f"a block of shape {shape}")
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        name = f"{type(self).__name__}._entries"
        return checked_result(self._entries(i, j), shape, self.dtype, name)

    def to_dense(self) -> Array:
        """The matrix as a new array. Raises MemoryError at once if it would not fit."""
        m, n = self.shape
        require_memory(m * n * self.dtype.itemsize, f"a dense {m} x {n} matrix")
        if m < n and self.has_adjoint:
            return np.transpose(self.T.to_dense())
        dense = np.empty((m, n), self.dtype)
        width = max(1, 2**23 // max(m, n, 1))
        for start in range(0, n, width):
            columns = np.eye(n, min(width, n - start), -start, dtype=self.dtype)
            dense[:, start : start + width] = self._apply(columns)
        return dense

    # Algebra. As in SciPy, `*` is a scalar multiple or a product, never elementwise.

    def dot(self, x: Any) -> Any:
        """A x: an array for an array, and an operator for a scalar, sparse matrix or operator."""
        if is_scalar(x):
            return _algebra().scale(self, x)
        return _algebra().compose(self, x) if _is_operator(x) else self._multiply(x)

    def rdot(self, x: Any) -> Any:
        """x A, with the conventions of `dot`."""
        if is_scalar(x):
            return _algebra().scale(self, x)
        if _is_operator(x):
            return _algebra().compose(x, self)
        X = as_floats(x, "the operand")
        if X.ndim not in (1, 2) or X.shape[-1] != self.shape[0]:
            raise ValueError(f"dimension mismatch: shape {X.shape} times shape {self.shape}")
        return self._multiply(X.conj().T, adjoint=True).conj().T

    def __mul__(self, x: Any) -> Any:
        return self.dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self.rdot(x)

    def __matmul__(self, x: Any) -> Any:
        return self.dot(_not_scalar(x))

    def __rmatmul__(self, x: Any) -> Any:
        return self.rdot(_not_scalar(x))

    def __truediv__(self, x: Any) -> Any:
        if not is_scalar(x):
            raise TypeError("an operator can be divided only by a scalar")
        if x == 0:
            raise ZeroDivisionError("an operator cannot be divided by zero")
        return self.dot(1 / np.result_type(self.dtype, x).type(x))

    def __neg__(self) -> Any:
        return self.dot(-1)

    def __add__(self, other: Any) -> Any:
        return _algebra().add(self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return _algebra().add(self, other, sign=-1)

    def __rsub__(self, other: Any) -> Any:
        return _algebra().add(-self, other)

    def __pow__(self, exponent: int) -> Any:
        return _algebra().power(self, as_count(exponent, "the exponent"))

    def __getitem__(self, key: Any) -> Any:
        """The lazy submatrix ``A[rows, cols]``. Two index arrays are taken as an outer product."""
        return _algebra().submatrix(self, key)

    __iter__ = None  # or Python would iterate by __getitem__

    def shift(self, mu: complex) -> Any:
        """The operator A + mu I."""
        return _algebra().shift(self, mu)

    def _adjoint(self) -> Any:
        return self if self.hermitian else _algebra().adjoint(self)

    def _transpose(self) -> Any:
        return _algebra().conjugate(self._adjoint())

    def __repr__(self) -> str:
        flag = ", positive semidefinite" if self.psd else ", Hermitian" if self.hermitian else ""
        return f"<{self.shape[0]}x{self.shape[1]} {type(self).__name__}, {self.dtype}{flag}>"


def _one_vector(x: ArrayLike) -> Array:
    vector = as_floats(x, "the operand")
    if vector.shape[1:] not in ((), (1,)):
        raise ValueError(f"expected one vector, not shape {vector.shape}: use matmat or @")
    return vector


def _not_scalar(x: Any) -> Any:
    if is_scalar(x):
        raise ValueError("@ does not take a scalar: use *")
    return x


def require_square(A: LinearOperator, purpose: str) -> int:
    """The order of A."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{purpose} needs a square operator, not one of shape {A.shape}")
    return A.shape[0]


def require_adjoint(A: LinearOperator) -> None:
    if not A.has_adjoint:
        raise NoAdjointError
