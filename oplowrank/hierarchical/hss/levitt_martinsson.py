"""HSS from products, by the algorithm of Levitt and Martinsson (2022, arXiv:2205.02990).

From the samples Y = AΩ and Z = AᴴΨ it finds the telescoping form A = U Â Vᴴ + D, where U, V and D
are block diagonal, and Â has the same form one level up. On the rows of each node:

1. X = Y Ω⁺ estimates the diagonal block, and Y - XΩ samples the rest of the block row alone, which
   gives U. In the same way W = Z Ψ⁺ estimates the adjoint of that block, and Z - WΨ gives V.
2. D = (I - UUᴴ) X + UUᴴ Wᴴ (I - VVᴴ). Only G = UᴴD and H = VᴴDᴴ are needed before the assembly.
3. (VᴴΩ, Uᴴ(Y - DΩ)) is a sample of Â, and (UᴴΨ, Vᴴ(Z - DᴴΨ)) is one of its adjoint.

The paper multiplies Y by a basis of the null space of Ω. Y - XΩ is Y times the projector on that
space, which serves as well. The paper also fixes the rank and the number of samples in advance,
where here a `Policy` chooses them level by level.

A node has m rows, s samples and rank k. For a Hermitian A, Ψ is Ω, so Z, W, V and H are Y, X, U
and G, and are not computed again.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from oplowrank.hierarchical.building.sampling import Batch, Sample
from oplowrank.hierarchical.building.sketching import require_independent, variance
from oplowrank.hierarchical.trees.batches import batched
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.small import Factorizations


class TelescopingLevel(NamedTuple):
    U: Stack  # m x k
    V: Stack  # m x k
    G: Stack  # k x m
    H: Stack  # k x m
    X: Stack  # m x m


class FitOptions(NamedTuple):
    """For step 1."""

    width: int  # the columns of U to find, of which the rank is then chosen
    refine: bool  # whether X gets a step of iterative refinement
    perturbation: float  # singular values below this size give no direction to a basis
    may_be_dependent: bool  # whether Ω may lack full row rank, as no Gaussian matrix does
    la: Factorizations = Factorizations()


class Policy(Protocol):
    """What the paper leaves to its user."""

    def new_samples(self) -> list[Batch]:
        """Samples of A that have not been handed out yet."""

    def may_suffice(self, samples: list[Batch]) -> bool:
        """Whether it is worth trying the level with these samples."""

    def options(self) -> FitOptions: ...

    def ranks(self, spectra: list[Array], rows: Array) -> Array | None:
        """The rank of each node of a level, or None if the level has to be tried again."""


def levitt_martinsson(depth: int, policy: Policy) -> tuple[list[TelescopingLevel], Array]:
    """The levels of the telescoping form from the leaves up, and the dense block at the root."""
    levels: list[TelescopingLevel] = []
    samples: list[Batch] = []
    while len(levels) < depth:
        samples += _lift_through(levels, policy.new_samples())
        if policy.may_suffice(samples) and (level := compress_level(samples, policy)):
            levels.append(level)
            samples = [lift(level, samples)]

    samples += _lift_through(levels, policy.new_samples())
    fits = fit_sides(samples, policy.options())
    X, W = fits[0].block.matrix(0), fits[-1].block.matrix(0)
    return levels, X / 2 + ct(W) / 2


def compress_level(samples: list[Batch], policy: Policy) -> TelescopingLevel | None:
    """Steps 1 and 2, for all nodes of a level. None if the policy finds no ranks yet."""
    fits = fit_sides(samples, policy.options())
    (X, U, _), (W, V, _) = fits[0], fits[-1]
    k = policy.ranks([side.spectra.tall() for side in fits], X.rows)
    if k is None:
        return None
    U, G = batched(project, U, V, W, k)
    V, H = (U, G) if W is X else batched(project, V, U, X, k)
    return TelescopingLevel(U, V, G, H, X)


# The steps, written for the side of A. Each array holds a batch of nodes along its first axis.


def fit(Omega: Array, Y: Array, options: FitOptions) -> tuple[Array, Array, Array]:
    """Step 1: X, the leading columns of U, and about the singular values that go with them."""
    (nodes, m, s), la = Omega.shape, options.la
    if options.may_be_dependent:
        require_independent(Omega)

    # A wide Gaussian is well conditioned. The normal equations lose two or three digits, and one
    # refinement brings them back.
    adjoint = np.ascontiguousarray(ct(Omega))  # for BLAS's quickest small kernels
    inverse = la.definite_inverse(Omega @ adjoint)
    X = Y @ adjoint @ inverse
    Y = np.subtract(Y, fitted := X @ Omega, out=fitted)
    if options.refine:
        correction = Y @ adjoint @ inverse
        X += correction
        Y -= correction @ Omega

    # The columns of Y are random, so QR needs no pivoting to reveal the rank. One step of subspace
    # iteration then comes close to the SVD, at a fraction of its cost.
    # Beyond a node's own rank, the columns of U would come from rounding errors, and the ranks
    # above would change with the operator's units. A small, fixed perturbation decides instead.
    delta, columns = options.perturbation, min(m, options.width)
    U, _ = la.qr(Y[:, :, :columns] + delta * _fixed_gaussian(m, columns), columns)
    U, _ = la.qr(Y @ (ct(Y) @ U) + s * delta**2 * U, columns)

    rows, squares = (ct(U) @ Y).view(np.float64), np.zeros((nodes, 1, options.width))
    squares[:, 0, :m] = np.einsum("nij,nij->ni", rows, rows)
    return X, U, np.sqrt(squares / (variance(Y.dtype) * max(s - m, 1)))


@lru_cache(maxsize=8)
def _fixed_gaussian(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


def project(U: Array, V: Array, W: Array, k: int) -> tuple[Array, Array]:
    """Step 2: U cut to rank k, and G = UᴴD = Uᴴ Wᴴ (I - VVᴴ)."""
    U, V = U[:, :, :k], V[:, :, :k]
    G = ct(U) @ ct(W)
    return U, G - G @ V @ ct(V)


def lift(level: TelescopingLevel, samples: list[Batch]) -> Batch:
    """Step 3: the samples of Â, in which each pair of siblings is one node."""

    def reduce(U: Array, V: Array, G: Array, *parts: Array) -> tuple[Array, Array]:
        Omega, Y = _join(parts)
        return ct(V) @ Omega, ct(U) @ Y - G @ Omega

    def side(blocks: tuple[Stack, Stack, Stack], *parts: Sample) -> Sample:
        Omega, Y = batched(reduce, *blocks, *chain(*parts))
        return Sample(Omega.to_parents(), Y.to_parents())

    U, V, G, H, _ = level
    return tuple(map(side, [(U, V, G), (V, U, H)], *samples))


# Samples that come in several batches


class Fit(NamedTuple):
    block: Stack  # X or W
    basis: Stack  # U or V, before it is cut to rank
    spectra: Stack  # one row for each node


def fit_sides(samples: list[Batch], options: FitOptions) -> list[Fit]:
    """Step 1 for A and then, unless it is Hermitian, for Aᴴ."""

    def task(*parts: Array) -> tuple[Array, Array, Array]:
        return fit(*_join(parts), options)

    sides = zip(*samples, strict=True)
    return [Fit(*batched(task, *chain(*side), heavy=True)) for side in sides]


def _lift_through(levels: list[TelescopingLevel], samples: list[Batch]) -> list[Batch]:
    """New samples of A, as samples of what is left after the finished levels."""
    for level in levels if samples else ():
        samples = [lift(level, samples)]
    return samples


def _join(parts: Sequence[Array]) -> tuple[Array, Array]:
    """Ω and Y, from the parts Ω₁, Y₁, Ω₂, Y₂, ... of their columns."""
    if len(parts) == 2:
        return parts[0], parts[1]
    return np.concatenate(parts[0::2], axis=2), np.concatenate(parts[1::2], axis=2)
