"""Functions for `Kernel`: covariances, and the Green's functions of Laplace and Helmholtz.

Each is called as ``kernel(X, Y)`` with points of shape (n,) or (n, d), and gives the ``len(X)`` x
``len(Y)`` block, in the precision of the points. `Kernel` evaluates them on all cores, and knows
which are Hermitian or positive semidefinite.

Examples
--------
>>> x = np.random.default_rng(0).random((1000, 2))
>>> ops.Kernel(ops.kernels.Matern(0.2, nu=1.5), x)
<1000x1000 Kernel, float64, positive semidefinite>
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from operators._common import Array, as_positive
from operators._matern import matern, polynomial
from operators._radial import Covariance, Exponential, Radial, as_exponential, as_number, distances

__all__ = ["Gaussian", "Helmholtz", "Laplace", "Matern"]


@dataclass(frozen=True)
class Matern(Covariance):
    """The Matérn covariance, with the conventions of scikit-learn.

    It is ``variance`` · 2^(1 - ν) z^ν K_ν(z) / Γ(ν), where z = √(2ν) r / ``length``.

    Parameters
    ----------
    length : float, or one for each axis
    nu : float
        The smoothness, any positive number. 0.5 gives exp(-z), 1.5 gives (1 + z) exp(-z), and
        infinity gives `Gaussian`. These and 2.5, 3.5 and so on need no Bessel function, and are
        much the fastest.
    variance : float
        The value at r = 0.

    Examples
    --------
    >>> ops.kernels.Matern(2, nu=0.5)([0], [0, 2]).round(4)
    array([[1.    , 0.3679]])
    """

    _: KW_ONLY
    nu: float

    def __post_init__(self) -> None:
        super().__post_init__()
        infinite = np.ndim(self.nu) == 0 and self.nu == math.inf
        vars(self)["nu"] = math.inf if infinite else as_number(as_positive(self.nu, "nu"), "nu")

    def _correlation(self, X: Array, Y: Array) -> Array:
        if self.nu == math.inf:
            return np.exp(t := self._squares(X, Y, -1 / 2), out=t)
        return matern(np.sqrt(t := self._squares(X, Y, 2 * self.nu), out=t), self.nu)


@dataclass(frozen=True)
class Gaussian(Covariance):
    """The covariance ``variance`` · exp(-r² / (2 ``length``²)), which scikit-learn calls RBF.

    Parameters
    ----------
    length : float, or one for each axis
    variance : float
        The value at r = 0.
    """

    def _correlation(self, X: Array, Y: Array) -> Array:
        return np.exp(t := self._squares(X, Y, -1 / 2), out=t)


@as_exponential.register
def _(kernel: Matern | Gaussian) -> Exponential | None:
    if type(kernel) not in (Matern, Gaussian):  # a subclass may have changed the formula
        return None
    nu = kernel.nu if isinstance(kernel, Matern) else math.inf
    if nu == math.inf:
        return Exponential(1 / 2, root=False, polynomial=[1.0])
    return Exponential(2 * nu, root=True, polynomial=q) if (q := polynomial(nu)) else None


@dataclass(frozen=True)
class _Green(Radial):
    _: KW_ONLY
    coincident: complex = 0.0

    def __post_init__(self) -> None:
        vars(self)["coincident"] = as_number(self.coincident, "coincident")

    def _block(self, X: Array, Y: Array) -> Array:
        dimension = X.shape[1]
        if dimension not in (2, 3):
            raise ValueError(
                f"{type(self).__name__} needs points of shape (n, 2) or (n, 3), "
                f"but these have dimension {dimension}"
            )
        r = distances(X, Y)
        singular = np.flatnonzero(r == 0)
        r.flat[singular] = 1
        G = self._in_plane(r) if dimension == 2 else self._in_space(r)
        G = G.astype(np.result_type(G, self.coincident), copy=False)
        G.flat[singular] = self.coincident
        return G

    def _in_plane(self, r: Array) -> Array:
        raise NotImplementedError

    def _in_space(self, r: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class Laplace(_Green):
    """The Green's function of -Δ: -log(r) / 2π for points in the plane, and 1 / (4π r) in space.

    Parameters
    ----------
    coincident : number
        The value at r = 0, where the function is infinite: on the diagonal, and between duplicates.

    Examples
    --------
    >>> 4 * np.pi * ops.kernels.Laplace()([[0, 0, 0], [0, 0, 2]])
    array([[0. , 0.5],
           [0.5, 0. ]])
    """

    def _in_plane(self, r: Array) -> Array:
        np.log(r, out=r)
        r *= -1 / (2 * math.pi)
        return r

    def _in_space(self, r: Array) -> Array:
        return np.divide(1 / (4 * math.pi), r, out=r)


@dataclass(frozen=True)
class Helmholtz(_Green):
    """The outgoing Green's function of -Δ - k²: i H₀⁽¹⁾(k r) / 4, or exp(i k r) / (4π r) in space.

    Its matrix is complex symmetric, which is not Hermitian.

    Parameters
    ----------
    wavenumber : number
        k, which is not zero. A positive imaginary part damps the waves.
    coincident : number
        The value at r = 0, where the function is infinite: on the diagonal, and between duplicates.
    """

    wavenumber: complex

    def __post_init__(self) -> None:
        super().__post_init__()
        k = vars(self)["wavenumber"] = as_number(self.wavenumber, "wavenumber")
        if k == 0 or k.real < 0 or k.imag < 0:
            raise ValueError(
                f"wavenumber must not be zero, nor have a negative real or imaginary part, not {k}"
            )

    def _in_plane(self, r: Array) -> Array:
        z = self.wavenumber * r
        if self.wavenumber.imag:
            return np.asarray(1j / 4 * special.hankel1(0, z))
        return np.asarray((1j * special.j0(z) - special.y0(z)) / 4)  # several times faster

    def _in_space(self, r: Array) -> Array:
        G = 1j * self.wavenumber * r
        np.exp(G, out=G)
        G *= np.divide(1 / (4 * math.pi), r, out=r)
        return G
