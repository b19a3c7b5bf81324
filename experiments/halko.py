"""Halko, Martinsson and Tropp (2011), section 7. Its figures are plots, so we test its words."""

import functools

import numpy as np
import scipy.linalg.interpolative
import scipy.ndimage
import scipy.sparse.linalg as spla

import oplowrank as olr
from experiments.measure import basis, error, lazy_error, seconds, singular_values
from experiments.table import Claim, Figure, Rows, experiment, typed
from operators import gallery

SAMPLES = (25, 50, 75, 100)


def _single_layer() -> np.ndarray:
    return gallery.single_layer(200, 1.5, nodes=1).to_dense()


@functools.cache
def _lattice() -> np.ndarray:
    return gallery.resistor_lattice().to_dense()


MATRICES = {"single layer": _single_layer, "lattice": _lattice}


def _expectation_bound(s: np.ndarray, l: int) -> float:
    """Their Theorem 10.6, for the best split of l into a rank k and an oversampling p."""
    return min(
        (1 + np.sqrt(k / (l - k - 1))) * s[k] + np.e * np.sqrt(l) / (l - k) * np.linalg.norm(s[k:])
        for k in range(2, l - 1)
    )


@experiment(
    "halko-7.1",
    *("Matrix", "l", "σ_l+1", "Mean error", "Its bound", "Estimate over error", "Its least"),
    trials=50,
)
def fixed_samples(trials: int) -> Rows:
    """Figures 7.2 to 7.4, the error after l Gaussian samples, and its estimate."""
    for name, make in MATRICES.items():
        s = singular_values(A := make())
        for l in (l for l in SAMPLES if s[l] > 1e-15):
            results = [basis(A, l, "gaussian", seed, certify=True) for seed in range(trials)]
            errors = np.array([error(A, F) for F in results])
            ratios, bound = [F.error for F in results] / errors, _expectation_bound(s, l)
            estimates = Figure(10, np.median(ratios)), Claim(ratios.min(), low=1)
            yield name, l, s[l], Claim(errors.mean(), s[l], bound), bound, *estimates


@experiment(
    "halko-4.2", "Matrix", "rtol", "Least rank", "Highest rank", "Worst error over rtol", trials=20
)
def adaptive(trials: int) -> Rows:
    """The same matrices by the adaptive Algorithm 4.2, which never misses its tolerance."""
    for name, make in MATRICES.items():
        s = singular_values(A := make())
        for rtol in (1e-4, 1e-8, 1e-12, 1e-13):
            find = functools.partial(olr.range_finder, A, rtol=rtol, method="subspace")
            results = [find(rng=seed) for seed in range(trials)]
            worst = Claim(max(error(A, F) for F in results) / (rtol * s[0]), high=1)
            yield name, rtol, np.count_nonzero(s > rtol * s[0]), max(F.rank for F in results), worst


@experiment("halko-7.2", "q", "Error", "λ_1", "λ_10", "λ_100", trials=3)
def patch_graph(trials: int) -> Rows:
    """Figure 7.5, the patch graph with l = 100. Each power step must improve the eigenvalues."""
    image = 64 * scipy.ndimage.gaussian_filter(gallery.dead_leaves(95), 1)
    A = gallery.patch_graph(np.round(np.random.default_rng(0).normal(image, 3)))
    exact = np.sort(spla.eigsh(A, 101, v0=np.ones(9025), tol=1e-10, return_eigenvectors=False))[
        ::-1
    ]
    places, before = [0, 9, 99], np.zeros(3)
    for method, q in (*(("subspace", q) for q in range(4)), ("krylov", None)):
        options = {"method": method, "power_iters": q, "oversample": 0, "certify": False}
        errors = [
            lazy_error(A, olr.range_finder(A, 100, rng=i, **options), 1e-3) for i in range(trials)
        ]
        values = [olr.eigh(A, 100, rng=i, **options).eigenvalues[places] for i in range(trials)]
        gains = map(Claim, np.mean(values, axis=0), before, exact[places] + 1e-12)  # rounding
        yield "The default method" if q is None else q, np.mean(errors), *gains
        before = np.mean(values, axis=0)
    yield "Exact", exact[100], *exact[places]


@experiment(
    "halko-7.4", "l", "Gauss", "SRFT over Gauss", "GSRFT over SRFT", "Ortho over Gauss", trials=200
)
def distributions(trials: int) -> Rows:
    """Figure 7.8, median errors. The SRFT is slightly better, and the other pairs are alike."""
    A = _single_layer()
    kinds = {"gaussian": A, "orthonormal": A, "srft": A + 0j, "givens_srft": A + 0j}
    for l in SAMPLES:
        generator = np.random.default_rng(l)
        gauss, ortho, srft, gsrft = (
            np.median([error(M, basis(M, l, kind, generator)) for _ in range(trials)])
            for kind, M in kinds.items()
        )
        alike = (Claim(ratio, 0.8, 1.25) for ratio in (gsrft / srft, ortho / gauss))
        yield l, gauss, Claim(srft / gauss, high=1), *alike


@experiment(
    "halko-times", "n", "l", "direct", "gauss", "srft", "The same by SRHT", trials=1, timed=True
)
def times(trials: int) -> Rows:
    """Table 7.1, the seconds for a partial SVD."""
    published = """
        1024   10  1.08e-1  5.63e-2  9.06e-2
        1024   40  3.91e-1  1.84e-1  1.27e-1
        1024  160  1.70     9.92e-1  6.92e-1
        1024  640  1.03e1   8.75     1.81e1
        2048   10  4.22e-1  2.16e-1  3.56e-1
        2048   40  1.50     6.69e-1  4.33e-1
        2048  160  6.36     3.36     1.61
        2048  640  3.14e1   2.13e1   2.99e1
        4096   10  1.70     8.94e-1  1.45
        4096   40  6.03     2.64     1.63
        4096  160  2.46e1   1.16e1   3.94
    """
    svd = functools.partial(olr.svd, oversample=0, certify=False, rng=0)
    methods = (
        functools.partial(scipy.linalg.interpolative.svd, rand=False),
        functools.partial(svd, method="subspace"),
        functools.partial(svd, method="extraction", sketch="givens_srft"),
        functools.partial(svd, method="extraction", sketch="srht"),
    )
    for n, l, *figures in typed(published):
        A = np.random.default_rng(1).standard_normal((int(n), int(n)))
        *ours, srht = (seconds(trials, method, A, int(l)) for method in methods)
        yield int(n), int(l), *map(Figure, figures, ours), srht
