"""What all sketches share: their arguments, their random parameters and their algebra."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.core.algebra.expressions import add
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.composite import are_adjoints
from oplowrank.core.validation import as_count, float_dtype, is_scalar
from oplowrank.numerics.dense import Array, DType


class Sketch(LinearOperator):
    """A random n x l matrix with a fast product in both directions: the base of all sketches.

    ``A @ S`` samples an array at once, and ``(A @ S).to_dense()`` samples an operator. Sums,
    products, multiples, adjoints and submatrices of sketches are sketches.

    Parameters
    ----------
    n, l : int
        The shape. The columns of an n x n transform need ``l <= n``.
    dtype : data-type
        A Fourier sketch is always complex, and takes only its precision from this.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> S = olr.sketches.SRHT(1000, 40, rng=0) @ olr.sketches.Gaussian(40, 10, rng=1)
    >>> isinstance(S, olr.sketches.Sketch), (np.ones((3, 1000)) @ S).shape
    (True, (3, 10))
    """

    trusted_products = True
    _is_sketch = True
    _leftmost = False  # whether `_columns` are the first ones, and not random
    _columns: Array  # for a sketch that is l columns of an n x n matrix: which ones

    def __init__(self, n: int, l: int, dtype: DTypeLike, **options: Any) -> None:
        super().__init__(dtype, (as_count(n, "n", 1), as_count(l, "l", 1)))
        self._options = options  # the arguments for another of this kind

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        return sum(map(_nbytes, vars(self).values()))

    def _kind(self) -> Callable[..., Sketch] | None:
        """A constructor of other sketches like this one, if there is one."""
        return functools.partial(type(self), **self._options)

    def _require_columns(self) -> None:
        n, l = self.shape
        if l > n:
            raise ValueError(f"{type(self).__name__} has at most n = {n} columns, not l = {l}")

    def _choose_columns(self, rng: np.random.Generator | None) -> Array:
        """Which l columns of an n x n matrix to take: random ones, or the leftmost."""
        self._require_columns()
        (n, l), self._leftmost = self.shape, rng is None
        return np.arange(l) if rng is None else rng.choice(n, l, replace=False)

    def _follow(self, used: int, rng: np.random.Generator | None) -> None:
        """Replace leftmost columns by those after the first `used`, or by random ones."""
        if self._leftmost:
            following = (self._columns + used) % self.shape[0]
            self._columns = following if rng is None else self._choose_columns(rng)

    def dot(self, x: Any) -> Any:
        if isinstance(x, Sketch) or is_scalar(x):
            return _as_sketch(LinearOperator.dot(_unwrapped(self), _unwrapped(x)))
        return super().dot(x)

    def rdot(self, x: Any) -> Any:
        return self.dot(x) if is_scalar(x) else super().rdot(x)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Sketch):
            return _as_sketch(add(_unwrapped(self), _unwrapped(other)))
        return super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, Sketch) else super().__sub__(other)

    def __pow__(self, exponent: int) -> Any:
        return _as_sketch(super().__pow__(exponent))

    def __getitem__(self, key: Any) -> Any:
        return _as_sketch(super().__getitem__(key))

    def _adjoint(self) -> Any:
        return _as_sketch(super()._adjoint())

    def _transpose(self) -> Any:
        return _as_sketch(super()._transpose())


class Combined(Sketch):
    """An expression in sketches."""

    def __init__(self, expression: LinearOperator) -> None:
        super().__init__(*expression.shape, expression.dtype)
        self._expression = expression
        self.hermitian, self.psd = expression.hermitian, expression.psd

    def _matmat(self, X: Array) -> Array:
        return self._expression._apply(X)

    def _rmatmat(self, X: Array) -> Array:
        return self._expression._apply(X, adjoint=True)

    def stored(self) -> Any:
        return self._expression.stored()

    def _adjoint(self) -> Any:
        return _as_sketch(self._expression.H)

    def _is_adjoint_of(self, other: LinearOperator) -> bool:
        return are_adjoints(self._expression, _unwrapped(other))

    def _kind(self) -> None:
        return None


def _unwrapped(S: Any) -> Any:
    """The expression itself, so that a long sum of sketches stays flat."""
    return S._expression if isinstance(S, Combined) else S


def _as_sketch(expression: LinearOperator) -> LinearOperator:
    plain = isinstance(expression, Sketch) or 0 in expression.shape
    return expression if plain else Combined(expression)


def _nbytes(value: Any) -> int:
    if isinstance(value, np.ndarray | Sketch):
        return value.nbytes
    return sum(map(_nbytes, getattr(value, "_parts", ())))


def as_complex(dtype: DTypeLike) -> DType:
    return np.promote_types(float_dtype(dtype), np.complex64)


def signs(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    return 2 * rng.integers(2, size=shape, dtype=np.int8) - 1


def phases(rng: np.random.Generator, n: int, dtype: DType) -> Array:
    """Random numbers of modulus one: signs, or points of the unit circle if `dtype` is complex."""
    return np.exp(2j * np.pi * rng.random(n)).astype(dtype) if dtype.kind == "c" else signs(rng, n)
