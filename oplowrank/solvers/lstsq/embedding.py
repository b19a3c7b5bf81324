"""A sketch SᴴT of a tall operator that keeps the length of every T x, and its factors."""

import math
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, ct, double, frobenius, gaussian, require_finite
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.parallel import CHUNK, spread
from oplowrank.sketches._sketcher import Sketcher, deviation
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.graded import default_rcond, right_inverse
from oplowrank.solvers.lstsq.scaling import UNEVEN, as_units, stiffness

_PANEL = 2**23  # entries of T that are held at once
_DISTORTION = 10  # the most by which a sketch may shrink a typical vector
_PROBES = 2  # random vectors that test a sketch, in its range and in its null space
_DRAWS = 3  # of a sketch, before its size is blamed
_QR_BLOCK = 128  # columns, for LAPACK
_TASK_COLUMNS = 16  # of T in one task: so narrow a sketch stays in cache while T streams by
# More rows in the sketch take longer to factor, and save iterations. It gets this share of m,
# within these multiples of n, and a few more rows, which a small n needs.
_SHARE, _LEAST_RATIO, _GREATEST_RATIO, _OVERSAMPLING = 1 / 10, 4, 20, 20
_SVD_COPIES = 6  # of the n x n triangle that are alive at once


def default_size(m: int, n: int) -> int:
    """The rows of the sketch, or m if they would be half of that, and so save nothing."""
    size = min(max(int(_SHARE * m), _LEAST_RATIO * n), _GREATEST_RATIO * n) + _OVERSAMPLING
    return size if 2 * size < m else m


def needed_bytes(size: int, n: int, dtype: np.dtype[Any]) -> int:
    return (2 * size + _SVD_COPIES * n) * n * double(dtype).itemsize


class Embedding:
    """SᴴT = U Σ Vᴴ D, without the singular values that are lost in rounding.

    D holds the lengths of the columns, or is constant if `rcond` is given. The columns of T P are
    nearly orthonormal, and P y is the shortest x with that product, if `shortest` says so.
    `start` minimizes ‖Sᴴ(T X - B)‖, which is Algorithm 6.1 of Pan (2016) with F = Sᴴ.
    S is None if the sketch is T itself.
    """

    def __init__(
        self, T: LinearOperator, B: Array, S: LinearOperator | None, rcond: float | None
    ) -> None:
        (m, n), self.T, self.S = T.shape, T, S
        self.rcond = default_rcond(T.dtype) if rcond is None else rcond
        size = m if S is None else S.shape[1]
        require_memory(needed_bytes(size, n, B.dtype), f"factoring a {size} x {n} sketch")
        Z = np.empty((size, n), double(T.dtype), order="F")
        _sketch(T, S, Z)
        require_finite(Z)
        length = 1.0 if S is None else deviation(S) * math.sqrt(size)  # that S gives a unit vector
        R, C = _triangularize(Z, B if S is None else S._apply(B, adjoint=True))
        R, C = R / length, C / length

        self.D = as_units(column_norms(R))
        if rcond is not None:
            self.D[:] = self.D.max()
        U, sigma, Vh = la.svd(R / self.D)
        self.rank = k = int(np.count_nonzero(sigma > self.rcond * sigma[0]))
        self.sigma, self.V, self.null = sigma[:k], ct(Vh[:k]), ct(Vh[k:])
        self.V[~R.any(axis=0)] = 0  # exactly, or the unknown of an empty column would move
        self.P, self.shortest = right_inverse(self.V, self.sigma, self.D, T.dtype)
        self.start = self.P @ (ct(U[:, :k]) @ C)

    def is_faithful(self, rng: np.random.Generator) -> bool:
        """Whether T is about as small as its sketch, in its range and in its null space."""
        if self.S is None:
            return True
        allowed = [1, self.rcond * self.sigma.max(initial=0)]
        bases = self.P, self.null / self.D[:, None]
        probes = [V @ gaussian(rng, V.shape[1], _PROBES, V.dtype) for V in bases]
        return all(
            frobenius(self.T._apply(X.astype(self.T.dtype)))
            <= _DISTORTION * size * math.sqrt(_PROBES * V.shape[1])
            for X, V, size in zip(probes, bases, allowed, strict=True)
            if V.size
        )

    def stiffness(self, rng: np.random.Generator) -> float:
        """The factor in accuracy that is lost because the sketch mixes light and heavy rows."""
        if not self.rank or (not self.null.size and self.sigma[0] <= UNEVEN * self.sigma[-1]):
            return 1.0
        bases = [V for V in (self.V / self.sigma, self.null) if V.size]
        weak = [V @ gaussian(rng, V.shape[1], _PROBES, V.dtype) for V in bases]
        return stiffness(self.T, self.D, weak, rng)


