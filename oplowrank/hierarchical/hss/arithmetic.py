"""Sums of HSS matrices on one tree, and diagonal and low-rank matrices in that form.

All of it is in double precision, and exact up to rounding.
"""

import numpy as np

from oplowrank.hierarchical.hss.form import Form, Level
from oplowrank.hierarchical.hss.truncation import orthonormalize, truncate
from oplowrank.hierarchical.trees.batches import batched, blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Array, DType, ct, double, eps, frobenius, hermitian_part
from oplowrank.numerics.memory import require_memory

_COPIES = 40  # peak memory of adding a low-rank term, over the size of one of its factors

# Bounds on rounding, in units of eps.
_NEW_BASES = 4  # what orthonormalizing the bases of a level adds
_FROM_FACTORS = 8  # what putting a product of two factors into HSS form adds
_NEGLIGIBLE = 16  # an asymmetry or a singular value up to this size is put down to rounding


def _largest(blocks: Stack) -> float:
    """The largest Frobenius norm of a block."""
    scale = frobenius(blocks.data) or 1.0
    norms = blockwise(lambda B: np.linalg.norm(B / scale, axis=(1, 2), keepdims=True), blocks)
    return scale * float(norms.data.max())


def _couplings(form: Form) -> list[float]:
    return [max(_largest(level.B12), _largest(level.B21)) for level in form.levels]


def rounding(form: Form, dtype: DType, *, rebased: bool) -> float:
    """A bound on what rounding adds when `form` is scaled or summed, and kept as `dtype`.

    The blocks of one level touch disjoint rows and columns, so only the largest counts. New bases
    add to the error of every level above them.
    """
    unit = eps(dtype) + (_NEW_BASES * eps(double(dtype)) if rebased else 0)
    norms = [_largest(form.D), *_couplings(form)]
    return unit * sum(norm * (1 + height * rebased) for height, norm in enumerate(norms))


def from_diagonal(tree: Tree, d: Array) -> Form:
    rows = tree.rows()
    D = Stack(np.zeros(rows @ rows, double(d.dtype)), rows, rows)
    D.data[D.diagonal_places()] = tree.to_tree(d)
    return Form(D, [])  # no levels stand for levels of rank 0, in a sum


def from_factors(
    tree: Tree, left: Array, right: Array, hermitian: bool
) -> tuple[Form, bool, float]:
    """The form of left @ right, whether it is Hermitian, and a bound on the rounding.

    It is Hermitian if it is declared so, or if rounding explains the difference.
    """
    given = np.result_type(left, right)
    dtype = double(given)
    require_memory(_COPIES * left.size * dtype.itemsize, f"adding a term of rank {len(right)}")
    left, right = left.astype(dtype), right.astype(dtype)
    terms = sum(frobenius(u) * frobenius(v) for u, v in zip(left.T, right, strict=True))
    error = _FROM_FACTORS * eps(dtype) * terms

    Q, R = np.linalg.qr(left)
    right = R @ right
    core = hermitian_part(right @ Q)
    asymmetry = frobenius(right - core @ ct(Q))
    if hermitian := hermitian or asymmetry <= _NEGLIGIBLE * eps(given) * frobenius(right):
        error += asymmetry
        factors = [tree.split(Q)]
    else:
        core, factors = np.eye(len(right)), [tree.split(Q), tree.split(ct(right))]

    def block(X: Array, Y: Array) -> Array:
        return np.asarray(X @ core @ ct(Y))

    D, levels = blockwise(block, factors[0], factors[-1]), []
    for _ in range(tree.depth):
        bases, rests = zip(*(batched(np.linalg.qr, X) for X in factors), strict=True)
        B = [
            blockwise(block, X.siblings()[0], Y.siblings()[1])
            for X, Y in zip(rests, rests[::-1], strict=True)
        ]
        levels.append(Level(bases[0], bases[-1], B[0], B[-1]))
        factors = [X.to_parents() for X in rests]
    return Form(blockwise(hermitian_part, D) if hermitian else D, levels), hermitian, error


def _block_diagonal(X: Array, Y: Array) -> Array:
    (count, a, b), (_, c, d) = X.shape, Y.shape
    Z = np.zeros((count, a + c, b + d), np.result_type(X, Y))
    Z[:, :a, :b], Z[:, a:, b:] = X, Y
    return Z


def _side_by_side(a: Form, b: Form, height: int, side: int) -> Stack:
    """The U (side 0) or the V (side 1) of a sum."""
    if not height:
        return blockwise(lambda *U: np.block(list(U)), a.levels[0][side], b.levels[0][side])
    parts = (
        form.levels[height][side].to_children(form.levels[height - 1][side].cols) for form in (a, b)
    )
    return blockwise(_block_diagonal, *parts).to_parents()


def add(a: Form, b: Form, dtype: DType) -> tuple[Form, float]:
    """a + b, and a bound on the rounding once it is kept as `dtype`."""
    D = a.D.holding(a.D.data + b.D.data)
    if not b.levels:
        return Form(D, a.levels), sum(rounding(term, dtype, rebased=False) for term in (a, b))
    levels = []
    for height, (x, y) in enumerate(zip(a.levels, b.levels, strict=True)):
        U, B12 = _side_by_side(a, b, height, 0), blockwise(_block_diagonal, x.B12, y.B12)
        V = U if x.V is x.U and y.V is y.U else _side_by_side(a, b, height, 1)
        shared = x.B21 is x.B12 and y.B21 is y.B12
        levels.append(Level(U, V, B12, B12 if shared else blockwise(_block_diagonal, x.B21, y.B21)))
    return _condense(Form(D, levels), [a, b], dtype)


def symmetrize(form: Form, dtype: DType) -> tuple[Form, float]:
    """The Hermitian part, with the basis [U V], and a bound on the rounding."""

    def crosswise(B12: Array, B21: Array) -> Array:
        return np.roll(_block_diagonal(B12, B21) / 2, B21.shape[2], axis=2)

    mirror, levels = Form(form.D, [level.adjoint() for level in form.levels]), []
    for height, level in enumerate(form.levels):
        U, B = _side_by_side(form, mirror, height, 0), blockwise(crosswise, level.B12, level.B21)
        levels.append(Level(U, U, B, B))
    return _condense(Form(blockwise(hermitian_part, form.D), levels), [form], dtype)


def _condense(total: Form, terms: list[Form], dtype: DType) -> tuple[Form, float]:
    """Drop what the bases of the terms have in common, or ranks would grow with every sum."""
    largest = max((norm for term in terms for norm in _couplings(term)), default=0.0)
    floor = max(eps(dtype) / 2, _NEGLIGIBLE * eps(double(dtype))) * largest
    levels, change = truncate(orthonormalize(total.levels), 0.0, int(total.D.rows.sum()), floor)
    error = change + sum(rounding(term, dtype, rebased=True) for term in terms)
    return Form(total.D, levels), error
