"""`hss`: read the arguments, choose a plan, and carry it out."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.checks.certificate import TEST_PRODUCTS
from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator, require_adjoint, require_square
from oplowrank.core.operator.points import points_of
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count
from oplowrank.hierarchical.building.drafts import RANKS, Drafts
from oplowrank.hierarchical.building.from_entries import from_entries
from oplowrank.hierarchical.building.from_products import from_products
from oplowrank.hierarchical.goal import Goal
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.methods import by_entries, by_products
from oplowrank.hierarchical.hss.plans import Plan, better_tree, choose_plans, tree_of_points
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Seed
from oplowrank.sketches._sketcher import Sketcher

_LEAF_SIZE = 48  # about twice a usual rank, so that the leaves need no more samples than the rest
_DRAFT_LEAF_SIZE = 2 * RANKS[0]

# For a forecast of the products: the rows and the rank of a node, over the rank across one cut
# (most nodes have two cuts); the usual oversampling; and the norm, the test and the check together.
_NODE_ROWS, _NODE_RANK, _OVERSAMPLING, _OTHER_PRODUCTS = 3, 1.5, 12, 30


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
    return compress(
        aslinearoperator(A),
        rtol=rtol,
        atol=atol,
        rank=rank,
        points=points,
        leaf_size=leaf_size,
        method=method,
        sketch=sketch,
        certify=certify,
        max_products=max_products,
        rng=rng,
    )


def compress(
    A: LinearOperator,
    *,
    rtol: float | None,
    max_products: int | None,
    rng: Seed,
    atol: float = 0,
    rank: int | None = None,
    points: ArrayLike | None = None,
    leaf_size: int | None = None,
    method: str = "auto",
    sketch: Any = "gaussian",
    certify: bool = True,
    norm: float | None = None,
    drafts: Drafts | None = None,
) -> HSS:
    """`hss`, for a caller that may know a lower bound on the `norm`, and may take a draft."""
    n = require_square(A, "hss")
    if n == 0:
        raise ValueError("hss needs an operator with at least one row")
    require_adjoint(A)
    goal = Goal.parse(A, rtol, atol, rank)._replace(norm=norm)
    if leaf_size is None:
        usual = _DRAFT_LEAF_SIZE if drafts else _LEAF_SIZE
        leaf_size = max(usual, 2 * goal.cap) if goal.fixed else usual
    tree = Tree.over(n, as_count(leaf_size, "leaf_size", 1))
    budget = None if max_products is None else as_count(max_products, "max_products")
    sketcher = Sketcher(sketch, A.dtype, np.random.default_rng(rng))
    sketcher.require_rows(n)

    def build(plan: Plan) -> HSS:
        if plan.from_entries:
            reading = by_entries(A, plan.tree, goal)
            return from_entries(A, reading, goal, sketcher.rng, certify=certify, budget=budget)
        sampling = by_products(A, plan.tree, goal, drafts is not None)
        return from_products(
            A, sampling, plan.tree, goal, sketcher, certify=certify, budget=budget, drafts=drafts
        )

    plan, fallback = choose_plans(A, tree, points, method, goal, certify)
    try:
        return build(plan)
    except ToleranceError:
        if fallback is not None and budget is None:
            with suppress(ToleranceError):
                return build(fallback)
        raise


def expected_products(A: LinearOperator, rank: float, drafted: bool = False) -> float:
    """About what `hss` takes, or a draft, given the rank of the block across one cut."""
    leaf, others = (_DRAFT_LEAF_SIZE, TEST_PRODUCTS) if drafted else (_LEAF_SIZE, _OTHER_PRODUCTS)
    samples = max(leaf, _NODE_ROWS * rank) + _NODE_RANK * rank + _OVERSAMPLING
    return (1 if A.hermitian else 2) * samples + others


def takes_own_points(A: LinearOperator, rtol: float) -> bool:
    """Whether `hss` would order the rows by `A.points`."""
    if (points := points_of(A)) is None:
        return False
    given = Tree.over(A.shape[0], _LEAF_SIZE)
    return better_tree(A, given, tree_of_points(given, points), rtol) is not given
