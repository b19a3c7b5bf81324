import numpy as np
import pytest
from scipy.sparse.linalg import LaplacianNd

import operators as ops


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("shape", [(5,), (3, 4), (3, 4, 5)])
def test_against_scipy(shape, boundary):
    expected = -LaplacianNd(shape, boundary_conditions=boundary).toarray()
    np.testing.assert_array_equal(ops.laplacian(shape, boundary=boundary).toarray(), expected)
    for a in (2, np.full(shape, 2), (2,) * len(shape)):
        L = ops.laplacian(shape, coefficients=a, boundary=boundary)
        np.testing.assert_array_equal(L.toarray(), 2 * expected)


def test_edge_coefficients_give_the_energy(rng):
    a, b, u = rng.random((4, 5)), rng.random((3, 6)), rng.random((3, 5))
    padded = np.pad(u, 1)
    energy = (a * np.diff(padded[:, 1:-1], axis=0) ** 2).sum() + (
        b * np.diff(padded[1:-1]) ** 2
    ).sum()
    L = ops.laplacian((3, 5), coefficients=(a, b))
    assert u.ravel() @ L @ u.ravel() == pytest.approx(energy)


def test_nodal_coefficients_meet_in_the_harmonic_mean():
    L = ops.laplacian(2, coefficients=np.array([1, 3]))
    np.testing.assert_allclose(L.toarray(), [[2.5, -1.5], [-1.5, 4.5]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (0, 2)}, "positive sizes"),
        ({"shape": (2, 2, 2, 2)}, "1 to 3"),
        ({"boundary": "robin"}, "boundary"),
        ({"coefficients": -1}, "positive"),
        ({"coefficients": (np.ones((3, 3)), 1)}, r"shape \(4, 3\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ops.laplacian(**{"shape": (3, 3), **options})
