"""Pan, Luan, Svadlenka and Zhao (2019), section 6. Tables 6.1, 6.3 and 6.4 repeat those of Pan."""

import numpy as np

import operators as ops
import oplowrank as olr
from experiments.multipliers import APF, APH, P, plus, scaled, times
from experiments.pan import finite_difference, relative, stepped, svd_generated
from experiments.table import Claim, Rows, experiment
from operators import gallery
from oplowrank.sketches import Gaussian

ASPH = scaled(APH, range(-4, 5))
SUMS = (ASPH, P), (ASPH, P, P), (ASPH, P, P, P), (APH, P, P, P), (APH, P, P)
FAMILIES = Gaussian, *(plus(*terms) for terms in SUMS)


def _oversampled(published: str, trials: int, *inputs: tuple[np.ndarray, int]) -> Rows:
    """The oversampling goes through 1 to 21 in turn, where theirs is drawn from those."""
    return relative(published, FAMILIES, inputs, 1 + np.arange(trials) % 21)


@experiment("luan-6.2", "n", "r", "3-APF", "A product of two", trials=20)
def table_2(trials: int) -> Rows:
    """Table 6.2."""
    published = """
         256   8  5.94e-9  2.64e-8
         256  32  2.40e-8  8.23e-8
         512   8  1.11e-8  2.36e-9
         512  32  1.61e-8  1.61e-8
        1024   8  5.40e-9  6.82e-8
        1024  32  2.18e-8  8.72e-8
    """
    return svd_generated(published, (APF, times(APF, APF)), trials)


@experiment(
    "luan-6.5",
    *("Family", "SVD-generated, r = 32", "Single layer, r = 36", "Lattice, r = 145"),
    trials=21,
)
def table_5(trials: int) -> Rows:
    """Table 6.5, relative errors. Family 0 is Gaussian, and the others are sparse."""
    published = """
        4.97e-9  1.19e-7  2.44e-6
        4.04e-9  2.32e-7  5.99e-6
        5.49e-9  1.91e-7  3.74e-6
        6.22e-9  1.66e-7  2.64e-6
        3.96e-9  1.91e-7  1.90e-6
        4.05e-9  1.81e-7  2.71e-6
    """
    inputs = stepped(1024, 32), gallery.single_layer(400), finite_difference(408, 800)
    return _oversampled(published, trials, *zip(inputs, (32, 36, 145), strict=True))


@experiment(
    "luan-6.6", "Family", "wing, r = 4", "baart, r = 6", "inverse_laplace, r = 25", trials=84
)
def table_6(trials: int) -> Rows:
    """Table 6.6."""
    published = """
        1.20e-8  1.82e-09  2.72e-8
        2.00e-9  2.46e-09  1.21e-3
        7.96e-9  5.31e-10  6.61e-4
        3.01e-9  5.55e-10  3.35e-4
        2.27e-9  2.10e-09  3.83e-5
        3.66e-9  1.10e-09  3.58e-4
    """
    inputs = (gallery.wing(), 4), (gallery.baart(), 6), (gallery.inverse_laplace(), 25)
    return _oversampled(published, trials, *inputs)


@experiment("luan-6.7", "Family", "foxgood, r = 10", "shaw, r = 12", "gravity, r = 25", trials=84)
def table_7(trials: int) -> Rows:
    """Table 6.7."""
    published = """
        1.56e-7  2.89e-9  2.12e-8
        3.70e-7  1.79e-8  3.94e-8
        9.77e-7  1.11e-8  2.82e-8
        7.16e-7  1.87e-8  5.70e-8
        7.52e-7  4.77e-9  6.32e-8
        9.99e-7  1.03e-8  3.94e-8
    """
    inputs = (gallery.foxgood(), 10), (gallery.shaw(), 12), (gallery.gravity(), 25)
    return _oversampled(published, trials, *inputs)


class _Watched:
    """An array as `.operator`, with a record of the entries that were read."""

    def __init__(self, M: np.ndarray) -> None:
        self.M, self.read = M, np.zeros(M.shape, bool)
        self.operator = ops.Kernel(self._block, *map(np.arange, M.shape), hermitian=False)

    def _block(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        place = np.ix_(rows.astype(int), cols.astype(int))
        self.read[place] = True
        return self.M[place]


@experiment("luan-C", "Sketch", "Share of entries read", "Share wrong", "With the check", trials=20)
def deltas(trials: int) -> Rows:
    """Appendix C, rank 1 of a random δ-matrix of order 1,000. What is not read is missed."""
    for sketch in ("subsample", "asph", "sparse_circulant", "gaussian"):
        rng, outcomes = np.random.default_rng(0), []
        for _ in range(trials):
            A = _Watched(gallery.delta(1000, *rng.integers(1000, size=2)).toarray())
            options = {"method": "two_sided", "sketch": sketch, "rng": rng}
            unchecked, read = olr.svd(A.operator, 1, certify=False, **options), A.read.mean()
            checked = olr.svd(A.operator, 1, **options)
            wrong = (np.linalg.norm(A.M - F.to_dense()) > 1e-10 for F in (unchecked, checked))
            outcomes.append([read, *wrong])
        read, wrong, still_wrong = np.mean(outcomes, axis=0)
        yield sketch, read, Claim(wrong, low=(1 - read) / 2), Claim(still_wrong, high=0)
