import numpy as np
import pytest
import scipy.linalg as la

import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import norm, random


@pytest.mark.parametrize("n", [1, 2, 263])
def test_against_lapack(n, dtype, rng):
    c, r = 1e20 * random(rng, (2, n), dtype)
    T = la.toeplitz(c, r).astype(np.promote_types(dtype, float))
    M = olr.preconditioners.toeplitz(c, r, rtol=1e-15)
    assert M.dtype == dtype
    check_operator(M, np.linalg.inv(T))
    np.testing.assert_allclose(M.slogdet(), np.linalg.slogdet(T), rtol=0, atol=1e-6)


@pytest.mark.parametrize("rtol", [2, 1e-3, 1e-9, 0])
def test_it_inverts_a_matrix_within_about_rtol(rtol, rng):
    c = random(rng, 600, complex)
    T, M = la.toeplitz(c), olr.preconditioners.toeplitz(c, rtol=rtol)
    assert norm(np.linalg.inv(M.to_dense()) - T) <= (10 * rtol + 1e-11) * norm(T)


def test_bad_input_is_named():
    for c, r in [([], None), ([1, 2], [1, 2, 3]), (np.eye(2), None)]:
        with pytest.raises(ValueError, match="vectors of one length"):
            olr.preconditioners.toeplitz(c, r)
    with pytest.raises(ValueError, match="r contains NaN"):
        olr.preconditioners.toeplitz([1, 2], [1, np.nan])
    with pytest.raises(olr.SingularError, match="Toeplitz"):
        olr.preconditioners.toeplitz(np.zeros(300))
