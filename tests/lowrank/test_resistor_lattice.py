import numpy as np

import oplowrank as olr
from examples import resistor_lattice
from tests.lowrank.cases import assert_guarantee


def test_potentials_are_averages_of_the_driven_ones(capsys):
    B = resistor_lattice.transfer(40, 14)
    M = B.to_dense()
    assert M.shape == (4 * 39, 4 * 13)
    assert M.min() >= 0
    np.testing.assert_allclose(M.sum(axis=1), 1)
    assert_guarantee(M, olr.svd(B, rtol=1e-4, rng=0), 1e-4)

    resistor_lattice.main(40, 14)
    rtol, rank, *_ = capsys.readouterr().out.splitlines()[3].split()
    s = np.linalg.svd(M).S
    assert 0 <= int(rank) - np.count_nonzero(s > float(rtol) * s[0]) <= 2
