import bz2
import gzip
import lzma

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oplowrank as olr
from tests.helpers import random

BANNER = "%%MatrixMarket matrix "
PLAIN = BANNER + "coordinate real general\n% a comment\n2 3 3\n1 1 1500\n2 1 -0.25\n2 3 4e-120\n"
MATRIX = [[1500, 0, 0], [-0.25, 0, 4e-120]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "A.mtx"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        M = olr.read_matrix(path, **options)
        assert M.dtype in (np.float64, np.complex128)
        return M.toarray() if sp.issparse(M) else M

    return read


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("field", ["real", "complex", "integer"])
def test_every_field_and_symmetry(field, symmetry, sparse, tmp_path, rng):
    M = random(rng, (6, 6), complex if field == "complex" else float) * (rng.random((6, 6)) < 0.6)
    M = (9 * M).astype(int) if field == "integer" else M
    mirrored = {"symmetric": M + M.T, "skew-symmetric": M - M.T, "hermitian": M + M.conj().T}
    M = mirrored.get(symmetry, M[:4])
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.coo_array(M) if sparse else M, symmetry=symmetry)
    found = olr.read_matrix(tmp_path / "A.mtx")
    assert isinstance(found, sp.csr_array if sparse else np.ndarray)
    np.testing.assert_array_equal(found.toarray() if sparse else found, M)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("1500", "1.5D+03").replace("4e-120", "0.4-119"),
        PLAIN.replace("1 1 1500", "+1 1 +1.5d3").replace("-0.25", "-.25"),
        PLAIN.replace("1500", "1500.  % in ohms").replace("-", "\u2212"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        "\n" + PLAIN.replace("\n", " \n\n \t\n  "),
        PLAIN.replace(" ", "\t").rstrip() + "\t ",
        PLAIN.replace("2 1 ", "% between\n2\u00a01 "),
        PLAIN.upper(),
        PLAIN[1:],
        PLAIN.replace("comment", "Universität").encode("latin-1"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("3 3\n1 1 1500", "3 4\n1 1 1000\n1 1 500"),
        *(module.compress(PLAIN.encode()) for module in (gzip, bz2, lzma)),
    ],
    ids=lambda _: "",
)
def test_spellings_of_one_matrix(content, read):
    np.testing.assert_array_equal(read(content), MATRIX)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("coordinate real symmetric\n2 2 3\n1 1 1\n2 1 5\n1 2 5", [[1, 5], [5, 0]]),
        ("coordinate real symmetric\n2 2 2\n1 1 1\n1 2 5", [[1, 5], [5, 0]]),
        ("coordinate real symmetric\n2 2 3\n2 1 2\n2 1 3\n1 2 5", [[0, 5], [5, 0]]),
        ("coordinate real skew-symmetric\n2 2 3\n1 2 -5\n2 1 5\n1 1 0", [[0, -5], [5, 0]]),
        ("coordinate complex hermitian\n2 2 2\n1 2 1 2\n2 1 1 -2", [[0, 1 + 2j], [1 - 2j, 0]]),
        ("coordinate pattern symmetric\n2 2 3\n1 2\n2 1\n2 2", [[0, 1], [1, 1]]),
        ("coordinate pattern general\n1 2 2\n1 2\n1 2", [[0, 1]]),
        ("coordinate integer general\n1 2 2\n1 1 2.0\n1 2 1e3", [[2, 1000]]),
        ("coordinate real symmetric\n2 2 0", [[0, 0], [0, 0]]),
        ("array real symmetric\n2 2\n1\n5\n5\n2", [[1, 5], [5, 2]]),
        ("array real skew-symmetric\n1 1", [[0]]),
        ("array real general\n0 2", np.zeros((0, 2))),
    ],
)
def test_read_as_meant(content, expected, read):
    np.testing.assert_array_equal(read(BANNER + content), expected)


