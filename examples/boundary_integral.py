"""Two second-kind boundary integral equations on a star-shaped curve, solved by HSS.

The boundary values are those of a point source, so the exact field is known. Places in the plane
are complex numbers. Both kernels take the indices of the quadrature nodes.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import operators as ops
import oplowrank as olr


class Curve(NamedTuple):
    z: np.ndarray  # the nodes of the trapezoidal rule
    normal: np.ndarray  # outward
    weight: np.ndarray  # arc length
    curvature: np.ndarray


class Problem(NamedTuple):
    A: olr.LinearOperator
    field: Callable[[np.ndarray], np.ndarray]  # the exact solution
    potential: Callable[[np.ndarray], np.ndarray]  # the matrix from a density to some places
    targets: np.ndarray


def star(n: int) -> Curve:
    t = 2 * np.pi * np.arange(n) / n
    r, dr, ddr = 1 + 0.3 * np.cos(5 * t), -1.5 * np.sin(5 * t), -7.5 * np.cos(5 * t)
    z, dz, ddz = np.exp(1j * t) * [r, dr + 1j * r, ddr + 2j * dr - r]
    speed = np.abs(dz)
    return Curve(z, -1j * dz / speed, 2 * np.pi / n * speed, (dz.conj() * ddz).imag / speed**3)


def geometry(curve: Curve, x: np.ndarray, j: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
    """The distances from nodes j to places x (1 for 0), and their cosines to the normals."""
    offset = x[:, None] - curve.z[j]
    r = np.where(offset == 0, 1, np.abs(offset))
    return r, (offset * curve.normal[j].conj()).real / r


def by_index(block: Callable, n: int) -> olr.LinearOperator:
    return ops.Kernel(lambda i, j: block(i.astype(int), j.astype(int)), np.arange(n))


def laplace(curve: Curve) -> Problem:
    """The interior Dirichlet problem, as a double layer: (D - I/2) σ = u."""

    def potential(x: np.ndarray, j: np.ndarray | slice = slice(None)) -> np.ndarray:
        r, cosine = geometry(curve, x, j)
        return cosine / (2 * np.pi * r) * curve.weight[j]

    def block(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        limit = -curve.curvature[j] / (4 * np.pi) * curve.weight[j]
        return np.where(i[:, None] == j, limit, potential(curve.z[i], j))

    A = by_index(block, len(curve.z)).shift(-0.5)
    return Problem(A, lambda x: np.log(np.abs(x - 2 - 1j)), potential, 0.4 * star(7).z)


def helmholtz(curve: Curve, k: float = 10.0) -> Problem:
    """Exterior scattering, as a combined layer: (D - ikS + I/2) σ = u.

    The kernel is a smooth function plus another times log(4 sin²((t - τ)/2)). Kress's rule
    integrates that logarithm exactly against trigonometric polynomials.
    """
    n = len(curve.z)
    modes = np.abs(np.fft.fftfreq(n, 1 / n))
    correction = np.fft.ifft(np.append(0, -n / modes[1:])).real
    correction[1:] -= np.log(4 * np.sin(np.pi * np.arange(1, n) / n) ** 2)

    def layers(x: np.ndarray, j: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The kernel, and the factor of the logarithm in it."""
        r, cosine = geometry(curve, x, j)
        J = k * (special.j1(k * r) * cosine - 1j * special.j0(k * r))
        Y = k * (special.y1(k * r) * cosine - 1j * special.y0(k * r))
        return (1j * J - Y) / 4, -J / (4 * np.pi)

    def block(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        kernel, singular = layers(curve.z[i], j)
        logarithm = np.euler_gamma + np.log(k * curve.weight[j] * n / (4 * np.pi))
        limit = k / 4 + (1j * k * (2 * logarithm + correction[0]) - curve.curvature[j]) / (
            4 * np.pi
        )
        lag = i[:, None] - j
        return np.where(lag == 0, limit, kernel + correction[lag] * singular) * curve.weight[j]

    return Problem(
        by_index(block, n).shift(0.5),
        lambda x: special.hankel1(0, k * np.abs(x - 0.2 - 0.1j)),
        lambda x: layers(x, slice(None))[0] * curve.weight,
        2.5 * star(7).z,
    )


def field_error(problem: Problem, density: np.ndarray) -> float:
    exact = problem.field(problem.targets)
    return np.abs(problem.potential(problem.targets) @ density - exact).max() / np.abs(exact).max()


def main(n: int = 4000) -> None:
    curve = star(n)
    print(f"{n} nodes\n{'':10}{'rank':>6}{'MB':>7}{'time':>9}{'log |det|':>17}{'field error':>13}")
    for equation in (laplace, helmholtz):
        problem, start = equation(curve), time.perf_counter()
        H = olr.hss(problem.A, points=curve.z, rtol=1e-12, rng=0)
        F = H.factor()
        density = F.solve(problem.field(curve.z))
        print(
            f"{equation.__name__:10}{max(H.ranks):>6}{H.nbytes / 1e6:>7.1f}"
            f"{time.perf_counter() - start:>7.1f} s{F.slogdet().logabsdet:>17.9f}"
            f"{field_error(problem, density):>13.1e}"
        )


if __name__ == "__main__":
    main()
