"""What each kind of result is in a file: the arrays that docs/format.md lists.

The names here are those of the file, and stay as they are when the classes change. A reader may
assume nothing, since every array comes from outside.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from oplowrank.core.algebra.blocks import Diagonal
from oplowrank.core.algebra.expressions import Product
from oplowrank.hierarchical.hss import cholesky, ulv
from oplowrank.hierarchical.hss.form import Form, Level
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.io.record import Arrays, Record, require, stack_arrays
from oplowrank.lowrank import results
from oplowrank.numerics.dense import Array, DType
from oplowrank.preconditioners._hss import HSSPreconditioner
from oplowrank.preconditioners._jacobi import Jacobi
from oplowrank.preconditioners._nystrom import Nystrom
from oplowrank.preconditioners._scaling import Scaling


class Common(NamedTuple):
    """What every file says of its operator."""

    m: int
    n: int
    dtype: DType
    hermitian: bool

    @property
    def real(self) -> DType:
        return np.finfo(self.dtype).dtype


class Layout(NamedTuple):
    type: type
    write: Callable[[Any], Arrays]
    read: Callable[[Record, Common], Any]


def _attributes(*names: str) -> Callable[[Any], Arrays]:
    return lambda F: {name: getattr(F, name) for name in names}


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": X for name, X in arrays.items()}


def _stacks(prefix: str, **stacks: Any) -> Arrays:
    pairs = (stack_arrays(f"{prefix}.{name}", stack).items() for name, stack in stacks.items())
    return {name: X for pair in pairs for name, X in pair}


# Low rank


def _pair(file: Record, c: Common, left: str, right: str) -> tuple[Array, Array]:
    X = file.floats(left, c.dtype, c.m, None)
    return X, file.floats(right, c.dtype, X.shape[1], c.n)


def _read_svd(file: Record, c: Common) -> results.SVD:
    U, Vh = _pair(file, c, "U", "Vh")
    return results.SVD(U, file.floats("s", c.real, len(Vh)), Vh)


def _eigenpairs(file: Record, c: Common, dtype: DType) -> tuple[Array, Array]:
    V = file.floats("eigenvectors", c.dtype, c.n, None)
    return file.floats("eigenvalues", dtype, V.shape[1]), V


def _read_qr(file: Record, c: Common) -> results.QR:
    return results.QR(*_pair(file, c, "Q", "R"), file.indices("perm", c.n, c.n))


def _read_lu(file: Record, c: Common) -> results.LU:
    orders = file.indices("row_perm", c.m, c.m), file.indices("col_perm", c.n, c.n)
    return results.LU(*_pair(file, c, "L", "U"), *orders)


def _read_id(file: Record, c: Common) -> results.Interpolative:
    if file.count("axis", 0, 1):
        skeleton, P = _pair(file, c, "skeleton", "coefficients")
        return results.Interpolative(file.indices("indices", len(P), c.n), P, skeleton, axis=1)
    P, skeleton = _pair(file, c, "coefficients", "skeleton")
    return results.Interpolative(file.indices("indices", len(skeleton), c.m), P, skeleton, axis=0)


def _write_cur(F: results.CUR) -> Arrays:
    return _attributes("rows", "cols", "C", "R")(F) | {"U1": F._U1, "U2": F._U2}


def _read_cur(file: Record, c: Common) -> results.CUR:
    C, R = _pair(file, c, "C", "R")
    k = len(R)
    U1, U2 = _pair(file, c._replace(m=k, n=k), "U1", "U2")
    return results.CUR(file.indices("rows", k, c.m), file.indices("cols", k, c.n), C, R, U1, U2)


# HSS matrices and their factors


def _write_tree(tree: Tree) -> Arrays:
    return {"depth": tree.depth, "order": tree.indices()}


def _read_tree(file: Record, c: Common) -> Tree:
    order = file.indices("order", c.n, c.n)
    depth = file.count("depth", 0, (c.n - 1).bit_length())
    return Tree(c.n, depth, None if np.array_equal(order, np.arange(c.n)) else order)


def _of_parents(sizes: Array) -> Array:
    return np.asarray(sizes[0::2] + sizes[1::2])


def _write_hss(H: HSS) -> Arrays:
    D, levels = H._form
    arrays = _write_tree(H._tree) | stack_arrays("D", D)
    arrays |= {"block_dtype": D.data.dtype.name, "adjoint": H._flipped}
    arrays |= {"scale": complex(H._scale), "shift": complex(H._mu)}
    for i, (U, V, B12, B21) in enumerate(levels):
        own = ({} if V is U else {"V": V}) | ({} if B21 is B12 else {"B21": B21})
        arrays |= _stacks(f"level{i}", U=U, B12=B12, **own)
        arrays |= _prefixed(f"level{i}", {"has_V": "V" in own, "has_B21": "B21" in own})
    return arrays


def _read_hss(file: Record, c: Common) -> HSS:
    tree, dtype = _read_tree(file, c), file.dtype("block_dtype")
    rows, levels = tree.rows(), []
    D = file.stack("D", dtype, rows, rows)
    for level in (file.part(f"level{i}") for i in range(tree.depth)):
        U = level.stack("U", dtype, rows)
        V = level.stack("V", dtype, rows, U.cols) if level.flag("has_V") else U
        pairs = U.cols[0::2], U.cols[1::2]
        B12 = level.stack("B12", dtype, *pairs)
        B21 = level.stack("B21", dtype, *pairs) if level.flag("has_B21") else B12
        levels.append(Level(U, V, B12, B21))
        rows = _of_parents(U.cols)

    scale, mu = file.number("scale", "c"), file.number("shift", "c")
    real = not scale.imag and not mu.imag
    require(np.can_cast(dtype, c.dtype) and (real or c.dtype.kind == "c"), "its types disagree")
    H = HSS(tree, Form(D, levels), hermitian=c.hermitian, dtype=dtype)
    H = H._variant(scale, mu, c.dtype, c.hermitian)
    H._flipped = file.flag("adjoint")
    return H


def _write_root(W: cholesky.SquareRoot) -> Arrays:
    arrays = _write_tree(W._tree)
    for i, step in enumerate(W._steps):
        arrays |= _stacks(f"step{i}", Q=step.Q, C=step.C, L=step.L)
    return arrays


def _kept(step: Record, rows: Array, root: bool) -> Array:
    """The rows that each node passes on to its parent. L has one for each of the others."""
    kept = np.asarray(rows - step.integers("L.shapes", (len(rows), 2), 0, 2**31)[:, 0])
    require(kept.min() >= 0 and not (root and kept.any()), "a step eliminates the wrong rows")
    return kept


def _read_root(file: Record, c: Common) -> cholesky.SquareRoot:
    tree = _read_tree(file, c)
    m, steps = tree.rows(), []
    for i in range(tree.depth + 1):
        step = file.part(f"step{i}")
        k = _kept(step, m, root=i == tree.depth)
        L = step.stack("L", c.real, m - k, np.ones_like(m))
        require(np.all(L.data > 0), "a pivot is not positive")
        Q, C = step.stack("Q", c.dtype, m, m), step.stack("C", c.dtype, m - k, k)
        steps.append(cholesky.Step(Q, C, L))
        m = _of_parents(k)
    return cholesky.SquareRoot(tree, steps)


def _write_ulv(F: ulv.ULVInverse) -> Arrays:
    arrays = _write_tree(F._tree)
    for i, step in enumerate(F._steps):
        arrays |= _stacks(f"step{i}", Q=step.Q, L=step.L, C=step.C, Z=step.Z, P=step.P)
    for i, link in enumerate(F._links):
        arrays |= _stacks(f"step{i}", B12=link.B12, B21=link.B21, V=link.V)
    return arrays


def _read_ulv(file: Record, c: Common) -> ulv.ULVInverse:
    tree, dtype = _read_tree(file, c), c.dtype
    m, ranks, steps, links = tree.rows(), None, [], []
    for i in range(tree.depth + 1):
        step = file.part(f"step{i}")
        k = _kept(step, m, root=i == tree.depth)
        Q, P = (step.stack(name, dtype, m, m) for name in "QP")
        L, C = step.stack("L", dtype, m - k, m - k), step.stack("C", dtype, k, m - k)
        Z = step.stack("Z", dtype, m - k, ranks)
        require(L.data[L.diagonal_places()].all(), "a pivot is zero")
        steps.append(ulv.Step(Q, L, C, Z, P))
        if i < tree.depth:
            B12 = step.stack("B12", dtype, k[0::2], Z.cols[1::2])
            B21 = step.stack("B21", dtype, Z.cols[0::2], k[1::2])
            V = step.stack("V", dtype, _of_parents(Z.cols))
            links.append(ulv.Link(B12, B21, V))
            m, ranks = _of_parents(k), V.cols
    require(not steps[-1].Z.cols.any(), "the root has a basis")
    return ulv.ULVInverse(tree, steps, links, hermitian=c.hermitian)


# Preconditioners


def _write_hss_preconditioner(M: HSSPreconditioner) -> Arrays:
    kind = kind_of(M._factor)
    arrays = _prefixed("factor", {"kind": kind} | LAYOUTS[kind].write(M._factor))
    arrays |= {"regularization": float(M.regularization), "ranks": M.ranks}
    if M.scaling is None:
        return arrays | {"scalings": 0}
    left, right = (d.astype(float) for d in M.scaling)
    if M.scaling.right is M.scaling.left:
        return arrays | {"scalings": 1, "left": left}
    return arrays | {"scalings": 2, "left": left, "right": right}


def _read_hss_preconditioner(file: Record, c: Common) -> HSSPreconditioner:
    kind = file.text("factor.kind")
    require(kind in ("hss_cholesky", "hss_ulv"), f"its factor is of the kind {kind!r}")
    factor = LAYOUTS[kind].read(file.part("factor"), c)
    names = ("left", "right")[: file.count("scalings", 0, 2)]
    sides = [file.floats(name, np.dtype(float), c.n) for name in names]
    require(all(np.all(d > 0) for d in sides), "a scaling is not positive")
    ranks = file.integers("ranks", (max(file.count("factor.depth"), 1),), 0, 2**31)
    M = HSSPreconditioner.__new__(HSSPreconditioner)
    M._hold(factor, Scaling(sides[0], sides[-1]) if sides else None)
    M.regularization, M.ranks = file.number("regularization"), tuple(ranks.tolist())
    return M


def _write_nystrom(M: Nystrom) -> Arrays:
    values = M.eigenvalues.astype(float)
    return {"eigenvalues": values, "eigenvectors": M.eigenvectors, "mu": float(M.mu)}


def _read_nystrom(file: Record, c: Common) -> Nystrom:
    (values, V), mu = _eigenpairs(file, c, np.dtype(float)), file.number("mu")
    require(values.size and values[0] + mu > 0, "its eigenvalues are not positive")
    return Nystrom(V, values, mu, 0)


def _is_scaled_nystrom(M: Product) -> bool:
    """Whether it is D N D, which `solve` makes for an operator with uneven rows."""
    kinds = [type(part) for part in M._parts]
    return (
        kinds == [Diagonal, Nystrom, Diagonal]
        and M._parts[0] is M._parts[2]
        and (M.dtype == M._parts[1].dtype and M._parts[0].dtype == np.finfo(M.dtype).dtype)
    )


def _write_scaled_nystrom(M: Any) -> Arrays:
    D, N, _ = M._parts
    return _write_nystrom(N) | {"scaling": D._d[:, 0]}


def _read_scaled_nystrom(file: Record, c: Common) -> Product:
    D = Diagonal(file.floats("scaling", c.real, c.n))
    return Product([D, _read_nystrom(file, c), D])


LAYOUTS = {
    "svd": Layout(results.SVD, _attributes("U", "s", "Vh"), _read_svd),
    "eigen": Layout(
        results.Eigen,
        _attributes("eigenvalues", "eigenvectors"),
        lambda file, c: results.Eigen(*_eigenpairs(file, c, c.real)),
    ),
    "range": Layout(
        results.Range,
        _attributes("Q", "B"),
        lambda file, c: results.Range(*_pair(file, c, "Q", "B")),
    ),
    "qr": Layout(results.QR, _attributes("Q", "R", "perm"), _read_qr),
    "lu": Layout(results.LU, _attributes("L", "U", "row_perm", "col_perm"), _read_lu),
    "id": Layout(
        results.Interpolative, _attributes("axis", "indices", "coefficients", "skeleton"), _read_id
    ),
    "cur": Layout(results.CUR, _write_cur, _read_cur),
    "hss": Layout(HSS, _write_hss, _read_hss),
    "hss_cholesky": Layout(
        cholesky.CholeskyInverse,
        lambda F: _write_root(F._W) | {"logdet": float(F._logdet)},
        lambda file, c: cholesky.CholeskyInverse(_read_root(file, c), file.number("logdet")),
    ),
    "hss_sqrt": Layout(cholesky.SquareRoot, _write_root, _read_root),
    "hss_ulv": Layout(ulv.ULVInverse, _write_ulv, _read_ulv),
    "hss_preconditioner": Layout(
        HSSPreconditioner, _write_hss_preconditioner, _read_hss_preconditioner
    ),
    "nystrom_preconditioner": Layout(Nystrom, _write_nystrom, _read_nystrom),
    "scaled_nystrom_preconditioner": Layout(Product, _write_scaled_nystrom, _read_scaled_nystrom),
    "diagonal": Layout(
        Jacobi,
        lambda M: {"diagonal": M._d[:, 0]},
        lambda file, c: Jacobi(file.floats("diagonal", c.dtype, c.n)),
    ),
}


def kind_of(result: Any) -> str:
    given = Jacobi if type(result) is Diagonal else type(result)
    for kind, layout in LAYOUTS.items():
        if given is layout.type and (given is not Product or _is_scaled_nystrom(result)):
            return kind
    raise TypeError(
        f"{type(result).__name__} cannot be saved. What can: a low-rank factorization, an HSS "
        "matrix, its factor, and the HSS, Nyström and Jacobi preconditioners. For a matrix, use "
        "numpy.save or scipy.sparse.save_npz"
    )
