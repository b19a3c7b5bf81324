"""Where rounding keeps the residual above the tolerance."""

import re

import numpy as np
import pytest
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from benchmarks import elements
from tests.helpers import bare, random, residual, with_spectrum


def hinged_beam(n):
    """Fourth differences under a load of one half wave, which is an eigenvector."""
    L, h = sp.csr_array(ops.laplacian(n)), np.pi / (n + 1)
    x = np.sin(h * np.arange(1, n + 1))
    return L @ L, (2 * np.sin(h / 2)) ** 4 * x, x


@pytest.mark.parametrize(("n", "accuracy"), [(400, 1e-6), (2000, 1e-3), (8000, 0.05)])
def test_a_backward_error_at_rounding_is_success(n, accuracy):
    A, b, x = hinged_beam(n)
    solution = olr.solve(A, b, rng=0)
    assert solution.converged
    assert solution.residual == pytest.approx(residual(A, solution.x, b), rel=0.5)
    assert solution.residual > 1e-8
    assert solution.backward_error < 1e-15
    assert "backward error" in solution.method
    assert "singular" not in solution.method
    assert np.abs(solution.x - x).max() < accuracy
    assert np.abs(ops.SparseInverse(A) @ b - x).max() < accuracy


@pytest.mark.parametrize("form", [lambda M: M.toarray(), bare, lambda M: bare(M, psd=True)])
def test_arrays_and_functions_have_the_floor_too(form):
    A, b, x = hinged_beam(500)
    solution = olr.solve(form(A), np.column_stack([b, A @ np.cos(np.arange(500))]), rng=0)
    assert solution.residual[1] <= 1e-8 < solution.residual[0]
    assert np.abs(solution.x[:, 0] - x).max() < 1e-5


@pytest.mark.parametrize("form", [sp.csr_array, lambda M: bare(M, psd=True)])
def test_single_precision(form):
    n = 300
    A, t = sp.csr_array(ops.laplacian(n), dtype="f"), np.arange(1, n + 1)
    solution = olr.solve(form(A), np.full(n, 0.1, "f"), rng=0)
    assert solution.x.dtype == "f"
    assert solution.residual > 1e-4
    np.testing.assert_allclose(solution.x, 0.05 * t * (n + 1 - t), rtol=1e-3)


def test_an_explicit_tolerance_below_the_floor_names_one_that_works():
    A, b, x = hinged_beam(1000)
    with pytest.raises(olr.ConvergenceError, match="floor") as caught:
        olr.solve(A, b, rtol=1e-8, rng=0)
    assert "shift" not in str(caught.value)
    assert np.abs(caught.value.solution.x - x).max() < 1e-4
    rtol = float(re.search(r"rtol=(\S+),", str(caught.value))[1])
    assert residual(A, olr.solve(A, b, rtol=rtol, rng=0).x, b) <= rtol


def test_the_backward_error_is_always_given(rng):
    M, b = np.eye(200) + random(rng, (200, 200)) / 50, random(rng, 200)
    solution = olr.solve(bare(M), b, rng=0)
    x = solution.x
    truth = np.linalg.norm(b - M @ x) / (
        np.linalg.norm(M, 2) * np.linalg.norm(x) + np.linalg.norm(b)
    )
    assert truth / 5 < solution.backward_error < 5 * truth


def floating(name, rng):
    """A singular matrix, whose entries are rounded."""
    if name == "low rank":
        return sp.csr_array(with_spectrum(rng, (80, 80), np.geomspace(1, 0.01, 79)))
    if name == "line":
        return sp.csr_array(0.1 * ops.laplacian(700, boundary="neumann"))
    if name == "beside a penalty":
        held = ops.laplacian(50) + sp.diags_array(1e30 * np.eye(50)[0])
        return sp.csr_array(sp.block_diag([held, floating("poisson", rng)]))
    return sp.csr_array(getattr(elements, name)(9).K)


@pytest.mark.parametrize("inconsistency", [1, 1e-5])
@pytest.mark.parametrize("form", [sp.csr_array, lambda M: M.toarray(), bare])
@pytest.mark.parametrize(
    "name", ["line", "poisson", "elasticity", "convection", "low rank", "beside a penalty"]
)
def test_an_inconsistent_singular_system_raises(name, form, inconsistency, rng):
    A = floating(name, rng)
    b = A @ random(rng, A.shape[0])
    b += inconsistency * np.median(np.abs(b)) * (1 + random(rng, len(b)))
    with pytest.raises(olr.ConvergenceError):
        olr.solve(form(A), b, rng=0)


def test_a_function_in_single_precision_that_is_declared_double_is_named(rng):
    M = (ops.laplacian(100) + 0.1 * sp.eye_array(100)).astype("f")
    A = olr.from_function(M.shape, matmat=lambda X: M @ X.astype("f"), psd=True)
    for solver in (olr.cg, olr.solve, olr.cgnr):
        with pytest.raises(olr.ConvergenceError, match="dtype=np.float32"):
            solver(A, random(rng, 100))


def test_single_precision_that_leaves_x_undetermined_is_named():
    A, b, _ = hinged_beam(300)
    with pytest.raises(olr.ConvergenceError, match="double precision"):
        olr.solve(A.astype("f"), b.astype("f"), rng=0)


def test_the_zero_function_is_singular():
    with pytest.raises(olr.SingularError):
        olr.solve(olr.from_function((3, 3), matmat=lambda X: 0 * X), np.ones(3), rng=0)
