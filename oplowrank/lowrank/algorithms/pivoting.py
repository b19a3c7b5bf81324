"""Choosing the columns of a small wide matrix that interpolate the others."""

import numpy as np
import scipy.linalg

from oplowrank.numerics.dense import Array, binary_scale, ct, eps

_BOUND = 1.999  # on the coefficients, with room for rounding them to single precision


class Pivoting:
    """The column-pivoted QR factorization T[:, order] = Q R."""

    def __init__(self, T: Array) -> None:
        self.scale = float(binary_scale(T))
        self.Q, self.R, order = scipy.linalg.qr(T / self.scale, mode="economic", pivoting=True)
        self.order: Array = order.astype(np.intp)

    def choose(self, k: int) -> Array:
        """k columns that interpolate the others well."""
        return self.interpolate(k)[0]

    def interpolate(self, k: int) -> tuple[Array, Array]:
        """k indices J, and P with T ≈ T[:, J] P, whose entries are at most 2 in magnitude."""
        R, n = self.R, len(self.order)
        pivots = np.abs(R.diagonal()[:k])
        r = int(np.count_nonzero(pivots > eps(R.dtype) * abs(R[0, 0])))  # the others add nothing
        places, X = _strengthen(R, r)
        order = self.order[places]
        P = np.zeros((k, n), R.dtype)
        P[: len(X), order[k:]] = X[:, k - len(X) :]
        P[:, order[:k]] = np.eye(k)
        return order[:k], P


def _strengthen(R: Array, r: int) -> tuple[Array, Array]:
    """An order of the columns, and the coefficients of the later ones in the first r or fewer.

    Pivoting alone can leave coefficients that grow as 2^r (Kahan's matrix). So, as in Gu and
    Eisenstat's strong rank-revealing QR (1996), trade a column for a later one for as long as that
    doubles the volume of the first r. The gain of each trade is known beforehand.
    """
    order, rotated, volume = np.arange(R.shape[1]), R, -np.inf
    while 0 < r < len(order):
        R11, R12, R22 = rotated[:r, :r], rotated[:r, r:], rotated[r:, r:]
        pivots = np.abs(R11.diagonal())
        with np.errstate(all="ignore"):
            volume, before = np.log(pivots).sum(), volume
            if volume > before:
                X = scipy.linalg.solve_triangular(R11, R12)
                inverse = scipy.linalg.solve_triangular(R11, np.eye(r))
                away = np.outer(np.linalg.norm(inverse, axis=1), np.linalg.norm(R22, axis=0))
                gain = np.nan_to_num(np.abs(X) ** 2 + away**2, nan=np.inf)
                i, j = divmod(int(gain.argmax()), gain.shape[1])
                if gain[i, j] <= _BOUND**2:
                    return order, X
                order[[i, r + j]] = order[[r + j, i]]
            else:  # rounding hid the gain, so the r columns are dependent: do without one
                r, volume, i = r - 1, -np.inf, int(pivots.argmin())
                order[[i, r]] = order[[r, i]]
        rotated = ct(np.linalg.qr(R[:, order[:r]], mode="complete").Q) @ R[:, order]
    return order, np.zeros((r, len(order) - r), R.dtype)
