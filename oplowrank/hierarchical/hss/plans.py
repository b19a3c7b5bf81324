"""Which tree a compression uses, and whether it builds from products or from entries."""

from typing import NamedTuple

import scipy.sparse as sp
from numpy.typing import ArrayLike

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.points import checked_points, points_of
from oplowrank.hierarchical.goal import Goal
from oplowrank.hierarchical.trees import ordering
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Array

_CLEARLY = 0.8  # a ratio between the couplings of two trees that is beyond the noise of the sample


class Plan(NamedTuple):
    tree: Tree
    from_entries: bool = False


def choose_plans(
    A: LinearOperator, tree: Tree, points: ArrayLike | None, method: str, goal: Goal, certify: bool
) -> tuple[Plan, Plan | None]:
    """The plan to try, and perhaps one for when it fails. `tree` is in the order given."""
    if method not in ("auto", "products", "entries"):
        raise ValueError(f"method must be 'auto', 'products' or 'entries', not {method!r}")
    places = points_of(A) if points is None else points
    if method == "entries" and (places is None or not A.has_entries):
        raise ValueError("method='entries' needs points=, and an operator that offers entries")
    if places is None:
        stored = A.stored()
        return Plan(ordering.by_graph(tree, stored) if sp.issparse(stored) else tree), None

    ordered = tree_of_points(tree, checked_points(places, tree.n).copy())
    if method == "entries":
        return Plan(ordered, from_entries=True), None
    from_entries = method == "auto" and A.has_entries and A.cheap_blocks and not A.out_of_core
    if points is not None:
        return Plan(ordered, from_entries), None

    # The operator's own points may be mere labels. So they are compared with the order given, and
    # a build from entries relies on them only if a check will follow.
    better = better_tree(A, tree, ordered, goal.rtol)
    if better is tree:
        return Plan(tree), None
    plan = Plan(ordered, from_entries and certify and not goal.fixed)
    differs = plan.from_entries or not ordered.matches(tree)
    return plan, Plan(tree) if better is None and differs else None


def tree_of_points(tree: Tree, points: Array) -> Tree:
    return ordering.by_points(tree, ordering.as_points(points, tree.n))._replace(points=points)


def better_tree(A: LinearOperator, first: Tree, second: Tree, rtol: float) -> Tree | None:
    """The tree in which A has clearly the lower ranks, or None if its entries do not tell."""
    if not A.has_entries or A.out_of_core or not first.depth or first.matches(second):
        return None
    a, b = ordering.coupling(A, [first, second], rtol)
    return first if a < _CLEARLY * b else second if b < _CLEARLY * a else None
