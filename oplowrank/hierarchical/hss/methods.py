"""The two ways to build an HSS matrix, as the shared attempts take them."""

from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building import drafts, from_entries, from_products
from oplowrank.hierarchical.building.sample_budget import SampleBudget
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.hierarchical.building.thresholds import RankRule
from oplowrank.hierarchical.goal import Goal
from oplowrank.hierarchical.hss.adaptive import AdaptivePolicy
from oplowrank.hierarchical.hss.assembly import assemble
from oplowrank.hierarchical.hss.form import Form
from oplowrank.hierarchical.hss.levitt_martinsson import levitt_martinsson
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ranks import SAMPLES_PER_RANK, SCHEDULE, first_guess, oversampling
from oplowrank.hierarchical.hss.skeletons import skeletonize
from oplowrank.hierarchical.hss.truncation import orthonormalize, trim, truncate
from oplowrank.hierarchical.trees.neighbours import Surroundings
from oplowrank.hierarchical.trees.ordering import as_points
from oplowrank.hierarchical.trees.tree import Tree

# The default budget, in samples a side: so many entries of them, within two limits. With a rank it
# allows for the rows of a node, twice the rank, and as many samples again.
_ENTRIES, _FEWEST, _MOST = 2**26, 512, 2048
_PER_RANK, _BEYOND_RANK = 4, 64
_MORE_SAMPLES = 1.4  # for each further attempt
_COPIES = 5  # peak memory, over the size of the samples Y

_SHARE = 0.1  # of the tolerance, for the skeletons and again for truncating them
_SPARE_ROWS, _SPARE_SHARE = 10, 4  # a skeleton needs so many rows, and a quarter, beyond the rank


def by_products(
    A: LinearOperator, tree: Tree, goal: Goal, drafted: bool
) -> from_products.Method[HSS]:
    def build(sampler: Sampler, budget: SampleBudget, rule: RankRule) -> tuple[HSS, bool]:
        policy = AdaptivePolicy(sampler, budget, rule)
        D, levels = assemble(*levitt_martinsson(tree.depth, policy), sampler.scale, A.hermitian)
        form = Form(D, trim(levels, policy.stored_ranks, policy.la))
        return HSS(tree, form, hermitian=A.hermitian, dtype=A.dtype), policy.short_of_samples

    m, rule = tree.leaf_rows, RankRule(SCHEDULE, tree.depth, goal.cap, None if goal.fixed else 0.0)
    most = max(min(max(_ENTRIES // tree.n, _FEWEST), _MOST), 2 * m)
    first = m + first_guess(rule, m)
    if drafted:  # enough for every level of the first draft
        first = max(m + drafts.RANKS[0], SAMPLES_PER_RANK * drafts.RANKS[0])
    return from_products.Method(
        "hss",
        build,
        rule,
        least_samples=m + oversampling(m),
        first_samples=first + oversampling(m),
        most_samples=max(most, _PER_RANK * goal.cap + _BEYOND_RANK) if goal.capped else most,
        more_samples=_MORE_SAMPLES,
        copies=_COPIES,
        no_structure=(
            "the operator has no HSS structure in this ordering: pass points=, or reorder it as "
            "A[p, p] so that rows that interact strongly are close in index. For points in a plane "
            "or on a surface, use olr.h2"
        ),
    )


def by_entries(A: LinearOperator, tree: Tree, goal: Goal) -> from_entries.Method[HSS]:
    """The tree has to have its points."""
    assert tree.points is not None
    points = as_points(tree.points, tree.n)

    def build(effort: int | None, tolerance: float, cap: int) -> tuple[HSS, float]:
        around = Surroundings(tree, points, effort)
        rows = cap + (_SPARE_ROWS + cap // _SPARE_SHARE if goal.capped else 0)
        (D, levels), dropped = skeletonize(A, around, 0.0 if goal.fixed else tolerance, rows)
        levels, change = truncate(
            orthonormalize(levels), None if goal.fixed else max(tolerance, dropped), cap
        )
        return HSS(tree, Form(D, levels), hermitian=A.hermitian, dtype=A.dtype), dropped + change

    no_structure = "the operator has no HSS structure in the ordering that these points give"
    return from_entries.Method("hss", build, points, _SHARE, no_structure)