def test_a_decimal_comma_on_request(read):
    np.testing.assert_array_equal(read(PLAIN.replace(".", ","), decimal=","), MATRIX)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("-0.25", "1,5"), "line 5, '2 1 1,5', has a comma"),
        (PLAIN.replace("-0.25", "1.5.2"), "line 5.* should hold a row, a column, a value"),
        (PLAIN.replace("-0.25", "1 2"), "line 5.* no more, as the banner says 'real'"),
        (PLAIN.replace("-0.25", "1e"), "line 5"),
        (PLAIN.replace("-0.25", ""), "line 5"),
        (PLAIN.replace("2 1 ", "2 1.5 "), "line 5"),
        (PLAIN.replace("-0.25", "NaN"), "line 5.* NaN"),
        (PLAIN.replace("-0.25", "1e999"), "line 5.* beyond the range"),
        (PLAIN.replace("real", "integer"), "line 5.* fraction"),
        (PLAIN.replace("real", "complex"), "line 4.* imaginary part"),
        (PLAIN.replace("2 1 ", "2 0 "), "line 5.* Indices start at 1"),
        (PLAIN.replace("2 1 ", f"{10**30} 1 "), "line 5.* outside the 2 x 3"),
        (PLAIN.replace("2 3 3", "2 3 4"), "promises 4 entries, but it has 3: the file is cut off"),
        (PLAIN.replace("2 3 3", "2 3 2"), "promises 2 entries, but it has 3"),
        (PLAIN.replace("2 3 3", f"2 3 {10**12}"), "promises 1000000000000 entries"),
        (PLAIN.replace("2 3 3", "2 3"), "line 3.* rows, columns and entries"),
        (PLAIN.replace("general", "symmetric"), "'symmetric', but its size is 2 x 3"),
        (PLAIN.replace("general", "generic"), "its banner is"),
        (PLAIN.partition("\n")[2], "does not start with a banner"),
        (PLAIN[:50], "cut off"),
        ("", "empty"),
        (gzip.compress(PLAIN.encode())[:-12], "gzip data is damaged or cut off"),
        (BANNER + "array real general\n1000000 1000000\n1", "promises 1000000000000 entries"),
        (BANNER + "coordinate real symmetric\n2 2 2\n2 1 5\n1 2 6", "line 4.* disagrees"),
        (BANNER + "array real symmetric\n2 2\n1\n5\n6\n2", "line 5.* disagrees"),
        (BANNER + "coordinate real skew-symmetric\n2 2 1\n2 2 5", "line 3.* diagonal"),
        (BANNER + "coordinate complex hermitian\n2 2 1\n2 2 5 1", "line 3.* diagonal"),
    ],
    ids=lambda _: "",
)
def test_refusals_name_the_file_and_the_cause(content, message, read):
    with pytest.raises(ValueError, match=f"A.mtx: .*{message}"):
        read(content)


def test_a_size_beyond_memory(read):
    with pytest.raises(MemoryError, match="A.mtx: .* TB"):
        read(PLAIN.replace("2 3 3", f"{10**12} 3 3"))


def test_a_fault_far_down_a_long_file(read, monkeypatch):
    monkeypatch.setattr("oplowrank.io.market._PIECE", 100)
    text = BANNER + "array real general\n500 1\n" + "".join(f"{k}\n" for k in range(500))
    np.testing.assert_array_equal(read(text)[:, 0], np.arange(500))
    with pytest.raises(ValueError, match="line 480"):
        read(text.replace("477", "4x7"))


@pytest.mark.parametrize(
    "name", ["1138_bus.mtx.gz", "Journals.mtx", "bcspwr10.mtx", "mhd1280b.mtx", "plskz362.mtx"]
)
def test_public_files_agree_with_scipy(name, data):
    assert not (olr.read_matrix(data(name)) != scipy.io.mmread(data(name), spmatrix=False)).nnz


def test_published_singular_values(data):
    A, s = olr.read_matrix(data("1138_bus.mtx.gz")), olr.read_matrix(data("1138_bus_SVD.mat"))
    np.testing.assert_allclose(np.linalg.eigvalsh(A.toarray())[::-1], s[:, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("coordinate real general\n3\n3 1.5D0\n% between\n 1 -2\n2 0", [-2, 0, 1.5]),
        ("coordinate integer general\n4 2\n4 7\n2 1", [0, 1, 0, 7]),
        ("coordinate real general\n3 1\n2 7", [0, 7, 0]),
        ("coordinate complex general\n2 1\n1 1 -2", [1 - 2j, 0]),
        ("coordinate pattern general\n3 2\n1\n3", [1, 0, 1]),
        ("coordinate real general\n2 0", [0, 0]),
        ("array real general\n2\n0.5\n4", [0.5, 4]),
        ("array complex\n2 1\n0 1\n4 0", [1j, 4]),
    ],
)
def test_vectors(content, expected, read):
    found = read("%%MatrixMarket vector " + content)
    assert found.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("coordinate real general\n3\n1 5\n2 6", "2 entries of a vector of 3: the file is cut off"),
        ("coordinate real general\n2 2\n1 5\n3 6", "line 4.* outside"),
        ("coordinate real general\n2 1\n1 1 5", "line 3.* a row, a value and no more"),
        ("array real general\n2 2\n1\n2\n3\n4", "line 2.* length of the vector"),
        ("array real symmetric\n1\n1", "only be general"),
    ],
)
def test_faulty_vectors(content, message, read):
    with pytest.raises(ValueError, match=message):
        read("%%MatrixMarket vector " + content)


@pytest.mark.parametrize(("setting", "used"), [(0, 3), (2, 2), (8, 3)])
def test_scipy_keeps_to_the_thread_limit_and_gets_its_setting_back(
    setting, used, read, monkeypatch
):
    reader, mmread, seen = scipy.io._fast_matrix_market, scipy.io.mmread, []

    def spy(*args, **options):
        seen.append(reader.PARALLELISM)
        return mmread(*args, **options)

    monkeypatch.setattr("oplowrank.io.market.thread_limit", lambda: 3)
    monkeypatch.setattr(reader, "PARALLELISM", setting)
    monkeypatch.setattr(scipy.io, "mmread", spy)
    read(PLAIN)
    with pytest.raises(ValueError, match="outside"):
        read(PLAIN.replace("2 1 ", "2 0 "))
    assert (seen, reader.PARALLELISM) == ([used, used], setting)
