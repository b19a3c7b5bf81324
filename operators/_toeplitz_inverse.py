"""A superfast direct solver for Toeplitz matrices (Xia, Xi and Gu, 2012).

With the cyclic shift Z₁ and the anticyclic one Z₋₁, the matrix Z₁ T - T Z₋₁ is zero outside its
first row and last column. The unitary DFT F diagonalizes Z₁, and W = diag(exp(iπl/n)) Fᴴ does Z₋₁.
So C = F T W is Cauchy-like, and has low HSS ranks whatever the entries of T. The inverse of its
compression is close enough to that of C for iterative refinement against T itself.

Two such solves determine all of T⁻¹, by a formula like that of Gohberg and Semencul. It is far
cheaper to apply and less stable, so it is tried first, and its residual decides.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

import oplowrank as olr
from operators._common import Array, as_numbers, by_panels
from operators._toeplitz import Circulant, Toeplitz

_EPS = float(np.finfo(float).eps)
_SINGULAR = 1 / (32 * _EPS)  # the condition number that rounding alone can give a singular matrix
_LARGE = 2**15  # the order above which time and memory call for trying the loose tolerance first
_LOOSE, _TIGHT = 1e-10, _EPS
_PANEL = 2**21  # entries of the right-hand sides that are refined at once


def _norms(X: Array) -> Array:
    return np.asarray(np.linalg.norm(X, axis=0))


def _binary_scale(X: Array, axis: int | None = None) -> Array:
    return np.asarray(np.ldexp(1.0, np.clip(np.frexp(np.abs(X).max(axis=axis))[1], -1021, 1022)))


def _displacement(c: Array, r: Array) -> tuple[Array, Array]:
    """G and H with Z₁ T - T Z₋₁ = G Hᵀ."""
    first_row, last_column = np.append(c[:0:-1] - r[1:], c[0]), np.append(c[0], c[1:] + r[:0:-1])
    unit = np.eye(len(c), 1)
    return np.column_stack([unit, last_column]), np.column_stack([first_row, unit[::-1]])


def _transformed(G: Array, H: Array) -> tuple[Array, Array]:
    """The G and H for which C[j, k] = G[j] · H[k] / (n sin(π (j - k - ½) / n))."""
    n = len(G)
    twist = _twist(n)
    G, H = twist * fft.fft(G, axis=0), twist * fft.ifft(twist * H, axis=0)
    return G, H * (0.5j * n * np.exp(0.5j * np.pi / n))


def _twist(n: int) -> Array:
    return np.asarray(np.exp(1j * np.pi / n * np.arange(n))[:, None])


def _formula(x: Array, y: Array) -> Any:
    """T⁻¹ as a sum of anticirculant times circulant matrices, from [x y] = T⁻¹ G."""
    X, Y = (Toeplitz(v, -np.roll(v[::-1], 1)) for v in (x, y))
    return (X @ Circulant(2 * np.eye(1, len(y))[0] - y) + Y @ Circulant(x)) / 2


class ToeplitzInverse(olr.LinearOperator):
    """The inverse of a Toeplitz matrix T, as `Toeplitz.factor` returns it."""

    trusted_products = True

    def __init__(self, T: Toeplitz) -> None:
        super().__init__(T.dtype, T.shape, hermitian=T.hermitian, psd=T.psd)
        edges = T._edges()
        self._scale = float(_binary_scale(np.concatenate(edges)))
        c, r = (edge / self._scale for edge in edges)
        self._T = Toeplitz(c, r)  # in double precision, with entries near 1
        self._norm = olr.norm(self._T, rtol=0.2, rng=0)
        self._twist = _twist(len(c))
        G, H = _displacement(c, r)
        self._factor(*_transformed(G, H))
        self._formula = _formula(*self._refine(self._by_factor, G, False)[0].T)

    def _factor(self, G: Array, H: Array) -> None:
        # A step of refinement multiplies the error by at most the tolerance times the condition.
        for rtol, limit in [(_LOOSE, 0.01 / _LOOSE)] * (len(G) > _LARGE) + [(_TIGHT, _SINGULAR)]:
            self._inverse: Any = None  # of C; the last attempt must not take memory from this one
            with suppress(olr.SingularError):
                self._inverse = olr.HSS._cauchy_like(G, H, rtol)
                if self._condition() <= limit:
                    return
        raise olr.SingularError(
            "the Toeplitz matrix is singular to working precision: regularize it with T.shift(mu)"
        )

    @property
    def nbytes(self) -> int:
        """The bytes of the factorization."""
        return int(self._inverse.nbytes)

    def _condition(self) -> float:
        """An estimate from below, or NaN if the inverse overflows."""
        x = np.random.default_rng(0).standard_normal((self.shape[0], 1))
        with np.errstate(all="ignore"):
            for adjoint in (False, True):
                x = self._by_factor(x / _norms(x), adjoint)
            return self._norm * float(_norms(x)[0])

    def _by_factor(self, B: Array, adjoint: bool) -> Array:
        """W C⁻¹ F B, or the same with the adjoints."""
        if adjoint:
            X = fft.ifft(self._inverse.rmatmat(fft.fft(self._twist.conj() * B, axis=0)), axis=0)
        else:
            X = self._twist * fft.ifft(self._inverse.matmat(fft.fft(B, axis=0)), axis=0)
        return np.asarray(X if self.dtype.kind == "c" else X.real)

    def _by_formula(self, B: Array, adjoint: bool) -> Array:
        return np.asarray(self._formula.rmatmat(B) if adjoint else self._formula.matmat(B))

    def _refine(
        self, approximate: Callable[[Array, bool], Array], B: Array, adjoint: bool
    ) -> tuple[Array, Array]:
        """Solutions, refined while their backward errors fall, and those errors."""
        T = self._T.H if adjoint else self._T
        X, R = np.zeros_like(B), B.copy()
        active, errors = np.flatnonzero(B.any(axis=0)), np.where(B.any(axis=0), np.inf, 0)
        while active.size:
            trial = X[:, active] + approximate(R[:, active], adjoint)
            residual = B[:, active] - T @ trial
            error = _norms(residual) / (self._norm * _norms(trial) + _norms(B[:, active]))
            better, goes_on = error < errors[active], error < errors[active] / 2
            kept = active[better]
            X[:, kept], R[:, kept] = trial[:, better], residual[:, better]
            errors[kept] = error[better]
            active = active[goes_on & (error > _EPS)]
        return X, errors

    def _solve(self, B: Array, adjoint: bool) -> Array:
        X, errors = self._refine(self._by_formula, B, adjoint)
        hard = errors > 4 * _EPS
        X[:, hard], errors[hard] = self._refine(self._by_factor, B[:, hard], adjoint)
        if errors.max() > 1e3 * _EPS:
            raise olr.ConvergenceError(
                f"refinement stalled at a backward error of {errors.max():.1e}: the Toeplitz "
                "matrix is too close to singular. Regularize it with T.shift(mu)"
            )
        return X

    def _product(self, B: Array, adjoint: bool) -> Array:
        if not np.isfinite(B).all():
            raise ValueError(f"{self!r} was applied to a vector that contains NaN or infinity")

        def panel(columns: Array) -> Array:
            columns = columns.astype(self._T.dtype)
            scales = _binary_scale(columns, axis=0)
            return np.asarray(self._solve(columns / scales, adjoint) * (scales / self._scale))

        return by_panels(panel, B, len(B), max(1, _PANEL // len(B)), threaded=False)

    def _matmat(self, X: Array) -> Array:
        return self._product(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._product(X, adjoint=True)

    def solve(self, b: ArrayLike) -> Array:
        """T⁻¹ b, shaped as b, with a backward error of the order of rounding."""
        return self.matmat(as_numbers(b, "b"))

    def slogdet(self) -> Any:
        """The sign and the logarithm of the determinant of T (not of T⁻¹), as NumPy gives them."""
        n, result = self.shape[0], self._inverse.slogdet()
        sign = result.sign * (-1j) ** ((n - 1) % 4)  # over det(F W)
        if self.hermitian or self.dtype.kind != "c":
            sign = np.sign(sign.real)
        logdet = result.logabsdet + n * np.log(self._scale)
        return result._replace(sign=self.dtype.type(sign), logabsdet=logdet)
