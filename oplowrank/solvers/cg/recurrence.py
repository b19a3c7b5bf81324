"""CG for one column: the recurrence of Hestenes and Stiefel, with little else in its loop."""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal, get_blas_funcs
from scipy.linalg.lapack import dstebz

from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.numerics.dense import Array, double, eps

# Up to this length SciPy's BLAS starts no threads, which would compete with those of NumPy's.
_SHORT = 10_000
_BY_INDEX = 2  # LAPACK's code for a range of eigenvalues that is given by their positions
OVERFLOW = "the products of A or M overflow: scale them down"


def indefinite_preconditioner() -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        "the preconditioner M is not positive definite: rᴴ M r <= 0 for a residual r. "
        "Use a definite one, such as olr.preconditioners.hss"
    )


def _dot(x: Array, y: Array) -> float:
    """The real part of the inner product, in double precision."""
    if x.dtype.char in "fF":
        return float(np.einsum("i,i", x.conj(), y, dtype=double(x.dtype)).real)
    return float(np.vdot(x, y).real)


def _scal(a: float, x: Array) -> None:
    x *= a


def _axpy(x: Array, y: Array, n: int, a: float) -> None:
    """y += a x in place, for a contiguous y."""
    axpy = get_blas_funcs("axpy", (y,))
    for i in range(0, n, _SHORT):
        axpy(x[i : i + _SHORT], y[i : i + _SHORT], a=a)


class Coefficients:
    """The rᴴ M r and the step lengths of one column, which make up a Lanczos matrix."""

    def __init__(self) -> None:
        self.rhos: list[float] = []
        self.alphas: list[float] = []

    def extremes(self) -> tuple[float, float]:
        """The extreme eigenvalues of the Lanczos matrix, which lie within the spectrum of M A."""
        steps = len(self.alphas)
        if not steps:
            return math.inf, 0.0
        unit = min(self.alphas)
        d, rho = unit / np.array(self.alphas), np.array(self.rhos[:steps])
        beta = rho[1:] / rho[:-1]
        diagonal, subdiagonal = d + np.append(0, beta * d[:-1]), np.sqrt(beta) * d[:-1]
        least = largest = float(diagonal[0])
        if steps > 1:  # by bisection, for which eigvalsh_tridiagonal takes thrice as long
            least, largest = (
                float(dstebz(diagonal, subdiagonal, _BY_INDEX, 0, 0, i, i, 0, "E")[1][0])
                for i in (1, steps)
            )
        return max(least, eps(d.dtype) * largest) / unit, largest / unit


class Recurrence(Coefficients):
    """A D = R for one column. The caller multiplies: `direction` takes M W, and `advance` A P."""

    def __init__(self, R: Array, targets: Array) -> None:
        super().__init__()
        self.W, self.D, self.P = R.copy(), np.zeros_like(R), np.zeros_like(R)
        self._w, self._d, self._p = self.W[:, 0], self.D[:, 0], self.P[:, 0]
        direct = R.dtype == float and len(R) <= _SHORT  # BLAS is called in a third of NumPy's time
        kernels: tuple[Any, Any, Any] = (ddot, dscal, daxpy) if direct else (_dot, _scal, _axpy)
        self._dot, self._scal, self._axpy = kernels
        self.start = self.squares = self._dot(self._w, self._w)
        self.target, self.ceiling = float(targets[0]), 1 / eps(R.dtype)
        self.ratios = (1.0,)
        self.finished = self.broken = False
        self.breakdown: Array | None = None  # a direction p with pᴴ A p negative or nearly zero

    def direction(self, Z: Array) -> Array:
        p, w = self._p, self._w
        z = w if Z is self.W else Z[:, 0]
        rho = self.squares if z is w else self._dot(w, z)
        if rho <= 0:
            raise indefinite_preconditioner()
        if self.rhos:
            self._scal(rho / self.rhos[-1], p)
        self._axpy(z, p, len(p), 1.0)
        self.rhos.append(rho)
        return self.P

    def advance(self, Q: Array) -> None:
        p, q, w = self._p, Q[:, 0], self._w
        curvature = self._dot(p, q)
        if not 0 < curvature < math.inf:
            if not math.isfinite(curvature):
                raise ValueError(OVERFLOW)
            self.breakdown, self.finished, self.broken = self.P, True, True
            return
        alpha = self.rhos[-1] / curvature
        self.alphas.append(alpha)
        self._axpy(q, w, len(w), -alpha)
        self._axpy(p, self._d, len(w), alpha)
        self.squares = self._dot(w, w)
        ratio = math.sqrt(self.squares / self.start)
        self.ratios = (ratio,)
        if not ratio < self.ceiling:  # so cond A > 1 / eps², or A is indefinite
            self.breakdown, self.broken = self.P, True
        self.finished = self.broken or ratio <= self.target
