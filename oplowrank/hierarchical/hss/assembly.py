"""From the telescoping form A = U Â Vᴴ + D to the blocks that an HSS matrix stores.

From the root down, the diagonal blocks of Â are added to those of the level below. Above the leaves
that leaves only the couplings between siblings to store, which are a quarter of a block each.
"""

from functools import partial

from oplowrank.hierarchical.hss.form import Form, Level
from oplowrank.hierarchical.hss.levitt_martinsson import TelescopingLevel
from oplowrank.hierarchical.trees.batches import batched, blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array, ct


def assemble(
    telescoping: list[TelescopingLevel], root: Array, scale: float, hermitian: bool
) -> Form:
    """The form of the matrix times `scale`. It empties the list as it goes, to free its memory."""

    def quarters(D: Array, k: int) -> list[Array]:
        """The diagonal blocks of the two children, and then their couplings."""
        couplings = [D[:, :k, k:]] if hermitian else [D[:, :k, k:], ct(D[:, k:, :k])]
        return [D[:, :k, :k], D[:, k:, k:], *(scale * B for B in couplings)]

    def diagonal(factor: float, U: Array, V: Array, G: Array, X: Array, above: Array) -> Array:
        """D + U `above` Vᴴ, times `factor`, where D = (I - UUᴴ) X + U G."""
        D: Array = U @ (G - ct(U) @ X + above @ ct(V))
        D += X
        D *= factor / 2 if hermitian else factor
        return D + ct(D) if hermitian else D

    levels: list[Level] = []
    D = Stack.of([root if telescoping else scale * root])
    while telescoping:
        U, V, G, _, X = telescoping.pop()
        factor = 1.0 if telescoping else scale  # only the leaves' blocks are stored
        left, right, *B = batched(quarters, D, U.cols[0::2])
        D = blockwise(partial(diagonal, factor), U, V, G, X, Stack.interleave(left, right))
        levels.insert(0, Level(U, V, B[0], B[-1]))
    return Form(D, levels)
