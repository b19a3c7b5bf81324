import gzip
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oplowrank as olr

M = np.array([[1.0, 0, 2], [0, 3, 0]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("X", [M, M.T, M[0], M.astype("f"), 1j * M, M.astype(">i2"), M > 0])
def test_npy_is_mapped_read_only(X):
    np.save("A.npy", X)
    found = olr.read_matrix("A.npy")
    assert isinstance(found, np.memmap)
    assert not found.flags.writeable
    np.testing.assert_array_equal(found, X, strict=True)


def test_the_content_decides_the_format(folder):
    np.save("A.npy", M)
    (folder / "A.csv").write_bytes(gzip.compress((folder / "A.npy").read_bytes()))
    np.testing.assert_array_equal(olr.read_matrix("A.csv"), M)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("kind", [sp.coo_array, sp.coo_matrix])
def test_sparse_npz(kind, layout):
    sp.save_npz("A.npz", kind(M.astype(int)).asformat(layout))
    found = olr.read_matrix("A.npz")
    assert isinstance(found, sp.csr_array)
    np.testing.assert_array_equal(found.toarray(), M, strict=True)


def test_repeated_small_integers_add_up_as_floats():
    sp.save_npz("A.npz", sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0]))))
    assert olr.read_matrix("A.npz").toarray() == 200


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed, scipy.io.savemat])
def test_one_matrix_needs_no_name_and_several_do(save):
    def write(**arrays):
        with open("A.dat", "wb") as file:
            save(file, arrays) if save is scipy.io.savemat else save(file, **arrays)

    write(K=M, n=2, title="stiffness")
    np.testing.assert_array_equal(olr.read_matrix("A.dat"), M)
    write(K=M, mass=2 * M)
    np.testing.assert_array_equal(olr.read_matrix("A.dat", name="mass"), 2 * M)
    with pytest.raises(ValueError, match=r"several matrices \(K, mass\): choose one with name="):
        olr.read_matrix("A.dat")
    with pytest.raises(ValueError, match="no matrix named 'B', only K, mass"):
        olr.read_matrix("A.dat", name="B")


def test_mat_structs_cells_and_version_4():
    cells = np.empty(2, object)
    cells[:] = "text", 3 * M
    scipy.io.savemat("A.mat", {"Problem": {"A": sp.csc_array(M), "b": M[:, :1], "aux": cells}})
    np.testing.assert_array_equal(olr.read_matrix("A.mat").toarray(), M)
    np.testing.assert_array_equal(olr.read_matrix("A.mat", name="Problem.b"), M[:, :1])
    np.testing.assert_array_equal(olr.read_matrix("A.mat", name="Problem.aux{2}"), 3 * M)
    scipy.io.savemat("A.mat", {"A": sp.csc_array(M)}, format="4")
    np.testing.assert_array_equal(olr.read_matrix("A.mat").toarray(), M)
    scipy.io.savemat("A.mat", {"A": 5})
    np.testing.assert_array_equal(olr.read_matrix("A.mat"), [[5.0]], strict=True)


def test_one_public_matrix_in_two_formats(data):
    assert not (olr.read_matrix(data("494_bus.mat")) != olr.read_matrix(data("494_bus.mtx"))).nnz


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def zipped(path, member):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(member, "")


def tarred(path):
    with tarfile.open(path, "w:gz") as file:
        file.addfile(tarfile.TarInfo("A/A.mtx"))


def huge(path):
    with open(path, "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)


def bad_indices(path):
    np.savez(path, format="csr", shape=(1, 2), data=[1.0], indices=[10**6], indptr=[0, 1])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("A.npy", lambda p: np.save(p, np.array([Trap()])), "pickle"),
        ("A.npz", lambda p: np.savez(p, A=np.array([Trap()])), "pickle.*save_npz"),
        ("A.pkl", lambda p: p.write_bytes(pickle.dumps(Trap())), "pickle"),
        ("A.npy", lambda p: np.save(p, np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        ("A.npy", lambda p: np.save(p, [["a"]]), "must hold numbers"),
        ("A.npy", lambda p: p.write_text("1,2"), "damaged, or misnamed"),
        ("A.npy", huge, "promises 8000000000000 bytes, but it has 0"),
        ("A.npz", bad_indices, "sparse matrix is damaged"),
        ("A.mat", lambda p: p.write_bytes(b"MATLAB 7.3 MAT-file".ljust(600, b"\0")), "'-v7'"),
        ("A.mat", lambda p: p.write_text("# Created by Octave 9\n1 2"), "save -v7"),
        ("A.mat", lambda p: scipy.io.savemat(p, {"a": "text"}), "no array of numbers"),
        ("A.rua", lambda p: scipy.io.hb_write(p, sp.csc_array(M)), "Harwell-Boeing.*mmwrite"),
        ("A.xlsx", lambda p: zipped(p, "[Content_Types].xml"), "save it as CSV"),
        ("A.zip", lambda p: zipped(p, "A.mtx"), "unpack it"),
        ("A.tar.gz", tarred, "unpack it"),
    ],
)
def test_refusals_name_the_file_and_the_remedy(name, write, message, folder):
    write(folder / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        olr.read_matrix(name)
    assert not (folder / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("A.npy", np.save),
        ("A.npz", np.savez_compressed),
        ("A.npz", lambda p, X: sp.save_npz(p, sp.csr_array(X))),
        ("A.mat", lambda p, X: scipy.io.savemat(p, {"A": X})),
        ("A.mat", lambda p, X: scipy.io.savemat(p, {"A": X}, do_compression=True)),
    ],
)
def test_a_file_that_is_cut_anywhere_is_refused(name, write, folder):
    write(name, M)
    whole = (folder / name).read_bytes()
    for size in range(0, len(whole), 7):
        (folder / name).write_bytes(whole[:size])
        with pytest.raises(ValueError, match=f"cannot read {name}"):
            olr.read_matrix(name)


def test_a_damaged_mat_file_does_not_crash_the_interpreter(folder):
    scipy.io.savemat("A.mat", {"A": sp.csc_array(M), "B": M})
    whole = (folder / "A.mat").read_bytes()
    for at, value, cause in [(145, 8, "lacks some of its parts"), (176, 8, "impossible type")]:
        (folder / "A.mat").write_bytes(whole[:at] + bytes([value]) + whole[at + 1 :])
        with pytest.raises(ValueError, match=cause):
            olr.read_matrix("A.mat")


def test_a_missing_file():
    with pytest.raises(FileNotFoundError, match="A.mtx"):
        olr.read_matrix("A.mtx")
