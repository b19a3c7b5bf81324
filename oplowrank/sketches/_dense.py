"""Dense sketches, which store all of their entries."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.numerics.dense import Array, DType, Seed, double, gaussian
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.products import matrix_product
from oplowrank.sketches._base import Sketch, signs


class Dense(Sketch):
    def __init__(self, n: int, l: int, *, dtype: DTypeLike = float, rng: Seed = None) -> None:
        super().__init__(n, l, dtype)
        n, l = self.shape
        require_memory(n * l * self.dtype.itemsize, f"a dense {n} x {l} sketch")
        entries = self._draw(np.random.default_rng(rng), n, l, self.dtype)
        self._S: Array = entries.astype(self.dtype, copy=False)

    def _draw(self, rng: np.random.Generator, n: int, l: int, dtype: DType) -> Array:
        raise NotImplementedError

    def _matmat(self, X: Array) -> Array:
        return matrix_product(self._S, X)

    def _rmatmat(self, X: Array) -> Array:
        return matrix_product(self._S.T, X.conj()).conj()

    def stored(self) -> Any:
        return self._S

    def to_dense(self) -> Array:
        return self._S.copy()


class Gaussian(Dense):
    """Standard normal entries, with imaginary parts too if complex. The arguments are `Sketch`'s.

    It is the test matrix of Halko et al. (2011), Algorithm 4.1. Its accuracy depends only on the
    singular values of the operator, so it is the default.

    Examples
    --------
    >>> olr.sketches.Gaussian(1000, 20, rng=0)
    <1000x20 Gaussian, float64>
    """

    def _draw(self, rng: np.random.Generator, n: int, l: int, dtype: DType) -> Array:
        return gaussian(rng, n, l, dtype)


class Rademacher(Dense):
    """Entries ±1. The arguments are those of `Sketch`."""

    def _draw(self, rng: np.random.Generator, n: int, l: int, dtype: DType) -> Array:
        return signs(rng, (n, l))


class Ternary(Dense):
    """Entries -1, 0 and 1, a third of each: B(±1, 0) in Pan (2016), section 5.1.

    The arguments are those of `Sketch`.
    """

    def _draw(self, rng: np.random.Generator, n: int, l: int, dtype: DType) -> Array:
        return rng.integers(-1, 2, (n, l), dtype=np.int8)


class Orthonormal(Dense):
    """Uniformly distributed orthonormal columns. The arguments are those of `Sketch`."""

    def _draw(self, rng: np.random.Generator, n: int, l: int, dtype: DType) -> Array:
        self._require_columns()
        return orthonormalize(gaussian(rng, n, l, double(dtype)), rng).Q
