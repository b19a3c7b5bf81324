"""The two ways to build an H² matrix, as the shared attempts take them."""

from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building import from_entries, from_products
from oplowrank.hierarchical.building.sample_budget import SampleBudget
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.hierarchical.building.thresholds import RankRule, Schedule
from oplowrank.hierarchical.h2.adaptive import AdaptivePolicy, MatrixWasRead, samples_needed
from oplowrank.hierarchical.h2.assembly import assemble
from oplowrank.hierarchical.h2.far_field import FarField
from oplowrank.hierarchical.h2.matrix import H2
from oplowrank.hierarchical.h2.nullification import nullification
from oplowrank.hierarchical.h2.skeletons import skeletonize
from oplowrank.hierarchical.trees.admissibility import neighbourhoods
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Array, hermitian_part
from oplowrank.numerics.grouped import grouped

# The error comes to about twice the threshold at the top. Without a check it needs a margin.
_CHECKED = Schedule(growth=1.55, at_leaves=0.05, at_top=0.3)
_UNCHECKED = Schedule(growth=1.55, at_leaves=0.02, at_top=0.15)

# The default budget, in samples a side: so many entries of them, within two limits.
_ENTRIES, _FEWEST, _MOST = 2**28, 1536, 4096
_MORE_SAMPLES = 1.1  # for each further attempt
_COPIES = 3.5  # peak memory, over the size of the samples Y

# The share of the tolerance for the skeletons. Each level amplifies the errors of those below, so
# it falls by a factor for each level beyond some depth.
_SHARE, _PER_LEVEL, _DEEP = 0.25, 0.8, 10

_NO_STRUCTURE = (
    "the blocks between distant points do not have low rank: check that points[i] is the place of "
    "row i"
)


def by_products(
    A: LinearOperator, tree: Tree, points: Array, certify: bool
) -> from_products.Method[H2]:
    levels = neighbourhoods(tree, points)

    def build(sampler: Sampler, budget: SampleBudget, rule: RankRule) -> tuple[H2, bool]:
        policy = AdaptivePolicy(levels, sampler, budget, rule, A.dtype)
        blas = grouped(tree.n * sampler.width)
        try:
            telescoping = nullification(levels, tree.rows(), policy, blas)
            form = assemble(telescoping, levels, sampler.scale, blas)
        except MatrixWasRead:
            copy = (
                Matrix(hermitian_part(budget.source.stored()), hermitian=True)
                if A.hermitian
                else budget.source
            )
            share = _SHARE * sampler.scale * (rule.tolerance or 0)
            form, _ = skeletonize(copy, tree, levels, FarField(tree, points, None), share, tree.n)
        return H2(tree, form, hermitian=A.hermitian, dtype=A.dtype), policy.short_of_samples

    depth = max((h + 1 for h, level in enumerate(levels) if len(level.far.i)), default=1)
    first = samples_needed(levels[0], tree.rows())
    return from_products.Method(
        "h2",
        build,
        RankRule(_CHECKED if certify else _UNCHECKED, depth, cap=tree.n, tolerance=0.0),
        least_samples=samples_needed(levels[0], tree.rows(), least=True),
        first_samples=first,
        most_samples=max(min(max(_ENTRIES // tree.n, _FEWEST), _MOST), 2 * first),
        more_samples=_MORE_SAMPLES,
        copies=_COPIES,
        no_structure=_NO_STRUCTURE,
    )


def by_entries(A: LinearOperator, tree: Tree, points: Array) -> from_entries.Method[H2]:
    levels = neighbourhoods(tree, points)

    def build(effort: int | None, tolerance: float, cap: int) -> tuple[H2, float]:
        form, dropped = skeletonize(A, tree, levels, FarField(tree, points, effort), tolerance, cap)
        return H2(tree, form, hermitian=A.hermitian, dtype=A.dtype), dropped

    share = _SHARE * _PER_LEVEL ** max(tree.depth - _DEEP, 0)
    return from_entries.Method("h2", build, points, share, _NO_STRUCTURE)
