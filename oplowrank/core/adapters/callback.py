"""Users' functions, and other libraries' operators, as operators."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from oplowrank.core.errors import NoAdjointError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.points import checked_points
from oplowrank.core.operator.precision import declared_single, in_single_precision
from oplowrank.core.validation import checked_result
from oplowrank.numerics.dense import Array, is_single

Function: TypeAlias = Callable[[Array], Any]
Entries: TypeAlias = Callable[[Array, Array], Any]


class Functions(NamedTuple):
    matmat: Function | None
    rmatmat: Function | None
    matvec: Function | None
    rmatvec: Function | None


class Callback(LinearOperator):
    """Functions that may overwrite their argument, reuse their result, or return nonsense."""

    trusted_products = True  # the guards are below, where a message can name the function

    def __init__(
        self,
        functions: Functions,
        dtype: DTypeLike,
        shape: tuple[int, int],
        *,
        hermitian: bool = False,
        psd: bool = False,
        entries: Entries | None = None,
        points: ArrayLike | None = None,
    ) -> None:
        super().__init__(dtype, shape, hermitian=hermitian, psd=psd)
        self._functions, self._entry_function = functions, entries
        self._only_single = is_single(self.dtype)
        if points is not None:
            self.points = checked_points(points, self.shape[0]).copy()

    @property
    def _precision_note(self) -> str:
        return declared_single(self.dtype) if self._only_single else self._why_single

    @property
    def has_entries(self) -> bool:
        return self._entry_function is not None

    @property
    def has_adjoint(self) -> bool:
        f = self._functions
        return self.hermitian or f.rmatmat is not None or f.rmatvec is not None

    def _call(self, prefix: str, X: Array, rows: int) -> Array:
        if not np.isfinite(X).all():
            raise ValueError(f"{self!r} was applied to a vector that contains NaN or infinity")
        if self._only_single and not is_single(X.dtype):
            return in_single_precision(partial(self._call, prefix, rows=rows), X)
        block, vector = (getattr(self._functions, prefix + name) for name in ("matmat", "matvec"))
        if block is not None:
            return self._received(block(X.copy()), (rows, X.shape[1]), X.dtype, prefix + "matmat")
        if vector is None:
            raise NoAdjointError
        Y = np.empty((X.shape[1], rows), X.dtype)
        for y, x in zip(Y, X.T, strict=True):
            y[:] = self._received(vector(x.copy()), (rows,), X.dtype, prefix + "matvec")
        return Y.T

    def _matmat(self, X: Array) -> Array:
        return self._call("", X, self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        return self._call("r", X, self.shape[1])

    def _entries(self, rows: Array, cols: Array) -> Array:
        assert self._entry_function is not None
        block = self._entry_function(rows, cols)
        return checked_result(block, (len(rows), len(cols)), self.dtype, "entries")


def from_function(
    shape: tuple[int, int],
    *,
    matmat: Function | None = None,
    rmatmat: Function | None = None,
    matvec: Function | None = None,
    rmatvec: Function | None = None,
    dtype: DTypeLike = float,
    hermitian: bool = False,
    psd: bool = False,
    entries: Entries | None = None,
    points: ArrayLike | None = None,
) -> LinearOperator:
    """The operator that the given functions apply.

    Parameters
    ----------
    shape : (int, int)
    matmat, matvec : callable
        The product with a 2-D block or with a 1-D vector. One is needed, and `matmat` is preferred.
        It may overwrite its argument, and reuse the array that it returns.
    rmatmat, rmatvec : callable, optional
        The same for the conjugate transpose. A Hermitian operator needs neither.
    dtype : data-type
        The functions of a real operator get real arrays only, and those of a single-precision one
        get single precision only.
    hermitian, psd : bool
        Declares the operator Hermitian, or Hermitian positive semidefinite.
    entries : callable, optional
        ``entries(rows, cols)`` gives the ``len(rows)`` x ``len(cols)`` block for two 1-D arrays of
        indices. Algorithms that need only a few entries then spend no products on them.
    points : array_like, shape (m,) or (m, d), optional
        A place for each row. It becomes `.points`, which is the default of every ``points=``.

    Examples
    --------
    >>> w = np.array([1.0, 2.0, 3.0])
    >>> A = olr.from_function((3, 3), matvec=lambda x: w * x, psd=True)
    >>> A @ np.ones((3, 2))
    array([[1., 1.],
           [2., 2.],
           [3., 3.]])
    """
    functions = Functions(matmat, rmatmat, matvec, rmatvec)
    for name, function in (*functions._asdict().items(), ("entries", entries)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    if matmat is None and matvec is None:
        raise TypeError("from_function needs matmat or matvec")
    return Callback(
        functions, dtype, shape, hermitian=hermitian, psd=psd, entries=entries, points=points
    )
