"""A large matrix of a covariance, by the compiled twin of its formula."""

from __future__ import annotations

import math

import numpy as np

from operators import _compiled
from operators._common import Array
from operators._radial import Covariance, Exponential, as_exponential
from operators._threads import map_in_threads, thread_limit

_COEFFICIENTS = 4  # of the polynomial, which allows ν up to 7/2
_STRIP = 256  # the rows in one task of a product


class CompiledMatrix:
    def __init__(self, kernel: Covariance, form: Exponential, x: Array, y: Array) -> None:
        fraction, exponent = np.frexp(kernel.length)  # as in `Covariance._squares`
        self._x, self._y = (
            np.ascontiguousarray(np.ldexp(z.reshape(len(z), -1).astype(float), -exponent).T)
            for z in (x, y)
        )
        unit = math.log(2)  # of z, since the kernel takes powers of two
        weights = np.full(len(self._x), form.factor / fraction**2 / unit ** (1 + form.root))
        q = kernel.variance * unit ** np.arange(len(form.polynomial))[::-1] * form.polynomial
        self._formula, self._length = (weights, form.root, tuple(q.tolist())), len(q)
        self.symmetric = np.array_equal(x, y)

    @classmethod
    def of(cls, kernel: object, x: Array, y: Array) -> CompiledMatrix | None:
        """None where NumPy has to do."""
        if not isinstance(kernel, Covariance) or len(x) * len(y) < _compiled.LARGE_MATRIX:
            return None
        form = as_exponential(kernel)
        if form is None or len(form.polynomial) > _COEFFICIENTS:
            return None
        if not _compiled.has_numba():
            return None
        with np.errstate(over="ignore"):
            matrix = cls(kernel, form, x, y)
        return matrix if np.isfinite(matrix._x).all() and np.isfinite(matrix._y).all() else None

    def tile(self, rows: Array, cols: Array) -> Array:
        K, fill = np.empty((len(rows), len(cols))), _compiled.tile(self._length)
        fill(self._x.take(rows, axis=1), self._y.take(cols, axis=1), *self._formula, K)
        return K

    def symmetric_product(self, vector: Array) -> Array:
        """For a real vector. The strips are added in order, so threads change no bit."""
        v, total = vector.astype(float), np.zeros(len(vector))
        product = _compiled.strip_product(self._length)

        def strip(start: int) -> Array:
            terms = np.zeros(len(v) - start)
            product(self._x, min(_STRIP, len(terms)), *self._formula, v, terms)
            return terms

        for terms in map_in_threads(strip, range(0, len(v), _STRIP), thread_limit()):
            total[-len(terms) :] += terms
        return total
