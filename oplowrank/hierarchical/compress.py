"""`hss`: read the arguments, order the rows, and choose how to build."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from oplowrank.core.adapters import aslinearoperator
from oplowrank.core.base import require_adjoint, require_square
from oplowrank.core.dense import Seed
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count
from oplowrank.hierarchical import ordering
from oplowrank.hierarchical.from_entries import from_entries
from oplowrank.hierarchical.from_products import from_products
from oplowrank.hierarchical.matrix import HSS
from oplowrank.hierarchical.ranks import Goal
from oplowrank.hierarchical.tree import Tree
from oplowrank.sketches._supply import Supply

_LEAF_SIZE = 48


@shows_progress
def hss(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float = 0,
    rank: int | None = None,
    points: ArrayLike | None = None,
    leaf_size: int | None = None,
    method: Literal["auto", "products", "entries"] = "auto",
    sketch: Any = "gaussian",
    certify: bool = True,
    max_products: int | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> HSS:
    """Compress a square operator to HSS form, from its block products alone if need be.

    The result H satisfies ``‖A - H‖₂ <= H.error <= max(atol, rtol * ‖A‖₂)``, except with
    probability 1e-9. The ranks are low when rows that interact strongly are close in the tree.
    H always acts in the caller's order.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It needs an adjoint unless it is Hermitian. A Hermitian operator takes half of the samples,
        and gives an exactly Hermitian result.
    rtol, atol : float
        The tolerance. `rtol` defaults to 1e-8, and to 1e-4 in single precision.
    rank : int, optional
        Alone, the rank of every level, whatever the error. With a tolerance, a cap.
    points : array_like, shape (n,) or (n, d), optional
        A place for each row, from which the tree is built. Without them, a sparse matrix is ordered
        by its graph, and any other operator is taken in the order given.
    leaf_size : int, optional
        The most rows in a leaf. The default is 48.
    method : {"auto", "products", "entries"}
        What the matrix is built from. "entries" needs `points` and ``A.entries``, reads about
        n log n entries, and leaves only the check to products. "auto" takes it for an `ops.Kernel`
        with `points`, and for sums and submatrices of one.
    sketch : str, class or instance
        For "products", as in `olr.svd`. Its rows in each node have to be independent, which rules
        out most sparse ones. Gaussian samples take over from one that fails that, or the check.
    certify : bool
        False skips the check, and leaves `.error` as None.
    max_products : int, optional
        A budget that is never exceeded. The default allows 2,048 samples of A and as many of its
        adjoint, falling to 512 as n goes from 32,768 to 131,072, or what `rank` needs.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest error, on standard error.

    Raises
    ------
    ToleranceError
        If rounding, noise in the products, `rank`, the budget or the memory puts the tolerance
        out of reach. Its `.result` is the best matrix that was reached, with its own `.error`.
    ValueError
        If the products show a wrong adjoint, or a false ``hermitian=True``.

    Examples
    --------
    >>> A = ops.Toeplitz(1 / (1 + np.arange(2000)))
    >>> H = olr.hss(A, rtol=1e-6, rng=0)
    >>> bool(np.linalg.norm(A.to_dense() - H.to_dense(), "fro") < 1e-3), H.products < 150
    (True, True)

    Scattered points, for which one block product does the check:

    >>> x = np.random.default_rng(0).random(2000)
    >>> K = ops.Kernel(lambda X, Y: np.exp(-np.abs(np.subtract.outer(X, Y))), x)
    >>> H = olr.hss(K.shift(0.01), points=x, rng=0)
    >>> max(H.ranks), H.products
    (2, 32)
    """
    op = aslinearoperator(A)
    n = require_square(op, "hss")
    if n == 0:
        raise ValueError("hss needs an operator with at least one row")
    require_adjoint(op)
    goal = Goal.parse(op, rtol, atol, rank)
    if leaf_size is None:
        leaf_size = max(_LEAF_SIZE, 2 * goal.cap) if goal.fixed else _LEAF_SIZE
    tree = Tree.over(n, as_count(leaf_size, "leaf_size", 1))
    budget = None if max_products is None else as_count(max_products, "max_products")
    generator = np.random.default_rng(rng)
    supply = Supply(sketch, op.dtype, generator)
    supply.require_rows(n)
    if method not in ("auto", "products", "entries"):
        raise ValueError(f"method must be 'auto', 'products' or 'entries', not {method!r}")
    if method == "entries" and (points is None or not op._has_entries):
        raise ValueError("method='entries' needs points=, and an operator that offers entries")

    if points is not None:
        X = ordering.as_points(points, n)
        tree = ordering.by_points(tree, X)
        cheap_entries = op._has_entries and op._wide and not op._streamed
        if method == "entries" or (method == "auto" and cheap_entries):
            return from_entries(op, tree, X, goal, certify=certify, budget=budget, rng=generator)
    elif sp.issparse(stored := op.stored()):
        tree = ordering.by_graph(tree, stored)
    return from_products(op, tree, goal, supply, certify=certify, budget=budget)
