"""The quick normal numbers of the hierarchical builds, against the normal distribution."""

import numpy as np
import pytest
from scipy import stats

from oplowrank.numerics.box_muller import box_muller
from oplowrank.numerics.dense import gaussian


@pytest.mark.parametrize("shape", [(20_001, 15), (1, 3001)])
def test_the_distribution(shape, dtype, rng):
    G = gaussian(rng, *shape, dtype, box_muller)
    assert (G.shape, G.dtype) == (shape, dtype)
    assert stats.kstest(G.view(G.real.dtype).ravel(), "norm").pvalue > 1e-3


def test_the_two_numbers_of_a_pair_are_independent():
    box_muller(np.random.SFC64(0), x := np.empty(200_000))
    cells = np.histogram2d(*stats.norm.cdf(x.reshape(2, -1)), bins=10, range=[[0, 1]] * 2)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


@pytest.mark.parametrize(("word", "size"), [(0, np.sqrt(48 * np.log(2))), (2**64 - 1, 0)])
def test_the_extreme_bits_give_finite_numbers(word, size):
    class Constant:
        def random_raw(self, count):
            return np.full(count, word, np.uint64)

    box_muller(Constant(), x := np.empty(2))
    np.testing.assert_allclose(np.hypot(*x), size, rtol=1e-6)


def test_double_precision_is_filled_so_that_an_operator_cannot_round_unnoticed():
    box_muller(np.random.SFC64(0), x := np.empty(1000))
    assert np.mean(x == x.astype(np.float32)) < 0.01
