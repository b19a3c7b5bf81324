import pickle

import numpy as np
import pytest

import oplowrank as olr
from oplowrank.testing import check_operator
from tests.helpers import cauchy, distance, fgn


@pytest.mark.parametrize("mu", [2, -0.5, 1 + 2j])
@pytest.mark.parametrize("matrix", [fgn, cauchy])
def test_a_shift_is_free_and_keeps_the_bound(matrix, mu):
    M = matrix(203)
    A = olr.counted(M)
    H = olr.hss(A, rtol=1e-5, rng=0)
    before = H.to_dense()
    shifted = H.shift(mu / 2).shift(mu / 2)
    assert isinstance(shifted, olr.HSS)
    assert shifted.products == A.products
    check_operator(shifted, before + mu * np.eye(203))
    assert distance(M + mu * np.eye(203), shifted) <= shifted.error == H.error
    np.testing.assert_array_equal(H.to_dense(), before)


def test_the_levels_print_as_a_table():
    lines = str(olr.hss(np.ones((256, 256)), rng=0)).splitlines()
    assert lines[2].split() == ["level", "nodes", "rows", "rank", "stored"]
    rows = [[int(word) for word in line.split()[:4]] for line in lines[3:]]
    assert rows == [[0, 8, 32, 1], [1, 4, 64, 1], [2, 2, 128, 1]]


@pytest.mark.parametrize("matrix", [fgn, cauchy])
def test_nbytes_is_what_is_stored(matrix):
    H = olr.hss(matrix(600), rng=0)
    data = pickle.dumps(H)
    copy = pickle.loads(data)
    assert H.nbytes == pytest.approx(len(data), rel=0.02)
    assert (copy.nbytes, copy.error, copy.products) == (H.nbytes, H.error, H.products)
