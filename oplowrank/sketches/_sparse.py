"""Sparse sketches, which are products of sparse factors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.core.validation import as_count, as_scalar, float_dtype
from oplowrank.numerics.dense import Array, DType, Seed
from oplowrank.numerics.products import matrix_product
from oplowrank.sketches._base import Sketch, phases, signs

_FILL = 16  # entries a row, up to which factors are multiplied together
_UNIT_MODULUS = 1e-6  # how far |f| may be from 1, which allows for single precision


class Sparse(Sketch):
    """A product of sparse factors, which are made from the parameters whenever they are needed."""

    def _factors(self) -> list[Any]:
        raise NotImplementedError

    def _selection(self) -> Any:
        return selection(self.shape[0], self._columns)

    def _merged(self) -> list[Any]:
        """The factors, multiplied together from the right for as long as that stays sparse."""
        n, (*rest, last) = self.shape[0], self._factors()
        while rest and (rest[-1].nnz / n) * (last.nnz / n) <= _FILL:
            last = rest.pop() @ last
        return [sp.csr_array(F, dtype=self.dtype) for F in (*rest, last)]

    def _matmat(self, X: Array) -> Array:
        for F in reversed(self._merged()):
            X = matrix_product(F, X)
        return X

    def _rmatmat(self, X: Array) -> Array:
        for F in self._merged():
            touched = np.flatnonzero(np.diff(F.indptr))
            if 2 * len(touched) < len(X):  # most rows of X meet only zeros
                F, X = F[touched], _take(X, touched)
            X = matrix_product(F.conj().T, X)
        return X

    def stored(self) -> Any:
        *rest, last = self._merged()
        return None if rest else last


def _take(X: Array, rows: Array) -> Array:
    """X[rows], which is slow as it stands if X is laid out by columns."""
    return X.T.take(rows, axis=1).T if X.flags.f_contiguous else X[rows]


def selection(n: int, columns: Array) -> Any:
    """The given columns of the identity."""
    l = len(columns)
    return sp.csr_array((np.ones(l, np.float32), (columns, np.arange(l))), shape=(n, l))


def as_corner(f: Any, dtype: DTypeLike, *, zero: bool = False) -> tuple[complex, DType]:
    """The corner entry of an f-circular shift, and the dtype that holds it."""
    f, _ = as_scalar(f, float_dtype(dtype), "f")
    if not (math.isclose(abs(f), 1, rel_tol=_UNIT_MODULUS) or (zero and f == 0)):
        raise ValueError(f"f must {'be 0 or ' * zero}have modulus 1, not {f}")
    return f, np.result_type(float_dtype(dtype), f)


class SparseSign(Sparse):
    """Each row has `nonzeros` entries ±1/√nonzeros, in random columns.

    It is about as good as a Gaussian sketch, for a few additions an entry of the operator.
    `nonzeros` is lowered to l if need be. The other arguments are those of `Sketch`.

    Examples
    --------
    >>> olr.sketches.SparseSign(1000, 50, nonzeros=4, rng=0).stored().nnz
    4000
    """

    def __init__(
        self, n: int, l: int, *, nonzeros: int = 8, dtype: DTypeLike = float, rng: Seed = None
    ) -> None:
        super().__init__(n, l, dtype, nonzeros=as_count(nonzeros, "nonzeros", 1))
        (n, l), generator = self.shape, np.random.default_rng(rng)
        places = np.empty((min(nonzeros, l), n), np.min_scalar_type(l))
        for k, last in enumerate(range(l - len(places), l)):  # Floyd's sampling, in every row
            drawn = generator.integers(last + 1, size=n, dtype=places.dtype)
            places[k] = np.where((places[:k] == drawn).any(axis=0), last, drawn)
        self._places = np.sort(places.T, axis=1)
        self._signs = signs(generator, self._places.shape)

    def _factors(self) -> list[Any]:
        n, nonzeros = self._places.shape
        values = self._signs.ravel() / math.sqrt(nonzeros)
        return [
            sp.csr_array((values, self._places.ravel(), nonzeros * np.arange(n + 1)), self.shape)
        ]


class CountSketch(SparseSign):
    """Each row has one entry ±1, in a random column. The arguments are those of `Sketch`."""

    def __init__(self, n: int, l: int, *, dtype: DTypeLike = float, rng: Seed = None) -> None:
        super().__init__(n, l, nonzeros=1, dtype=dtype, rng=rng)
        self._options = {}


class Subsample(Sparse):
    """l distinct random columns of the identity. The arguments are those of `Sketch`.

    ``A @ S`` is l columns of A, so it sees nothing of the others.
    """

    def __init__(self, n: int, l: int, *, dtype: DTypeLike = float, rng: Seed = None) -> None:
        super().__init__(n, l, dtype)
        self._columns = self._choose_columns(np.random.default_rng(rng))

    def _factors(self) -> list[Any]:
        return [self._selection()]


class Selection(Subsample):
    """The given columns of the identity."""

    def __init__(self, n: int, columns: Array, dtype: DType) -> None:
        Sketch.__init__(self, n, len(columns), dtype)
        self._columns = columns


class SparseCirculant(Sparse):
    """The leftmost l columns of the f-circulant Z_f(v) = Σ vᵢ Z_fⁱ, for a sparse vector v.

    This is family (ii) of Pan (2016), section 3.5. v has `nonzeros` (Pan's q) random signs, or
    phases if the sketch is complex, in random places. `f` has modulus 1, and multiplies the entries
    above the diagonal. The other arguments are those of `Sketch`.
    """

    def __init__(
        self,
        n: int,
        l: int,
        *,
        nonzeros: int = 10,
        f: complex = 1,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        self._f, dtype = as_corner(f, dtype)
        super().__init__(n, l, dtype, nonzeros=as_count(nonzeros, "nonzeros", 1), f=f)
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(None)
        self._places = generator.choice(self.shape[0], min(nonzeros, n), replace=False)
        self._values = phases(generator, len(self._places), self.dtype)

    def _factors(self) -> list[Any]:
        # Column j is Z_fʲ v: v moved down by j, and times f where it wraps round.
        wrapped, rows = np.divmod(self._columns[:, None] + self._places, self.shape[0])
        values = np.where(wrapped, self._f, 1) * self._values
        starts = len(self._places) * np.arange(self.shape[1] + 1)
        return [sp.csc_array((values.ravel(), rows.ravel(), starts), self.shape)]
