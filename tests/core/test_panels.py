import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest

import operators as ops
import oplowrank as olr
from oplowrank.core.adapters.convert import in_memory
from oplowrank.testing import check_operator


@pytest.fixture
def mapped(tmp_path, monkeypatch):
    monkeypatch.setattr("oplowrank.core.adapters.panels._LARGE", 100)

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


class Reads:
    """An array on disk that counts how often each entry is read, and refuses to be read whole."""

    def __init__(self, M, chunks=None):
        self.M, self.chunks, self.shape, self.dtype = M, chunks, M.shape, M.dtype
        self.counts = np.zeros(M.shape, int)

    def __getitem__(self, key):
        """As in a file, whole chunks are read."""
        sizes = self.chunks or (1, 1)
        whole = (
            slice((i.start or 0) // c * c, -(-i.stop // c) * c)
            for i, c in zip(key, sizes, strict=True)
        )
        self.counts[tuple(whole)] += 1
        return self.M[key].copy()


@pytest.fixture
def small_panels(monkeypatch):
    for name, value in [("_LARGE", 100), ("_PANEL", 150), ("_CORNER", 4)]:
        monkeypatch.setattr(f"oplowrank.core.adapters.panels.{name}", value)


@pytest.fixture(params=["memory", "h5py", "h5py by columns", "zarr", "dask"])
def keep(request, tmp_path, small_panels):
    with h5py.File(tmp_path / "A.h5", "w") as file:
        yield {
            "memory": lambda M: M,
            "h5py": lambda M: file.create_dataset(str(len(file)), data=M),
            "h5py by columns": lambda M: file.create_dataset(
                str(len(file)), data=M, chunks=(len(M), 1)
            ),
            "zarr": lambda M: pytest.importorskip("zarr").array(M, chunks=(11, 13)),
            "dask": lambda M: da.from_array(M, chunks=((3, len(M) - 3), 11)),
        }[request.param]


@pytest.mark.parametrize("dtype", ["u1", "f2", "c16"])
def test_an_array_is_its_matrix_wherever_it_is_kept(keep, dtype, rng):
    M = (rng.integers(0, 100, (20, 14)) * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    A = olr.aslinearoperator(keep(M))
    check_operator(A, M)
    np.testing.assert_allclose(olr.svd(A, 14, rng=0).to_dense(), M, atol=1e-3)


def test_symmetry_is_found_up_to_rounding_and_claims_are_checked(keep, rng):
    B = rng.standard_normal((20, 20))
    M = (B * rng.random(20)) @ B.T
    assert olr.aslinearoperator(keep(M)).hermitian
    M[17, 9] += 1e-10
    assert not olr.aslinearoperator(keep(M)).hermitian
    with pytest.raises(ValueError, match="not Hermitian"):
        olr.aslinearoperator(keep(np.tri(20, dtype=int)), psd=True)


def test_nan_is_refused_wherever_it_is_kept(keep):
    M = np.ones((30, 20), "f2")
    M[29, 19] = np.nan
    with pytest.raises(ValueError, match="matrix contains NaN"):
        olr.svd(keep(M), 1, rng=0)


@pytest.mark.parametrize("chunks", [None, (1, 50), (70, 1), (7, 9), (40, 40)])
def test_a_pass_reads_each_chunk_once(chunks, small_panels, rng):
    file = Reads(M := rng.random((70, 2)) @ rng.random((2, 50)), chunks)
    F = olr.svd(file, 2, method="one_pass", rng=0)
    assert np.all(file.counts == 1)
    np.testing.assert_allclose(F.to_dense(), M)


def test_only_a_symmetric_corner_costs_a_pass(small_panels, rng):
    M = rng.random((40, 40))
    for X, passes in [(M, 0), (M + M.T, 1)]:
        assert olr.aslinearoperator(file := Reads(X, (1, 40))).hermitian == bool(passes)
        assert np.all(file.counts[4:] == passes)


def test_a_dask_array_of_unknown_shape_is_named():
    A = da.ones((30, 20))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        olr.aslinearoperator(A[A[:, 0] > 0])


def test_symmetry_that_is_known_is_not_checked_again(small_panels):
    A = olr.aslinearoperator(file := Reads(np.eye(40)))
    assert olr.aslinearoperator(A, psd=True).psd
    assert not A.psd
    assert np.all(file.counts[4:] == 1)
    with pytest.raises(ValueError, match="not Hermitian"):
        olr.aslinearoperator(olr.aslinearoperator(Reads(np.tri(40))), psd=True)


def test_what_needs_the_whole_matrix_still_gets_it(keep, rng):
    M, b = rng.integers(0, 3, (20, 20)) + 30 * np.eye(20, dtype=int), rng.random(20)
    np.testing.assert_array_equal(in_memory(keep(M)).stored(), M)
    for invert in [ops.SparseInverse, olr.preconditioners.direct]:
        np.testing.assert_allclose(M @ (invert(keep(M)) @ b), b)
    for solver in (olr.solve, olr.lstsq):
        np.testing.assert_allclose(M @ solver(keep(M), b, rng=0).x, b, atol=1e-7)
