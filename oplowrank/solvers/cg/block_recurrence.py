"""CG for several columns in one search space.

As in Dubrulle's variant of block CG, the residuals are held as W C with W orthonormal, so that they
may become dependent without harm. Combinations of them that are small enough leave W, and cost no
more products. That alone would spoil the short recurrence, so for each one an old direction is
kept, as in the variable block CG of Nikishin and Yeremin.

The directions P are A-orthonormal, and Q = A P. All of it is in double precision.
"""

import math

import numpy as np

from oplowrank.numerics.dense import Array, ct, double, eps, hermitian_part
from oplowrank.solvers.cg.recurrence import OVERFLOW, indefinite_preconditioner

_SINGULAR = 1e15  # the condition number at which a small Gram matrix is singular to rounding
_CHOLESKY_QR = 1e5  # that up to which one pass of Cholesky QR gives orthogonality to about 1e-11
_UNCOUPLED = 1e-10  # a deflated residual that is coupled more weakly needs no old direction kept


class BlockRecurrence:
    """A D = R for a block. The caller multiplies: `direction` takes M W, and `advance` A S."""

    def __init__(self, R: Array, targets: Array) -> None:
        self.dtype, self.targets = R.dtype, targets
        V = R.astype(double(R.dtype))
        self.start = np.linalg.norm(V, axis=0)
        self.D, self.P, self.Q = np.zeros_like(V), V[:, :0], V[:, :0]
        self.held = np.empty((0, 0))  # the combinations of P that are kept beyond the next step
        self.dropped = np.zeros(len(targets))  # a bound on what has left W C, over `start`
        self.ratios = np.ones(len(targets))
        self.finished = self.broken = False
        self.breakdown: Array | None = None  # a direction p, if pᴴ A p is lost in rounding
        self.ritz = _RitzValues()
        self.W, self.C = _qr(V)
        self._deflate()

    def direction(self, Z: Array) -> Array:
        self.plain = Z is self.W
        self.rho = np.eye(Z.shape[1]) if self.plain else hermitian_part(ct(self.W) @ Z)
        self.K = ct(self.Q) @ Z
        self.S = np.asarray(Z - self.P @ self.K, self.dtype)
        return self.S

    def advance(self, T: Array) -> None:
        S, T = self.S.astype(self.D.dtype, copy=False), T.astype(self.D.dtype, copy=False)
        G = hermitian_part(ct(S) @ T)
        if not np.isfinite(G).all():
            raise ValueError(OVERFLOW)
        E = self.rho if self.plain else _inverse_root(self.rho, _SINGULAR)
        F = _inverse_root(G, _SINGULAR)
        if E is None or F is None:
            weights, v = np.linalg.eigvalsh(self.rho), np.linalg.eigh(G)[1][:, :1]
            if weights[0] < -math.sqrt(eps(self.dtype)) * weights[-1]:
                raise indefinite_preconditioner()
            self.breakdown, self.finished, self.broken = S @ v, True, True
            return
        self.ritz.update(self.rho, E, G, F, self.K, self.held)

        P, Q, held = S @ F, T @ F, self.held.shape[1]
        if held:
            P, Q = np.hstack([self.P @ self.held, P]), np.hstack([self.Q @ self.held, Q])
        self.P, self.Q, self.held = P, Q, np.eye(P.shape[1], held)
        alpha = ct(P) @ self.W  # for the held directions it only mends rounding
        self.D += P @ (alpha @ self.C)
        self.W, zeta = _qr(self.W - Q @ alpha)
        self.C = zeta @ self.C

        deflated = self._deflate()
        if deflated.size and not self.finished:
            # Later residuals are not A-orthogonal to the directions P y with αᴴ y = ζᴴ deflated.
            U, coupling, _ = np.linalg.svd(ct(zeta) @ deflated, full_matrices=False)
            Y = np.linalg.lstsq(ct(alpha[held:]), U[:, coupling > _UNCOUPLED], rcond=0)[0]
            Y = np.vstack([np.zeros((held, Y.shape[1])), np.linalg.qr(Y).Q])
            self.held = np.hstack([self.held, Y])

    def _deflate(self) -> Array:
        """Keep in W what the unfinished columns need, and return the combinations that left."""
        ratios = np.linalg.norm(self.C, axis=0) / self.start + self.dropped
        unfinished = (self.ratios > self.targets) & (ratios > self.targets)
        self.ratios = np.where(self.ratios > self.targets, ratios, self.ratios)
        self.C *= unfinished
        self.broken = not ratios.max() < 1 / eps(self.dtype)
        self.finished = self.broken or not unfinished.any()
        if self.finished:
            return self.C[:, :0]

        U, weights, _ = np.linalg.svd(self.C / (self.start * self.targets), full_matrices=False)
        kept = np.count_nonzero(weights > 0.5 / len(self.targets))  # so `dropped` stays below half
        deflated = U[:, kept:]
        if deflated.size:
            self.dropped += np.linalg.norm(ct(deflated) @ self.C, axis=0) / self.start
            self.W, self.C = self.W @ U[:, :kept], ct(U[:, :kept]) @ self.C
        return deflated

    def extremes(self) -> tuple[float, float]:
        """Estimates from within of the least and the largest eigenvalue of M A."""
        return 1 / self.ritz.of_inverse if self.ritz.of_inverse else math.inf, self.ritz.largest