def _sketch(T: LinearOperator, S: LinearOperator | None, out: Array) -> None:
    """SᴴT, from the n columns of T: they take fewer products than the columns of S would."""
    (m, n), stored = T.shape, T.stored()
    if stored is None and isinstance(adjoint := T.H.stored(), np.ndarray):
        stored = ct(adjoint)
    if isinstance(stored, np.ndarray) and S is not None and sp.issparse(signs := S.stored()):
        Sh = signs.conj().T.tocsc()

        def task(j: slice) -> None:
            out[:, j] = Sh @ np.ascontiguousarray(stored[:, j])

        spread(task, n, CHUNK // _TASK_COLUMNS)
        return
    if sp.issparse(stored) and S is not None and sp.issparse(signs := S.stored()):
        out[:] = (signs.conj().T @ stored).toarray()
        return
    width = max(1, _PANEL // m)
    for start in range(0, n, width):
        j = slice(start, start + width)
        if isinstance(stored, np.ndarray):
            columns = stored[:, j]
        else:
            columns = T.entries(slice(None), j) if T.has_entries else T[:, j].to_dense()
        out[:, j] = columns if S is None else S._apply(columns, adjoint=True)


def _triangularize(Z: Array, B: Array) -> tuple[Array, Array]:
    """R and QᴴB, where Z = Q R. LAPACK's recursive QR is the fastest on a tall Z."""
    n = Z.shape[1]
    if B.dtype.kind != Z.dtype.kind:
        R, C = _triangularize(Z, np.ascontiguousarray(B, complex).view(float))
        return R, np.ascontiguousarray(C).view(complex)
    factor, multiply = la.get_lapack_funcs(("geqrt", "gemqrt"), (Z,))
    V, blocks, _ = factor(min(n, _QR_BLOCK), Z, overwrite_a=True)
    if B.size:
        B, _ = multiply(V, blocks, B, trans="C" if Z.dtype.kind == "c" else "T")
    return np.triu(V[:n]), B[:n]


def embed(
    T: LinearOperator,
    B: Array,
    sketch: Any,
    size: int | None,
    rcond: float | None,
    rng: np.random.Generator,
) -> tuple[Embedding, str]:
    """An embedding that has been checked, and its name in a sentence."""
    (m, n), sketcher = T.shape, Sketcher(sketch, T.dtype, rng)
    if sketcher.instance is not None:
        if (shape := np.shape(sketch))[0] != m:
            raise ValueError(f"the sketch has shape {shape}, but needs {m} rows")
        size = shape[1] if size is None else size
    size = default_size(m, n) if size is None else size
    if size < n:
        raise ValueError(
            f"the sketch needs at least {n} columns, the lesser dimension of A, not {size}"
        )
    if size >= m:
        return Embedding(T, B, None, rcond), "the QR factorization of all of A"

    words = f"a sketch of size {size}"
    for _ in range(_DRAWS):
        embedding = Embedding(T, B, sketcher.draw(m, size), rcond)
        if embedding.is_faithful(rng):
            return embedding, words
        sketcher = Sketcher("sparse_sign", T.dtype, rng)
        words = f"a sparse sign sketch of size {size}, as the first sketch missed part of A"
    raise ToleranceError(
        f"sketches of size {size} do not keep the lengths of the products of A: raise sketch_size "
        "or, if the products are noisy, rcond"
    )
