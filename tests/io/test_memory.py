"""Reading takes little more memory than its result, and what cannot fit is refused by name."""

import errno
import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oplowrank as olr

LARGE = np.zeros((1000, 500))  # 4 MB
SMALL = np.arange(6.0).reshape(2, 3)


def with_peak(path, **options):
    olr.read_matrix(path, **options)  # which imports the reader
    tracemalloc.start()
    try:
        return olr.read_matrix(path, **options), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def one_megabyte(monkeypatch):
    monkeypatch.setattr("oplowrank.numerics.memory.fits", lambda nbytes: nbytes < 10**6)


@pytest.mark.parametrize("name", ["A.csv", "A.csv.gz"])
@pytest.mark.parametrize(
    ("header", "row", "rows"),
    [
        ("", "7,0," * 50 + "1", 5000),
        ("", "7," * 19_999 + "1", 20),
        (",x,y\n", "a,12.3456,-23.4567", 20_000),
        ("x;y\n", "12,3456;-23,4567", 20_000),
    ],
    ids=["short cells", "long lines", "labels", "decimal commas"],
)
def test_a_table_takes_the_memory_of_its_numbers_and_a_megabyte(header, row, rows, name, tmp_path):
    text = (header + f"{row}\n" * rows).encode()
    (tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    M, peak = with_peak(tmp_path / name)
    assert len(M) == rows
    assert peak < M.nbytes + 10**6 + 40 * len(row)


SEVERAL = {
    "mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "compressed.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "4.mat": lambda path, **arrays: scipy.io.savemat(path, arrays, format="4"),
    "npz": np.savez_compressed,
}


@pytest.mark.parametrize("suffix", SEVERAL)
@pytest.mark.usefixtures("one_megabyte")
def test_only_the_named_array_is_loaded(suffix, tmp_path):
    SEVERAL[suffix](path := tmp_path / f"A.{suffix}", K=LARGE, load=SMALL, L=LARGE)
    M, peak = with_peak(path, name="load")
    np.testing.assert_array_equal(M, SMALL)
    assert peak < LARGE.nbytes / 2
    with pytest.raises(ValueError, match=r"several matrices \(K, load, L\)"):
        olr.read_matrix(path)
    with pytest.raises(MemoryError, match=f"A.{suffix}: .*'L' needs [48] MB"):
        olr.read_matrix(path, name="L")


def packed(path):
    with gzip.open(path, "wb") as file:
        np.save(file, LARGE)


@pytest.mark.parametrize(
    ("name", "write", "what"),
    [
        ("A.csv", lambda p: np.savetxt(p, LARGE, "%d"), "a table of 1000 x 500 numbers"),
        ("A.csv", lambda p: p.write_text("1," * 10**5 + "1"), "one of its lines"),
        ("A.npy.gz", packed, "its array"),
        ("A.npz", lambda p: np.savez(p, LARGE.astype("i1")), "of int8, as float64"),
        ("A.npz", lambda p: sp.save_npz(p, sp.csr_array(LARGE + 1)), "its sparse matrix"),
        ("A.npz", lambda p: sp.save_npz(p, sp.coo_array((10**12, 3))), "of shape"),
        ("A.mat", lambda p: scipy.io.savemat(p, {"P": {"A": LARGE}}), "the variable 'P'"),
        ("A.mtx", lambda p: scipy.io.mmwrite(p, LARGE), "its text"),
        ("A.mtx", lambda p: scipy.io.mmwrite(p, sp.coo_array(LARGE[:60] + 1)), "30000 entries"),
    ],
)
@pytest.mark.usefixtures("one_megabyte")
def test_what_cannot_fit_is_refused_by_name(name, write, what, tmp_path):
    write(tmp_path / name)
    with pytest.raises(MemoryError, match=f"{name}: .*{what}.* needs .*B of memory"):
        olr.read_matrix(tmp_path / name)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "needs 48 B of address space"),
        (MemoryError(), "needs more memory than is available"),
    ],
)
def test_a_refusal_by_the_system_names_the_file(error, message, tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise error

    np.save(tmp_path / "A.npy", SMALL)
    monkeypatch.setattr(np, "load", refuse)
    with pytest.raises(MemoryError, match=f"A.npy: .*{message}"):
        olr.read_matrix(tmp_path / "A.npy")