def _inverse_root(G: Array, condition: float) -> Array | None:
    """F with Fᴴ G F = I, if G is definite and, at unit diagonal, within about that condition."""
    try:
        F = ct(np.linalg.inv(np.linalg.cholesky(G)))
    except np.linalg.LinAlgError:
        return None
    return F if np.abs(F * np.sqrt(G.diagonal().real)[:, None]).max() < condition**0.5 else None


def _qr(V: Array) -> tuple[Array, Array]:
    """V = W ζ to rounding. W has only to be nearly orthonormal, so one Cholesky pass will do."""
    F = _inverse_root(ct(V) @ V, _CHOLESKY_QR)
    if F is None:
        return np.linalg.qr(V)
    return V @ F, np.linalg.inv(F)


class _RitzValues:
    """The largest eigenvalues of M A and of its inverse, from the coefficients alone.

    The Lanczos matrix is too large to keep. So each estimate is a Rayleigh quotient at one vector,
    which every step improves within the new block: the incremental scheme of Meurant and Tichý.
    With those vectors y and z, it holds f = Pᴴ A y, g = Pᴴ M⁻¹ z and H = Pᴴ M⁻¹ P.
    """

    def __init__(self) -> None:
        self.largest = self.of_inverse = 0.0
        self.f, self.g, self.H = np.empty(0), np.empty(0), np.empty((0, 0))

    def update(self, rho: Array, E: Array, G: Array, F: Array, K: Array, held: Array) -> None:
        """For Z = M W = S + P K, with Z E of unit length under M⁻¹, and S F the new directions."""
        old, new = K @ E, ct(F) @ G @ E  # Z E in the old directions, and in the new
        block = ct(old) @ old + ct(new) @ new
        self.largest, s, c = _top(self.largest, ct(old) @ self.f, block)
        self.f = np.concatenate([ct(held) @ (s * self.f + old @ c), new @ c])

        KF = K @ F
        across, g = -self.H @ KF, -ct(KF) @ self.g
        block = ct(F) @ rho @ F - ct(KF) @ across
        self.of_inverse, s, c = _top(self.of_inverse, g, block)
        self.g = np.concatenate([ct(held) @ (s * self.g + across @ c), s * g + block @ c])
        if held.size:
            across = ct(held) @ across
            block = np.block([[ct(held) @ self.H @ held, across], [ct(across), block]])
        self.H = block


def _top(corner: float, column: Array, block: Array) -> tuple[float, complex, Array]:
    """The largest eigenvalue of a bordered Hermitian matrix, and the two parts of its vector."""
    bordered = np.zeros((len(block) + 1,) * 2, np.result_type(column, block))
    bordered[0, 0], bordered[1:, 0], bordered[1:, 1:] = corner, column, block
    eigenvalues, V = np.linalg.eigh(bordered)
    return float(eigenvalues[-1]), V[0, -1], V[1:, -1]
