"""The conformance check for operators, the library's and users' own."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from oplowrank.core.adapters.convert import as_preconditioner, aslinearoperator
from oplowrank.core.errors import NoAdjointError, SingularError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_finite, as_tolerance
from oplowrank.numerics.dense import (
    Array,
    Seed,
    ct,
    double,
    frobenius,
    gaussian,
    hermitian_part,
    is_single,
)

__all__ = ["check_operator"]

_RTOL, _SINGLE_RTOL = 1e-11, 1e-4  # the defaults: about three quarters and half of the digits
_OPERAND = 4  # a generous size for the entries of a Gaussian operand


def check_operator(op: Any, dense: Any, *, rtol: float | None = None, rng: Seed = 0) -> None:
    """Raise AssertionError, naming what failed, unless `op` behaves as the matrix `dense`.

    It checks products with vectors and blocks of every dtype and layout, from both sides; the
    adjoint, if there is one; the flags; the algebra; and a round trip through pickle, unless the
    operator holds something that pickle refuses, such as a lambda. Of the declarations that
    `LinearOperator` lists, it checks all but those of cost and `points`, which cannot make an
    answer wrong. Of a preconditioner it checks only that it can be applied.

    Parameters
    ----------
    op : operator
    dense : array_like
        The same matrix, obtained independently.
    rtol : float, optional
        The error allowed in a product, relative to the Frobenius norm of `dense` times the size of
        the operand's entries. The default is 1e-11, and 1e-4 in single precision.

    Examples
    --------
    >>> olr.testing.check_operator(olr.diagonal([1, 2j]), np.diag([1, 2j]))
    """
    A, M = aslinearoperator(op), as_finite(dense, "dense")
    _require(A.shape == M.shape, f"the shape is {A.shape}, not {M.shape}")
    if rtol is None:
        rtol = _SINGLE_RTOL if is_single(A.dtype) or is_single(M.dtype) else _RTOL
    check = _Check(M.astype(double(M.dtype)), as_tolerance(rtol, "rtol"), rng)
    check.products(A.matvec, A.matmat, check.M, A.dtype, "A")
    if A.has_adjoint:
        try:
            check.products(A.rmatvec, A.rmatmat, ct(check.M), A.dtype, "the adjoint")
        except NoAdjointError as error:
            raise AssertionError("it declares has_adjoint, but has no adjoint") from error
        check.both_products(A)
    check.flags(A)
    check.algebra(A)
    check.inverses(A)
    check.copies(A)


def _require(condition: bool, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


def _takes_no_arguments(method: Any) -> TypeGuard[Callable[[], Any]]:
    try:
        inspect.signature(method).bind()
    except (TypeError, ValueError):
        return False
    return True


class _Check:
    def __init__(self, M: Array, rtol: float, rng: Seed) -> None:
        self.M, self.rtol, self.rng = M, rtol, np.random.default_rng(rng)
        self.allowed = rtol * frobenius(M)

    def close(self, got: Array, expected: Array, what: str, allowed: float | None = None) -> None:
        allowed = _OPERAND * self.allowed if allowed is None else allowed
        _require(got.shape == expected.shape, f"{what} has shape {got.shape}, not {expected.shape}")
        error = frobenius(got - expected)
        _require(error <= allowed, f"{what} is off by {error:.2e}, where {allowed:.2e} is allowed")

    def products(
        self,
        matvec: Callable[[Array], Array],
        matmat: Callable[[Array], Array],
        M: Array,
        dtype: Any,
        name: str,
    ) -> None:
        for kind in map(np.dtype, "fdFD"):
            G = gaussian(self.rng, M.shape[1], 6, kind)
            X = G.copy()  # first, since a product that writes to it would fail on `frozen`
            matmat(X)
            _require(np.array_equal(X, G), f"{name} times a {kind} block changed its operand")
            frozen = G[:, :2].copy()
            frozen.flags.writeable = False
            operands = [
                (matvec, G[:, 0].copy(), "vector"),
                (matvec, G[:, :1].copy(), "column"),
                (matmat, G[:, :3].copy(), "block"),
                (matmat, np.asfortranarray(G[:, 3:]), "Fortran-ordered block"),
                (matmat, G[::-1, ::2], "strided block"),
                (matmat, frozen, "read-only block"),
                (matmat, G[:, :0], "block without columns"),
            ]
            originals = [X.copy() for _, X, _ in operands]
            results = [apply(X) for apply, X, _ in operands]  # all first: one may spoil another
            for (_, X, layout), original, Y in zip(operands, originals, results, strict=True):
                what = f"{name} times a {kind} {layout}"
                _require(np.array_equal(X, original), f"{what} changed its operand")
                _require(not np.shares_memory(X, Y), f"{what} shares memory with its operand")
                _require(Y.dtype == np.promote_types(dtype, kind), f"{what} has dtype {Y.dtype}")
                self.close(Y, M @ X, what)

    def both_products(self, A: LinearOperator) -> None:
        for kind in (A.dtype, double(A.dtype)):
            X, Y = gaussian(self.rng, A.shape[1], 2, kind), gaussian(self.rng, A.shape[0], 3, kind)
            operands = X.copy(), Y.copy()
            pair = A._apply_both(*operands)
            what = f"matmat_and_rmatmat of {kind} blocks"
            _require(all(map(np.array_equal, operands, (X, Y))), f"{what} changed an operand")
            for Z, expected, name in zip(
                pair, (self.M @ X, ct(self.M) @ Y), ("A X", "Aᴴ Y"), strict=True
            ):
                _require(Z.dtype == kind, f"{name} from {what} has dtype {Z.dtype}")
                self.close(Z, expected, f"{name} from {what}")

    def flags(self, A: LinearOperator) -> None:
        _require(A.hermitian or not A.psd, "it is flagged psd but not hermitian")
        if A.hermitian:
            self.close(ct(self.M), self.M, "the matrix is flagged hermitian, but its adjoint")
        if A.psd and self.M.size:
            least = np.linalg.eigvalsh(hermitian_part(self.M))[0]
            _require(least >= -self.allowed, f"it is flagged psd, but has eigenvalue {least:.2e}")

    def algebra(self, A: LinearOperator) -> None:
        M, (m, n) = self.M, A.shape
        x, y = (gaussian(self.rng, size, 2, double(A.dtype)) for size in (n, m))
        self.close(A.to_dense(), M, "to_dense()")
        self.close(spla.aslinearoperator(A) @ x, M @ x, "the product through SciPy")
        self.close((0.5j * A - A / 4) @ x, (0.5j - 0.25) * M @ x, "a linear combination")
        if A.has_adjoint:
            self.close(A.H @ y, ct(M) @ y, "A.H @ y")
            self.close(A.T @ y, M.T @ y, "A.T @ y")
            self.close(y.T @ A, y.T @ M, "y @ A")
        if m == n:
            mu = float(np.abs(M).max(initial=0))
            allowed = _OPERAND * self.allowed + self.rtol * mu * frobenius(x)
            self.close(A.shift(mu) @ x, M @ x + mu * x, "A.shift(mu) @ x", allowed)
        if M.size:
            rows, cols = self.rng.integers(m, size=4), self.rng.integers(n, size=3)
            self.close(A[rows, cols].to_dense(), M[np.ix_(rows, cols)], "A[rows, cols]")
            if A.has_entries:
                self.close(A.entries(rows, cols), M[np.ix_(rows, cols)], "entries(rows, cols)")

    def inverses(self, A: LinearOperator) -> None:
        if A.shape[0] != A.shape[1] or not self.M.size:
            return
        b = gaussian(self.rng, A.shape[0], 1, double(A.dtype))

        def solution(inverse: Any, name: str) -> Array:
            try:
                return as_preconditioner(inverse, A.shape, A.dtype).matmat(b)
            except (TypeError, ValueError) as error:
                raise AssertionError(f"the result of {name} cannot be applied: {error}") from error

        if (M := A.preconditioner()) is not None:
            solution(M, "preconditioner()")
        if _takes_no_arguments(factor := getattr(A, "factor", None)):
            try:
                x = solution(factor(), "factor()")
            except SingularError:
                return
            self.close(
                self.M @ x, b, "A times the solution by factor()", self.allowed * frobenius(x)
            )

    def copies(self, A: LinearOperator) -> None:
        stored = A.stored()
        if stored is not None:
            self.close(stored.toarray() if sp.issparse(stored) else stored, self.M, "stored()")
        try:
            data = pickle.dumps(A)
        except (pickle.PicklingError, AttributeError, TypeError):
            return
        self.close(pickle.loads(data).to_dense(), self.M, "the operator after pickling")
