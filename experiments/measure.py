"""True errors, by LAPACK and ARPACK. None comes from the library's own estimates."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as spla

import oplowrank as olr


def norm(E: Any, tol: float = 0.01) -> float:
    """The 2-norm, to about `tol`."""
    E = spla.aslinearoperator(E)
    start = np.random.default_rng(0).standard_normal(E.shape[1])
    # ARPACK's tolerance is absolute for small eigenvalues.
    if not (scale := float(np.linalg.norm(E @ start) / np.linalg.norm(start))):
        return 0.0
    gram = (E / scale).H @ (E / scale)
    top = spla.eigsh(gram, 1, v0=start, ncv=6, tol=tol, return_eigenvectors=False)[0]
    return scale * float(np.sqrt(top))


def error(A: np.ndarray, F: olr.LinearOperator) -> float:
    """‖A - F‖, from the difference of the entries, which keeps errors near rounding in sight."""
    return norm(A - F.to_dense())


def lazy_error(A: Any, F: olr.LinearOperator, tol: float = 0.01) -> float:
    """‖A - F‖, from the difference of the products. It has to be well above rounding."""
    return norm(spla.aslinearoperator(A) - F, tol)


def singular_values(A: Any) -> np.ndarray:
    return scipy.linalg.svdvals(olr.aslinearoperator(A).to_dense())


def basis(A: Any, l: int, sketch: Any, rng: Any, **options: Any) -> olr.LowRank:
    """Q Qᴴ A from l samples: the basic algorithm of Halko et al. and of Pan, with no second try."""
    options = {"method": "subspace", "oversample": 0, "certify": False} | options
    return olr.range_finder(A, l, sketch=sketch, rng=rng, **options)


def seconds(trials: int, work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    """The least of so many times."""
    times = []
    for _ in range(trials):
        start = time.perf_counter()
        work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)
