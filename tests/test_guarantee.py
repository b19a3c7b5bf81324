"""A sample of `make guarantee`."""

import pytest

import oplowrank as olr
from benchmarks.cases import guarantee
from tests.helpers import fgn, random


@pytest.mark.parametrize("start", range(0, 100, 25))
def test_no_bound_is_wrong(start):
    outcomes = [guarantee.trial(seed) for seed in range(start, start + 25)]
    assert guarantee.faults(outcomes) == ([], [])
    assert not [o for o in outcomes if o.raised and o.tolerance > 1000 * o.floor]


def test_the_bias_of_an_inner_solver_is_covered():
    """In these, its error is nearly linear in the vector, and shows only in the adjoint."""
    outcomes = [guarantee.trial(seed) for seed in (5420, 531, 727, 842)]
    assert all("inner solver" in outcome.what for outcome in outcomes)
    assert guarantee.faults(outcomes) == ([], [])


@pytest.mark.parametrize("compress", [olr.svd, olr.hss])
def test_a_slight_mismatch_has_either_name(compress, rng):
    M = fgn(300)
    N = M + 1e-6 * random(rng, M.shape)
    A = olr.from_function(M.shape, matmat=M.dot, rmatmat=N.dot)
    for name in (ValueError, olr.ToleranceError):
        with pytest.raises(name, match="adjoint is wrong.*inner solver.*atol="):
            compress(A, rtol=1e-10, rng=0)
