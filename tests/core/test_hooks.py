import numpy as np
import pytest

import oplowrank as olr
from tests.helpers import random


class Invertible(olr.LinearOperator):
    def __init__(self, M):
        super().__init__(M.dtype, M.shape)
        self.M = M

    def _matmat(self, X):
        return self.M @ X

    def _rmatmat(self, X):
        return self.M.conj().T @ X

    def preconditioner(self):
        return np.linalg.inv(self.M)


@pytest.mark.parametrize(
    "build",
    [
        lambda A, B: olr.counted(A),
        lambda A, B: -2j * A,
        lambda A, B: A.H,
        lambda A, B: A.T,
        lambda A, B: A @ olr.diagonal([1, 2, 3j, 4]) @ B @ olr.identity(4),
        lambda A, B: olr.kron(A, B),
        lambda A, B: olr.block([[A, None], [None, B]]),
    ],
)
def test_a_preconditioner_passes_through_the_algebra(build, rng):
    C = build(*(Invertible(random(rng, (4, 4), complex)) for _ in range(2)))
    assert np.allclose(C.preconditioner() @ C.to_dense(), np.eye(C.shape[0]))


def test_there_is_no_preconditioner_where_the_parts_give_none(rng):
    A, plain = Invertible(random(rng, (4, 4), float)), olr.aslinearoperator(np.eye(4))
    singular, triangular = olr.diagonal([1, 0]), olr.block([[A, A], [None, A]])
    for C in (A + A, 0 * A, A @ plain, A[:2, :2], singular, triangular):
        assert C.preconditioner() is None
