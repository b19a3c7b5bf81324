"""Equilibration: powers of two that bring the rows and the columns of an operator to one size."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from oplowrank.core.base import LinearOperator
from oplowrank.core.blocks import Diagonal
from oplowrank.core.dense import Array, DType, binary_scale, gaussian
from oplowrank.core.parallel import spread
from oplowrank.preconditioners._jacobi import read_diagonal

PROBES = 4  # of each side, in each pass
_UNEVEN = 1e3  # a spread of sizes that is worth undoing, and that so few probes cannot feign


class Scaling(NamedTuple):
    """The diagonals of L and R in L A R. Those of a Hermitian operator are one array."""

    left: Array
    right: Array

    def of(self, A: LinearOperator) -> LinearOperator:
        L = Diagonal(self.left.astype(np.finfo(A.dtype).dtype))
        R = L if self.right is self.left else Diagonal(self.right.astype(L.dtype))
        scaled: LinearOperator = L @ A @ R
        return scaled

    def diagonal(self, dtype: DType) -> LinearOperator:
        """R L, which as a preconditioner does what scaling does."""
        return Diagonal((self.left * self.right).astype(np.finfo(dtype).dtype))

    def spread(self) -> float:
        return math.prod(float(d.max()) / float(d.min()) for d in self)

    def rising_from_one(self) -> "Scaling":
        """Equally good, and such that an error in L A R bounds the error in A."""
        left = self.left / self.left.min()
        return Scaling(left, left if self.right is self.left else self.right / self.right.min())


def _inverse_root(sizes: Array) -> Array:
    """1 / sqrt(sizes) to the nearest power of two. An empty row is left as the largest is."""
    sizes = np.where(sizes > 0, sizes, sizes.max())
    roots: Array = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
    return roots


def _largest(M: Any, weights: Array) -> Array:
    """The magnitude in each row of a matrix, with its columns weighted."""
    if sp.issparse(M):
        return np.ravel((abs(M) * weights).max(axis=1).toarray())
    return np.concatenate(spread(lambda i: (abs(M[i]) * weights).max(axis=1), len(M), len(M)))


def could_be_definite(M: Any) -> bool:
    """Whether no entry of a Hermitian matrix exceeds the geometric mean of its diagonal entries."""
    diagonal = M.diagonal().real
    if not np.all(diagonal > 0):
        return False
    root = np.sqrt(diagonal)
    return bool(np.all(_largest(M, 1 / root) <= 1.001 * root))


def by_diagonal(diagonal: Array) -> Scaling:
    """For a positive definite matrix this is nearly the best there is (van der Sluis)."""
    d = _inverse_root(diagonal.real)
    return Scaling(d, d)


def by_entries(M: Any, hermitian: bool) -> Scaling:
    """Ruiz's iteration. Each pass halves the exponents that are left."""
    left = np.ones(M.shape[0])
    right = left if hermitian else left.copy()
    for _ in range(20):
        rows = _inverse_root(left * _largest(M, right))
        cols = rows if hermitian else _inverse_root(right * _largest(M.T, left))
        if np.all(rows == 1) and np.all(cols == 1):
            break
        left = left * rows
        right = left if hermitian else right * cols
    return Scaling(left, right)


def _by_products(
    A: LinearOperator, rng: np.random.Generator, budget: float, harmless: float
) -> Scaling | None:
    """Ruiz's iteration in the 2-norm, which a product with a few Gaussian vectors estimates."""
    n, sides = A.shape[0], [False] if A.hermitian else [True, False]
    scaling, passes, done = Scaling(*[np.ones(n)] * 2), 1, 0
    while done < min(passes, budget // (PROBES * len(sides))):
        B, factors = scaling.of(A), []
        for adjoint in sides:
            Y = B._apply(gaussian(rng, n, PROBES, A.dtype), adjoint)
            scale = binary_scale(Y, axis=1)
            factors.append(_inverse_root(scale * np.linalg.norm(Y / scale[:, None], axis=1)))
        if not done:
            ratio = max(float(d.max()) / float(d.min()) for d in factors) ** 2
            if ratio <= max(_UNEVEN, harmless):
                return None
            passes = math.ceil(math.log2(math.log2(ratio)))
        left = scaling.left * factors[-1]
        right = left if A.hermitian else scaling.right * factors[0]
        scaling, done = Scaling(left, right).rising_from_one(), done + 1
    return scaling if done else None


def if_uneven(
    A: LinearOperator, rng: np.random.Generator, budget: float = math.inf, harmless: float = 0
) -> Scaling | None:
    """A scaling, if A needs one: from its hooks, or else for at most `budget` products.

    None of those beyond the first few goes into undoing a spread of sizes that is `harmless`.
    """
    stored = A.stored()
    if stored is not None:
        definite = A.hermitian and (A.psd or could_be_definite(stored))
        scaling = by_diagonal(stored.diagonal()) if definite else by_entries(stored, A.hermitian)
    elif A.psd and A._has_entries:
        scaling = by_diagonal(read_diagonal(A))
    else:
        return _by_products(A, rng, budget, harmless)
    return scaling.rising_from_one() if scaling.spread() > _UNEVEN else None
