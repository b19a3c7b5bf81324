import tracemalloc

import numpy as np
import pytest

import oplowrank as olr
from oplowrank.testing import check_operator


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("oplowrank.core.mapped._LARGE", 100)

    def through_a_file(M):
        np.save(tmp_path / "A.npy", M)
        return olr.read_matrix(tmp_path / "A.npy")

    return through_a_file


@pytest.mark.parametrize("dtype", ["i1", "?", "f2", ">f8", ">c8"])
def test_a_map_of_any_type_is_its_matrix(dtype, mapped, rng):
    M = rng.integers(0, 100, (30, 20)) * (1 + 2j if "c" in dtype else 1)
    for X, hermitian in [(M, False), (M.T, False), (M[:20] + M[:20].conj().T, True)]:
        A = olr.aslinearoperator(mapped(X := X.astype(dtype)))
        assert A.hermitian == (hermitian or np.array_equal(X, X.T))
        check_operator(A, X.astype(A.dtype))


def test_nan_in_a_map_is_refused(mapped):
    with pytest.raises(ValueError, match="NaN"):
        olr.aslinearoperator(mapped(np.full((20, 20), np.nan, "f2")))


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F"), ("i4", "C")])
def test_a_file_is_compressed_and_applied_without_a_copy(dtype, order, mapped):
    M = np.add.outer(np.arange(4200), np.arange(2500)).astype(dtype, order=order)
    file, x = mapped(M), np.cos(np.arange(2500))
    tracemalloc.start()
    try:
        F, y = olr.svd(file, 2, rng=0), olr.aslinearoperator(file) @ x
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < M.nbytes / 2
    np.testing.assert_allclose(y, np.arange(4200) * x.sum() + np.arange(2500) @ x, atol=1e-6)
    np.testing.assert_allclose(F.entries([4199], [2499]), 6698, rtol=1e-4)
