import numpy as np
import pyamg
import pylops
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import oplowrank as olr
from oplowrank.core.adapters.convert import as_preconditioner
from oplowrank.testing import check_operator

N = 6
M = np.random.default_rng(0).standard_normal((N, N, 2)) @ [1, 1j]
MH = M.conj().T


def vectors_only(B):
    def product(x):
        assert x.ndim == 1
        return B @ x

    return product


def custom(**functions):
    return spla.LinearOperator(M.shape, dtype=complex, **functions)


def subclass(dtype=complex, **hooks):
    methods = {name: staticmethod(hook) for name, hook in hooks.items()}
    return type("Users", (spla.LinearOperator,), methods)(dtype, M.shape)


KINDS = [
    custom(matvec=vectors_only(M), rmatvec=vectors_only(MH)),
    custom(matvec=M.dot, rmatmat=MH.dot),
    custom(matvec=None, matmat=M.dot, rmatmat=MH.dot),
    subclass(_matmat=M.dot, _rmatmat=MH.dot),
    subclass(None, _matvec=vectors_only(M), _rmatvec=vectors_only(MH)),
    subclass(None, _matmat=M.dot, _adjoint=lambda: spla.aslinearoperator(MH)),
    spla.aslinearoperator(sp.csr_array(M)),
]


@pytest.mark.parametrize("k", range(len(KINDS)))
def test_scipy_operators_of_every_kind_and_their_algebra(k):
    P = KINDS[k]
    typed = P.dtype is not None  # SciPy 1.18 combines operators only if one of them has a dtype
    Q = KINDS[k - 1] if typed else KINDS[0]
    for A, dense in [
        (P, M),
        (P.H, MH),
        (P.T, M.T),
        (P - 2j * Q, (1 - 2j) * M),
        ((P @ Q.H).T, (M @ MH).T),
        ((P + Q).H ** 2 / 4, MH @ MH),
        ((P if typed else P + Q) ** 0, np.eye(N)),
        (P + olr.identity(N), M + np.eye(N)),
    ]:
        check_operator(A, dense)


def test_an_operator_without_an_adjoint_transposed_twice_and_once():
    for P in (subclass(_matvec=M.dot), custom(matvec=M.dot)):
        check_operator(P.T.T, M)
        with pytest.raises(TypeError, match="rmatmat"):
            olr.aslinearoperator(P.H) @ np.ones(N)


def test_each_operand_of_a_scipy_sum_gets_its_own_type():
    R = M.real.astype(np.float32)

    def strict(x):
        assert x.dtype == np.float32
        return R @ x

    P = spla.LinearOperator(R.shape, strict, dtype=np.float32)
    check_operator(2.0 * P + KINDS[0], 2 * R + M, rtol=1e-6)
    stored = olr.aslinearoperator(spla.aslinearoperator(R) * np.float64(2))
    assert stored.dtype == np.float64
    check_operator(stored, 2.0 * R.astype(float))


@pytest.mark.parametrize(
    "use", [lambda A: olr.svd(A, 3), lambda A: olr.lstsq(A, np.ones(A.shape[0]))]
)
def test_an_operator_that_is_only_real_linear_is_named(use):
    F = pylops.signalprocessing.FFT(32, real=True)
    for A in (F, F.H, pylops.Imag(32)):
        with pytest.raises(ValueError, match="clinear=False"):
            use(A)


def test_a_real_linear_operator_serves_for_real_vectors_only():
    F, w = pylops.signalprocessing.FFT(32, real=True), np.arange(1.0, 18)
    A, b = F.H @ pylops.Diagonal(w, dtype=complex) @ F, np.cos(np.arange(32) ** 2)
    np.testing.assert_allclose(olr.cg(A, b).x, np.fft.irfft(np.fft.rfft(b) / w), atol=1e-7)
    with pytest.raises(ValueError, match="clinear=False"):
        olr.aslinearoperator(pylops.Conj(32)) @ (1j * b)


@pytest.mark.parametrize("factorize", [spla.splu, spla.spilu])
@pytest.mark.parametrize("dtype", "fdFD")
def test_superlu_is_a_preconditioner_with_an_adjoint(factorize, dtype):
    B = ((M if dtype.isupper() else M.real) + 5 * np.eye(N)).astype(dtype)
    P = as_preconditioner(factorize(sp.csc_array(B)), B.shape, np.dtype(float))
    assert P.dtype == dtype
    check_operator(P.H, np.linalg.inv(B).conj().T, rtol=1e-4)


def test_anything_with_a_solve_is_a_preconditioner():
    class Plain:
        solve = staticmethod(vectors_only(M))

    class Transposing:
        def solve(self, b, trans="N"):
            return {"N": M, "H": MH}[trans] @ b

    check_operator(as_preconditioner(Plain(), M.shape, np.dtype(float)), M)
    check_operator(as_preconditioner(Transposing(), M.shape, np.dtype(float)).H, MH)


def test_a_multigrid_solver_gives_one_cycle():
    levels = pyamg.ruge_stuben_solver(pyamg.gallery.poisson((50,), format="csr"))
    P = as_preconditioner(levels, (50, 50), np.dtype(float))
    np.testing.assert_allclose(P @ np.ones(50), levels.solve(np.ones(50), maxiter=1))


def test_a_preconditioner_that_is_an_operator_stays_one():
    factor = olr.hss(np.eye(N), rng=0).factor()
    assert as_preconditioner(factor, (N, N), np.dtype(float)) is factor


@pytest.mark.parametrize("P", [np.eye(3), spla.splu(sp.eye_array(3, format="csc"))])
def test_a_preconditioner_of_the_wrong_shape_is_named(P):
    with pytest.raises(ValueError, match=r"M has shape \(3, 3\)"):
        as_preconditioner(P, (N, N), np.dtype(float))
