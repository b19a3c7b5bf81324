"""Woolfe, Liberty, Rokhlin and Tygert (2007), section 6. Each figure is the worst of the trials."""

from collections.abc import Callable
from functools import partial

import numpy as np

import oplowrank as olr
from experiments.measure import error, norm, singular_values
from experiments.table import Figure, Rows, experiment, typed
from operators import gallery

ID = partial(olr.interpolative, method="extraction", sketch="srht", certify=False)
SVD_BY_ID = partial(olr.svd, method="extraction", side="rows", sketch="srht", certify=False)
SVD = partial(olr.svd, method="two_sketch", sketch="srht", certify=False)

FOUR = ("k", "σ_k+1", "ID, l = 4k", "SVD, l = 4k", "ID, l = 10k", "SVD, l = 10k")


def _worst(factorize: Callable[..., olr.LowRank], A: np.ndarray, k: int, l: int, trials: int):
    return max(error(A, factorize(A, k, oversample=l - k, rng=seed)) for seed in range(trials))


def _four(A: np.ndarray, k: int, trials: int) -> list[float]:
    return [_worst(form, A, k, l, trials) for l in (4 * k, 10 * k) for form in (ID, SVD_BY_ID)]


def _table(A: np.ndarray, s: np.ndarray, published: str, trials: int) -> Rows:
    for k, *figures in typed(published):
        yield int(k), s[int(k)], *map(Figure, figures, _four(A, int(k), trials))


STEPS = 0.01 ** (np.arange(65) // 10)


@experiment("woolfe-1", *FOUR, trials=10)
def table_1(trials: int) -> Rows:
    """Table 1, `rational`."""
    published = """
        31  .365e-11  .365e-11  .184e-11  .184e-11
        33  .427e-12  .427e-12  .350e-12  .350e-12
        35  .588e-13  .588e-13  .273e-13  .273e-13
        37  .797e-14  .974e-14  .582e-14  .582e-14
        39  .118e-14  .108e-13  .115e-14  .108e-13
    """
    A = gallery.rational()
    return _table(A, singular_values(A), published, trials)


@experiment("woolfe-2", *FOUR, trials=3)
def table_2(trials: int) -> Rows:
    """Table 2, `staircase`."""
    published = """
        10  .788e-01  .788e-01  .412e-01  .412e-01
        20  .283e-01  .283e-01  .327e-03  .327e-03
        30  .622e-05  .622e-05  .532e-05  .532e-05
        40  .348e-07  .348e-07  .269e-07  .269e-07
        50  .618e-09  .618e-09  .517e-09  .517e-09
        60  .582e-11  .582e-11  .445e-11  .445e-11
    """
    return _table(gallery.staircase(), STEPS, published, trials)


@experiment("woolfe-3", *FOUR, trials=30)
def table_3(trials: int) -> Rows:
    """Table 3, a matrix of rank 5."""
    published = """
        1  .283e-09  .283e-09  .152e-09  .152e-09
        2  .416e-10  .416e-10  .125e-10  .125e-10
        3  .223e-11  .223e-11  .123e-11  .123e-11
        4  .180e-12  .180e-12  .130e-12  .130e-12
        5  .344e-15  .452e-15  .280e-15  .467e-15
    """
    s = np.array([1, 1e-10, 1e-11, 1e-12, 1e-13, 0])
    return _table(gallery.with_spectrum(512, s), s, published, trials)


@experiment("woolfe-4", *FOUR, trials=5)
def table_4(trials: int) -> Rows:
    """Table 4, `spikes`. The matrix is random, so errors are given over its σ_k+1."""
    published = """
        10  .339  .396  .339  .382
        11  .350  .449  .188  .200
        12  .121  .152  .715  .797
        13  .478  .568  .323  .356
        14  .263  .321  .295  .314
        15  .175  .214  .932  .995
    """  # σ_k+1 and the error of both forms, for l = 4k and for l = 10k
    for k, s4, e4, s10, e10 in typed(published):
        A = gallery.spikes(1024, int(k), rng=int(k))
        least, ratios = A.data.min(), np.repeat([e4 / s4, e10 / s10], 2)
        yield int(k), least, *map(Figure, ratios, _four(A.toarray(), int(k), trials) / least)


@experiment("woolfe-5", "k", "σ_k+1", "l = 4k", "l = 10k", trials=3)
def table_5(trials: int) -> Rows:
    """Table 5, the SVD from two sketches of `staircase`."""
    published = """
        10  .793e-01  .320e-01
        20  .546e-03  .331e-03
        30  .638e-05  .495e-05
        40  .650e-07  .400e-07
        50  .207e-07  .202e-07
        60  .387e-09  .296e-09
    """
    A = gallery.staircase()
    for k, (_, *figures) in zip(range(10, 70, 10), typed(published), strict=True):
        ours = (_worst(SVD, A, k, l, trials) for l in (4 * k, 10 * k))
        yield k, STEPS[k], *map(Figure, figures, ours)


@experiment("woolfe-6", "k", "σ_k+1", "ID", "SVD", trials=10)
def table_6(trials: int) -> Rows:
    """Table 6, `staircase` by the cosine transform, with l = k + 10."""
    published = {10: 0.954e-1, 20: 0.194e-2, 30: 0.181e-4, 40: 0.221e-6, 50: 0.71e-8, 60: 0.528e-10}
    A, forms = gallery.staircase(), [partial(form, sketch="srct") for form in (ID, SVD_BY_ID)]
    for k, figure in published.items():
        yield k, STEPS[k], *(Figure(figure, _worst(f, A, k, k + 10, trials)) for f in forms)


@experiment("woolfe-7", "k", "ID, l = 4k", trials=1)
def table_7(trials: int) -> Rows:
    """Table 7, `ridge` at n = 3,328, with its entries computed on the fly."""
    published = {500: 0.728e-2, 525: 0.463e-2, 550: 0.395e-2, 575: 0.551e-7, 600: 0.105e-14}
    R = gallery.ridge(3328)
    entries = R.entries(slice(None), slice(None))
    for k, figure in published.items():
        ours = max(error(entries, ID(R, k, oversample=3 * k, rng=seed)) for seed in range(trials))
        yield k, Figure(figure, ours / norm(entries))
