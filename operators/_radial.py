"""What the functions of `kernels` share: they depend on the distance between two points alone."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from operators._common import Array, as_numbers, as_positive


class Exponential(NamedTuple):
    """A correlation q(z) exp(-z), where z is `factor` times the squared distance, or its `root`."""

    factor: float
    root: bool
    polynomial: list[float]  # q, with the highest power first


@dataclass(frozen=True)
class Radial:
    """A function of the distance. `Kernel` takes its word that it is symmetric and thread safe."""

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
        """The ``len(X)`` x ``len(Y)`` block, for points of shape (n,) or (n, d)."""
        P = _rows(X, "X")
        Q = P if Y is None else _rows(Y, "Y")
        if P.shape[1] != Q.shape[1]:
            raise ValueError(f"X and Y differ in dimension: {P.shape} and {Q.shape}")
        block = self._block(P.astype(float, copy=False), Q.astype(float, copy=False))
        if P.dtype == Q.dtype == np.float32:
            return block.astype(np.complex64 if block.dtype.kind == "c" else np.float32)
        return block

    def _block(self, X: Array, Y: Array) -> Array:
        """The same for 2-D arrays of double precision."""
        raise NotImplementedError


@dataclass(frozen=True)
class Covariance(Radial):
    """A positive semidefinite function of the distance, which is measured in units of `length`."""

    length: Any
    _: KW_ONLY
    variance: float = 1.0

    def __post_init__(self) -> None:
        length = as_positive(self.length, "length")
        if length.ndim > 1 or not length.size:
            raise ValueError(
                f"length must be one number, or one for each axis, not {self.length!r}"
            )
        vars(self)["length"] = tuple(length.tolist()) if length.size > 1 else length.item()
        vars(self)["variance"] = as_number(as_positive(self.variance, "variance"), "variance")

    def _block(self, X: Array, Y: Array) -> Array:
        K = self._correlation(X, Y)
        if self.variance != 1:
            K *= self.variance
        return K

    def _correlation(self, X: Array, Y: Array) -> Array:
        raise NotImplementedError

    def _squares(self, X: Array, Y: Array, factor: float) -> Array:
        """`factor` times the squares of the distances.

        Before they are subtracted, the points are scaled by powers of two only. That keeps the
        squares in range, and loses nothing of the distance between close points far from 0.
        """
        several = isinstance(self.length, tuple)
        if several and X.shape[1] != len(self.length):
            raise ValueError(
                f"length has {len(self.length)} entries, one for each axis, "
                f"but the points have dimension {X.shape[1]}"
            )
        fraction, exponent = np.frexp(self.length) if several else math.frexp(self.length)
        X, Y = np.ldexp(X, -exponent), np.ldexp(Y, -exponent)
        squares = _squared_distances(X, Y, **{"w": fraction**-2} if several else {})
        squares *= factor if several else factor / fraction**2
        return squares


@singledispatch
def as_exponential(kernel: Covariance) -> Exponential | None:
    """The kernel's correlation, if it has that form."""
    return None


def isotropic(kernel: object, x: Array) -> Array:
    """A copy of the points, in coordinates in which the kernel is the same in all directions."""
    if isinstance(kernel, Covariance) and isinstance(kernel.length, tuple):
        return np.divide(x, kernel.length)
    return x.copy()


def as_number(value: Any, name: str) -> Any:
    """One finite Python number, real if it can be."""
    array = as_numbers(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not of shape {array.shape}")
    return (array if array.imag else array.real).item()


def _rows(points: Any, name: str) -> Array:
    usual = type(points) is np.ndarray and points.dtype.char in "fd" and np.isfinite(points).all()
    X: Array = points if usual else as_numbers(points, name)
    if X.ndim not in (1, 2) or X.dtype.kind == "c":
        raise ValueError(
            f"the points must be real, of shape (n,) or (n, d), not {X.dtype} of shape {X.shape}"
        )
    return X[:, None] if X.ndim == 1 else X


def _squared_distances(X: Array, Y: Array, **weights: Any) -> Array:
    from scipy.spatial.distance import cdist  # which is slow to import

    return np.asarray(cdist(X, Y, "sqeuclidean", **weights))


def distances(X: Array, Y: Array) -> Array:
    """The distances between the rows, scaled meanwhile so that their squares stay in range."""
    unit = math.ldexp(1, math.frexp(np.abs(np.concatenate([X, Y])).max(initial=0))[1])
    r = _squared_distances(X / unit, Y / unit)
    np.sqrt(r, out=r)
    r *= unit
    return r
