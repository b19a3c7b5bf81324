"""`hss`: read the arguments, order the rows, and choose how to build."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator, require_adjoint, require_square
from oplowrank.core.operator.points import checked_points, points_of
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count
from oplowrank.hierarchical.hss.from_entries import from_entries
from oplowrank.hierarchical.hss.from_products import from_products
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ranks import Goal
from oplowrank.hierarchical.trees import ordering
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Seed
from oplowrank.sketches._sketcher import Sketcher

_LEAF_SIZE = 48
_CLEARLY = 0.8  # a ratio between the couplings of two trees that is beyond the noise of the sample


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
        A place for each row, from which the tree is built. The default is ``A.points``, unless the
        entries of A show that the order given is better. Without any, a sparse matrix is ordered
        by its graph, and any other operator is taken in the order given.
    leaf_size : int, optional
        The most rows in a leaf. The default is 48.
    method : {"auto", "products", "entries"}
        What the matrix is built from. "entries" needs `points` and ``A.entries``, reads about
        n log n entries, and leaves only the check to products. "auto" takes it for an `ops.Kernel`
        and for sums and submatrices of one. With ``certify=False`` or `rank` alone, where no check
        would mend a miss, it does so only if you pass `points` yourself.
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
    >>> H = olr.hss(K.shift(0.01), rng=0)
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
    sketcher = Sketcher(sketch, op.dtype, generator)
    sketcher.require_rows(n)
    if method not in ("auto", "products", "entries"):
        raise ValueError(f"method must be 'auto', 'products' or 'entries', not {method!r}")
    own_points = points_of(op) if points is None else None
    if method == "entries" and ((points is None and own_points is None) or not op.has_entries):
        raise ValueError("method='entries' needs points=, and an operator that offers entries")
    prefers_entries = method == "auto" and op.has_entries and op.cheap_blocks and not op.out_of_core

    def by_products(tree: Tree) -> HSS:
        return from_products(op, tree, goal, sketcher, certify=certify, budget=budget)

    def by_entries(tree: Tree) -> HSS:
        X = ordering.as_points(np.asarray(tree.points), n)
        return from_entries(op, tree, X, goal, certify=certify, budget=budget, rng=generator)

    if points is None and own_points is None:
        stored = op.stored()
        return by_products(ordering.by_graph(tree, stored) if sp.issparse(stored) else tree)

    places = checked_points(own_points if points is None else points, n).copy()
    ordered = ordering.by_points(tree, ordering.as_points(places, n))._replace(points=places)
    if method == "entries":
        return by_entries(ordered)
    if points is not None:
        return by_entries(ordered) if prefers_entries else by_products(ordered)

    # Nobody has said that the operator's own points carry a geometry: they may be mere labels.
    better = _better_tree(op, tree, ordered, goal.rtol)
    if better is tree:
        return by_products(tree)
    checked_entries = prefers_entries and certify and not goal.fixed
    try:
        return by_entries(ordered) if checked_entries else by_products(ordered)
    except ToleranceError:
        has_alternative = better is None and (checked_entries or not ordered.matches(tree))
        if has_alternative and budget is None:
            with suppress(ToleranceError):
                return by_products(tree)
        raise


def expected_products(A: LinearOperator, rank: float) -> float:
    """About what `hss` takes, given the rank across one cut. Most nodes have two cuts."""
    rows, spare, check = max(_LEAF_SIZE, 3 * rank), 12, 30
    return (1 if A.hermitian else 2) * (rows + 1.5 * rank + spare) + check


def takes_own_points(A: LinearOperator, rtol: float) -> bool:
    """Whether `hss` would order the rows by `A.points`."""
    if (points := points_of(A)) is None:
        return False
    given = Tree.over(A.shape[0], _LEAF_SIZE)
    ordered = ordering.by_points(given, ordering.as_points(points, A.shape[0]))
    return _better_tree(A, given, ordered, rtol) is not given


def _better_tree(A: LinearOperator, first: Tree, second: Tree, rtol: float) -> Tree | None:
    """The tree in which A has clearly the lower ranks, or None if its entries do not tell."""
    if not A.has_entries or A.out_of_core or not first.depth or first.matches(second):
        return None
    a, b = ordering.coupling(A, [first, second], rtol)
    return first if a < _CLEARLY * b else second if b < _CLEARLY * a else None
