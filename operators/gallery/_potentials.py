"""Kernels, and operators of potential theory."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

import oplowrank as olr
from operators._common import Array
from operators._grid import laplacian
from operators._inverse import SparseInverse
from operators._kernel import Kernel
from operators._schur import SchurComplement
from operators._toeplitz import Circulant
from operators.gallery._arguments import Seed, as_size


def rational(n: int = 512) -> Array:
    """The array ``1 / (j**2 + k**2 + k**3 / 1000)`` for j, k from 1 to n, scaled to norm 1.

    It is that of Table 1 of Woolfe et al.

    Examples
    --------
    >>> print(f"{np.linalg.svd(ops.gallery.rational()).S[31]:.1e}")
    4.1e-13
    """
    k = np.arange(1.0, as_size(n) + 1)
    T = 1 / (k[:, None] ** 2 + k**2 + k**3 / 1000)
    return np.asarray(T / np.linalg.norm(T, 2))


def _ridge(j: Array, k: Array) -> Array:
    return np.asarray(1 / (np.subtract.outer(j, k) ** 2 / 32768 + k + j[:, None] // 2 - 1700 / 3))


def ridge(n: int = 32_768) -> Kernel:
    """``1 / ((j - k)**2 / 32768 + k + j // 2 - 1700 / 3)`` for j, k from 1 to n, never stored.

    It is that of Table 7 of Woolfe et al., before scaling. A ridge of poles crosses the first 1,100
    rows and 560 columns. From that size on the norm is 903, and the numerical rank nearly 600.

    Examples
    --------
    >>> round(olr.norm(ops.gallery.ridge(1200), rng=0))
    903
    """
    return Kernel(_ridge, np.arange(1.0, as_size(n) + 1), hermitian=False)


def single_layer(n: int = 200, radius: float = 2.0, *, nodes: int = 8) -> Circulant:
    """The logarithmic potential on a circle of this `radius`, of charges on the unit circle.

    It has norm 1, and singular values that fall in pairs, as ``radius**-m / m``. With the defaults
    it is the Laplacian matrix of Pan's papers, after section 7.1 of Halko, Martinsson and Tropp.

    Parameters
    ----------
    n : int
        The arcs that hold the charges, and the points where the potential is read.
    radius : float
        More than 1.
    nodes : int
        Of the Gauss rule on each arc. With 1 that is the trapezoidal rule on the whole circle.

    Examples
    --------
    >>> np.linalg.svd(ops.gallery.single_layer().to_dense()).S[:5].round(3)
    array([1.   , 0.361, 0.361, 0.09 , 0.09 ])
    """
    if not 1 < radius < math.inf:
        raise ValueError(f"radius must be more than 1, not {radius}")
    x, weights = np.polynomial.legendre.leggauss(as_size(nodes, "nodes"))
    angles = 2 * np.pi * (np.arange(as_size(n))[:, None] - (x + 1) / 2) / n
    column = np.log(np.abs(radius * np.exp(1j * angles) - 1)) @ weights
    return Circulant(column / np.abs(np.fft.rfft(column)).max())


def resistor_lattice(outer: int = 400, inner: int = 134) -> olr.LinearOperator:
    """The map from potentials around the hole of a square lattice to those on its outer ring.

    `outer` and `inner` are the nodes along a side of each ring, both even or both odd. Each product
    is a sparse solve. By default it is the 1596 x 532 matrix of Halko, Martinsson and Tropp, 7.1.

    Examples
    --------
    >>> B = ops.gallery.resistor_lattice(40, 14)
    >>> B.shape, bool(np.allclose(B @ np.ones(52), 1))
    ((156, 52), True)
    """
    if (as_size(outer, "outer", as_size(inner, "inner") + 2) - inner) % 2:
        raise ValueError(f"outer and inner must be both even or both odd, not {outer} and {inner}")
    side = np.abs(np.arange(1 - outer, outer, 2)) + 1
    ring = np.maximum(side[:, None], side).ravel()  # the side of the ring that a node is on
    free = ring > inner
    L = laplacian((outer, outer), boundary="neumann")[free]
    outermost = sp.eye_array(L.shape[0], format="csr")[ring[free] == outer]
    transfer: olr.LinearOperator = outermost @ SparseInverse(L[:, free]) @ -L[:, ring == inner]
    return transfer


def schur(length: int = 2048, width: int = 129, *, rng: Seed = 0) -> SchurComplement:
    """Five-point diffusion on a grid, condensed onto the `length` nodes of its middle line.

    The boundary is Dirichlet, and the edges' coefficients are log-uniform from 1e-3 to 1e3. It is
    positive definite, and each product is a sparse solve.

    Examples
    --------
    >>> ops.gallery.schur(100, 9).shape
    (100, 100)
    """
    grid, uniform = (
        (as_size(length, "length"), as_size(width, "width")),
        np.random.default_rng(rng).uniform,
    )
    along, across = (10 ** uniform(-3, 3, np.add(grid, axis)) for axis in ((1, 0), (0, 1)))
    middle = np.arange(width // 2, length * width, width)
    return SchurComplement(laplacian(grid, coefficients=(along, across)), middle)
