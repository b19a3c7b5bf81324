import numpy as np
import pytest

import oplowrank as olr
from examples import boundary_integral as bie


@pytest.mark.parametrize("equation", [bie.laplace, bie.helmholtz])
def test_against_lapack_and_the_exact_field(equation):
    curve = bie.star(401)
    problem = equation(curve)
    M, u = problem.A.entries(slice(None), slice(None)), problem.field(curve.z)
    F = olr.hss(problem.A, points=curve.z, rtol=1e-12, rng=0).factor()
    assert not F.hermitian
    np.testing.assert_allclose(F.solve(u), np.linalg.solve(M, u), atol=1e-11)
    np.testing.assert_allclose(F.slogdet(), np.linalg.slogdet(M), rtol=0, atol=1e-10)
    assert bie.field_error(problem, F.solve(u)) < 1e-11


def test_the_example_prints_both_errors(capsys):
    bie.main(300)
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(errors) == 2
    assert max(errors) < 1e-9
