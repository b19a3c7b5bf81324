"""H² from products: the algorithm of Levitt and Martinsson, with near nodes set aside.

From the samples Y = AΩ and Z = AᴴΨ it finds a unitary P = [U U'] for the rows of each node, and
Q = [V V'] for its columns, such that U' and V' touch only near nodes. Between nodes i and j,

    Pᵢᴴ Aᵢⱼ Qⱼ = [ Âᵢⱼ    Gᵢⱼ ]
                 [ Hⱼᵢᴴ   Eᵢⱼ ]

where G, H and E are zero unless the two are near, and Â has the same form one level up. With N the
rows of the nodes that are near node i:

1. X = Yᵢ Ω_N⁺ estimates the near blocks, and Yᵢ - X Ω_N samples the far ones alone, which gives Pᵢ.
   In the same way W = Zᵢ Ψ_N⁺ estimates the near blocks of Aᴴ, and gives Qᵢ.
2. The far blocks spoil X only in the range of U. So U'ᴴ X gives H and E, and V'ᴴ W gives G and E.
3. (VᴴΩ, UᴴY - G V'ᴴΩ) is a sample of Â, and (UᴴΨ, VᴴZ - H U'ᴴΨ) is one of its adjoint.

The HSS algorithm is the case in which each node is near only itself. Yesypenko and Martinsson
(2023, arXiv:2311.01451) take step 1 on the way to a factorization, one node after another. Here all
nodes of a level are independent. For a Hermitian A, Ψ is Ω, and Z, W, Q and H are Y, X, P and G.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from oplowrank.hierarchical.h2.fitting import FitOptions, Near, fit_level
from oplowrank.hierarchical.trees.admissibility import Neighbourhood
from oplowrank.hierarchical.trees.block_sparse import BlockSparse
from oplowrank.hierarchical.trees.stacks import of_parents
from oplowrank.numerics.dense import Array
from oplowrank.numerics.grouped import Grouped, Views

# The columns of the samples that are reduced together, or the entries if that is more. Wider
# blocks would save time, but raise the peak of memory.
_COLUMNS, _ENTRIES = 160, 2**25


class Sample(NamedTuple):
    """Some columns of Ω and Y = AΩ, or of Ψ and Z = AᴴΨ."""

    test: Array
    image: Array


# The same columns for each side: of A and then of Aᴴ, or of A alone if it is Hermitian.
Batch = Sequence[Sample]


class TelescopingLevel(NamedTuple):
    ranks: Array
    rotations: list[Views]  # P for each node, and then Q unless A is Hermitian
    T: BlockSparse  # [0 G; Hᴴ E] for each near pair


class Policy(Protocol):
    """The number of samples and the ranks, level by level."""

    def new_samples(self) -> list[Batch]:
        """Samples of A that have not been handed out yet."""

    def options(self) -> FitOptions: ...

    def ranks(self, spectra: Array, rows: Array) -> Array: ...


def nullification(
    neighbourhoods: list[Neighbourhood], rows: Array, policy: Policy, blas: Grouped
) -> list[TelescopingLevel]:
    """The levels of the telescoping form, from leaves of so many `rows` up to the root."""
    levels: list[TelescopingLevel] = []
    samples = policy.new_samples()
    for neighbourhood in neighbourhoods:
        level = compress_level(samples, neighbourhood, rows, policy, blas)
        samples = lift([level], samples + lift(levels, policy.new_samples(), blas), blas)
        levels.append(level)
        rows = of_parents(level.ranks)
    return levels


def compress_level(
    samples: list[Batch], neighbourhood: Neighbourhood, rows: Array, policy: Policy, blas: Grouped
) -> TelescopingLevel:
    """Steps 1 and 2, for all nodes of a level."""
    near, fits = Near(neighbourhood, rows), []
    for side in zip(*samples, strict=True):
        tests, images = ([Views.cut(X, rows) for X in parts] for parts in zip(*side, strict=True))
        fits.append(fit_level(tests, images, near, policy.options(), blas))
    (PX, P, _), (QW, Q, _) = fits[0], fits[-1]
    k = policy.ranks(np.maximum(fits[0].spectra, fits[-1].spectra), rows)  # U and V get the same

    T = BlockSparse.zeros(rows, rows, *neighbourhood.near, P.data.dtype, hermitian=len(fits) == 1)
    i, j, blocks = T.i, T.j, T.views()
    blas.multiply(PX[near.find(i, j)].below(k[i]), Q[j], blocks.below(k[i]))  # Hᴴ and E
    blas.multiply(P[i].H, QW[near.find(j, i)].below(k[j]).H, blocks.right(k[j]), add=1)  # G and E
    E = blocks.below(k[i]).right(k[j])
    blas.assign(E, E, 1 / 2)
    return TelescopingLevel(k, [fit.P for fit in fits], T)


def lift(levels: list[TelescopingLevel], samples: list[Batch], blas: Grouped) -> list[Batch]:
    """Step 3 for some levels in turn."""
    for level in levels if samples else ():
        sides = enumerate(zip(*samples, strict=True))
        samples = [[reduce(parts, level, side == 1, blas) for side, parts in sides]]
    return samples


def reduce(
    parts: Sequence[Sample], level: TelescopingLevel, adjoint: bool, blas: Grouped
) -> Sample:
    """Step 3, in the letters of the side of A. It also puts the parts side by side."""
    k, rotations, T = level
    P, Q = rotations[-adjoint], rotations[adjoint - 1]
    terms = _upper_right(T, k, adjoint)
    widths = [part.test.shape[1] for part in parts]
    reduced = Sample(*np.empty((2, k.sum(), sum(widths)), P.data.dtype))
    passes = math.ceil(max(widths) / max(_COLUMNS, _ENTRIES // max(T.rows.sum(), 1)))
    step = math.ceil(max(widths) / passes)
    local = Views.empty(T.rows - k, np.full_like(k, step), P.data.dtype)  # V'ᴴΩ
    done = 0
    for part in parts:
        for start in range(0, part.test.shape[1], step):
            width = np.full_like(k, min(step, part.test.shape[1] - start))
            Omega, Y = (Views.cut(X, T.rows).right(start).left(width) for X in part)
            test, image = (Views.cut(X, k).right(done + start).left(width) for X in reduced)
            blas.multiply(Q.left(k).H, Omega, test)
            blas.multiply(Q.right(k).H, Omega, local.left(width))
            blas.multiply(P.left(k).H, Y, image)
            for i, j, G in terms:
                blas.multiply(G, local.left(width)[j], image[i], add=-1)
        done += part.test.shape[1]
    return reduced


def _upper_right(T: BlockSparse, k: Array, adjoint: bool) -> list[tuple[Array, Array, Views]]:
    """i, j and Gᵢⱼ by rising i, or else Hᵢⱼ. A Hermitian T has half of them as mirror images."""
    terms, blocks = [], T.views()
    if not adjoint:
        p = np.lexsort([T.j, T.i])
        terms.append((T.i[p], T.j[p], blocks.above(k[T.i]).right(k[T.j])[p]))
    if adjoint or T.hermitian:
        p = np.lexsort([T.i, T.j])
        p = p[T.i[p] != T.j[p]] if T.hermitian else p
        terms.append((T.j[p], T.i[p], blocks.below(k[T.i]).left(k[T.j])[p].H))
    return terms
