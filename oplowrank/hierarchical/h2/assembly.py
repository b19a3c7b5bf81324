"""From the telescoping form to the usual one, which has near blocks only between leaves."""

import numpy as np

from oplowrank.hierarchical.h2.form import Form, Level
from oplowrank.hierarchical.h2.nullification import TelescopingLevel
from oplowrank.hierarchical.trees.admissibility import Neighbourhood
from oplowrank.hierarchical.trees.block_sparse import BlockSparse
from oplowrank.numerics.dense import Array, hermitian_part
from oplowrank.numerics.grouped import Grouped, Views


def assemble(
    levels: list[TelescopingLevel], neighbourhoods: list[Neighbourhood], scale: float, blas: Grouped
) -> Form:
    """The form of `scale` times the matrix. It uses up the levels, from the root down."""
    D = _near_blocks(levels.pop(), None, blas)
    done: list[Level] = []
    while levels:
        level, far = levels.pop(), neighbourhoods[len(levels)].far
        k, dtype, nodes = level.ranks, D.blocks.data.dtype, np.arange(len(level.ranks))
        B = BlockSparse.zeros(k, k, *far, dtype, D.hermitian)
        blas.assign(_quarters(D, k, B.i, B.j), B.views(), scale)
        bases = [BlockSparse.zeros(level.T.rows, k, nodes, nodes, dtype) for _ in level.rotations]
        for P, U in zip(level.rotations, bases, strict=True):
            blas.assign(P.left(k)[U.i], U.views())
        done.insert(0, Level(bases[0], bases[-1], B))
        D = _near_blocks(level, D, blas)
    D.blocks.data *= scale
    for i in range(len(D.rows)) if D.hermitian else ():
        D[i, i][...] = hermitian_part(D[i, i])
    return Form(D, done)


def _near_blocks(level: TelescopingLevel, above: BlockSparse | None, blas: Grouped) -> BlockSparse:
    """Pᵢ [Âᵢⱼ Gᵢⱼ; Hⱼᵢᴴ Eᵢⱼ] Qⱼᴴ in place of T, given the near blocks `above`, which make up Â."""
    k, rotations, T = level
    for i, j, blocks in T.in_parts():
        if above is not None:
            blas.assign(_quarters(above, k, i, j), blocks.above(k[i]).left(k[j]))
        blas.multiply(blas.product(rotations[0][i], blocks), rotations[-1][j].H, blocks)
    return T


def _quarters(above: BlockSparse, k: Array, i: Array, j: Array) -> Views:
    """The parts of their parents' blocks that lie between pairs of nodes, of the ranks k."""
    blocks = above.views()[above.find(i // 2, j // 2)]
    return blocks.below(i % 2 * k[i - 1]).above(k[i]).right(j % 2 * k[j - 1]).left(k[j])
