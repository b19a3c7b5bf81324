import numpy as np
import pytest

import oplowrank as olr

PLAIN = "1234.5,-2,0.25\n4,5e-3,6\n"
MATRIX = [[1234.5, -2, 0.25], [4, 0.005, 6]]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, suffix="csv", **options):
        path = tmp_path / f"A.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return olr.read_matrix(path, **options)

    return read


SPELLINGS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": PLAIN.replace(",", "   ").replace("\n", "\n  "),
    "spaced": PLAIN.replace(",", " , "),
    "bars": PLAIN.replace(",", "|"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "decimal commas in quotes": '"1234,5",-2,"0,25"\n4,"0,005",6',
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "German thousands": GERMAN.replace("1234", "1.234"),
    "French thousands": GERMAN.replace("1234", "1\u202f234"),
    "thousands by a blank": GERMAN.replace("1234", "1 234").replace(";", "\t"),
    "Fortran": PLAIN.replace("5e-3", "+5.D-3"),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "header": "a,b,c\n" + PLAIN,
    "header with units": 'x (m),"y, in m",2nd\n' + PLAIN,
    "header as a comment": "# a,b,c\n" + PLAIN,
    "title": "Run 7 of 2024\n\n" + PLAIN,
    "title with a number": "Run,7\n" + PLAIN,
    "padded title and header": "Steifigkeit, März;;\n;;\na;b;c\n" + GERMAN,
    "title over blanks": "Matrix 3\n" + PLAIN.replace(",", " "),
    "declared delimiter": "sep=;\n" + GERMAN,
    "empty rows": "\n" + PLAIN.replace("\n", "\n,,\n \n"),
    "margins": ",1234.5,-2,0.25,,\n,4,5e-3,6,,",
    "one trailing comma": PLAIN.replace("6", "6,"),
    "pandas": ",0,1,2\n0,1234.5,-2,0.25\n1,4,5e-3,6",
    "R": '"","V1","V2","V3"\n"1",1234.5,-2,0.25\n"2",4,5e-3,6',
    "R table": '"V1" "V2" "V3"\n"1" 1234.5 -2 0.25\n"2" 4 5e-3 6',
    "row names": ",a,b,c\nfirst,1234.5,-2,0.25\nsecond,4,5e-3,6",
    "Excel UTF-8": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel Unicode": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-le"),
    "UTF-32": PLAIN.encode("utf-32"),
    "code page": ("Höhe;Länge;µ\n" + GERMAN).encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_matrix(name, read):
    np.testing.assert_array_equal(read(SPELLINGS[name]), MATRIX, strict=True)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("7", {}, [[7]]),
        ("1,2\n3,4", {}, [[1, 2], [3, 4]]),
        ("0,1,2\n3,4,5", {}, [[0, 1, 2], [3, 4, 5]]),
        ("b\n1.5\n2", {}, [[1.5], [2]]),
        ("1.234\n2.345", {}, [[1.234], [2.345]]),
        ("1,5\n2,05", {"decimal": ","}, [[1.5], [2.05]]),
        ("1,5\n2,05", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("1,5\n2,5", {"suffix": "tsv"}, [[1.5], [2.5]]),
        ("1.5,2\n3,4", {"suffix": "tsv"}, [[1.5, 2], [3, 4]]),
        ("x,y\n-,%\n3,4", {"header": True}, [[3, 4]]),
        ("1,234;2", {"decimal": "."}, [[1234, 2]]),
        ("0,1\n1.5,2.5", {"header": True}, [[1.5, 2.5]]),
        ("0,1\n1.5,2.5", {"header": False}, [[0, 1], [1.5, 2.5]]),
        ("Title\nx,2020\n1,2", {"header": True}, [[1, 2]]),
        ("1+2i,3\n(1.5-2e1j),-4j", {}, [[1 + 2j, 3], [1.5 - 20j, -4j]]),
        ("day,x,y\nMon,1,2\nTue,3,4", {"columns": ["y", 1]}, [[2, 1], [4, 3]]),
        ("Mon,1,2\nTue,,4", {"columns": -1}, [[2], [4]]),
        ("a,b\n1,2,\n3,4,", {"columns": ["b", -1]}, [[2, 2], [4, 4]]),
        ("a,b,\n1,2\n3,4", {"columns": "b"}, [[2], [4]]),
        ("1,2,\n3,4\n5,6", {"columns": -1}, [[2], [4], [6]]),
        ('"a" "b"\n"1" 2 3\n"2" 4 5', {"columns": "a"}, [[2], [4]]),
        ("Time (s) x y\n1 2 3\n4 5 6", {"columns": 1}, [[2], [5]]),
        ("Time (s) x y\n1 2 3\n4 5 6", {"columns": "Time"}, [[1], [4]]),
        ("a,b,note\n1.5,2.5\n4.5,5.5", {"columns": ["b", np.int64(0)]}, [[2.5, 1.5], [5.5, 4.5]]),
        ("x\n1,5\n2,25", {"columns": "x", "decimal": ","}, [[1.5], [2.25]]),
        ("1,05\n2,25", {"columns": [0, 1]}, [[1, 5], [2, 25]]),
        ("2 3\n1 2 3\n4 5 6", {"header": True}, [[1, 2, 3], [4, 5, 6]]),
        ("Title\n0.5,1.0,1.5\n4,2,7", {"header": True}, [[4, 2, 7]]),
        ("Title\n2020;2021\n4;7", {"header": True}, [[4, 7]]),
        ("# u v\n0 1\n0.5 2", {"columns": ["u"]}, [[0], [0.5]]),
        ("u,v\nm,m\n0,1\n0.5,2", {"header": True}, [[0, 1], [0.5, 2]]),
        ("1 2\n3 4", {"suffix": "mat"}, [[1, 2], [3, 4]]),
    ],
)
def test_read_as_meant(content, options, expected, read):
    np.testing.assert_array_equal(read(content, **options), expected)


@pytest.mark.parametrize("delimiter", [",", "\t", " ", ";"])
@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (120, 70)])
def test_what_numpy_saves_comes_back_exactly(shape, delimiter, tmp_path, rng):
    M = rng.standard_normal(shape)
    for X in (M, M + 1j * M[::-1]):
        np.savetxt(tmp_path / "A.txt", X, delimiter=delimiter, header="made by a test")
        np.testing.assert_array_equal(olr.read_matrix(tmp_path / "A.txt"), X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,,6", "row 2, column 2 is empty"),
        ("1,2,3\n4,5,", "row 2, column 3 is empty"),
        (",2,3\n4,5,6", "row 1, column 1 is empty"),
        ("1\t2\t3\n4\t\t6", "row 2, column 2 is empty"),
        ("1\t\t3\n4\t\t6", "row 1, column 2 is empty"),
        ("a,b,c\n1,2,\n4,5,", r"row 2, column 3 \(c\) is empty"),
        ("a,b\n\n1,2\n3,four", r"row 4, column 2 \(b\) holds 'four', which is not a number"),
        ("1,x,3\n4,5,6", "row 1, column 2 holds 'x'.* header=True"),
        ("NA,NA\n1,2", "row 1, column 1 holds 'NA', which is not a finite"),
        ("1.5.2\n3", "row 1, column 1 holds '1.5.2'"),
        ("1\n#DIV/0!\n3", "row 2, column 1 holds '#DIV/0!'"),
        ("1,nan\n3,4", "row 1, column 2 holds 'nan'"),
        ("1.0,1e999\n3,4", "row 1, column 2 .* beyond double"),
        ('1\n""\n3', "row 2, column 1 is empty"),
        ('""', "row 1, column 1 is empty"),
        ("about 1.5\n3\n4", "row 1.*'about 1.5'"),
        ("1 200 300;\n4 500 600;", "'1 200 300', which is ambiguous"),
        ("1_0,2\n3,4", "row 1, column 1"),
        ("1,2,3\n4,5\n7,8,9", "row 2, '4,5', has 2 columns, where others have 3"),
        ("1,2\n4,5,6\n7,8", "row 2, '4,5,6', has 3 columns"),
        ("4,5,6\n7,8,9\nTotal", "row 3, 'Total', has 1 column,"),
        ("1,234;2\n3;4,567", "'1,234', which is ambiguous"),
        ("1.234;2\n3;4", "'1.234', which is ambiguous"),
        ("1,5;2.5\n3;4", "decimal mark is not that of the other cells"),
        ("1,5\n2,05", "ambiguous: pass decimal=','"),
        ("1,5\n2\n3,25", "ambiguous"),
        ("b\n1,5\n2,5", "ambiguous"),
        ("0,1\n1.5,2.5", "ambiguous: pass header=True or header=False"),
        ("a,b\n", "no numbers"),
        (" \n", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "binary data"),
    ],
)
def test_refusals_name_the_file_and_the_cause(content, message, read):
    with pytest.raises(ValueError, match=f"A.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["z"]}, "no column named 'z': its header has a, b, c"),
        ({"columns": [3]}, "no column 3"),
        ({"columns": []}, "names or positions"),
        ({"columns": [1.5]}, "names or positions"),
        ({"name": "a"}, "takes columns="),
        ({"decimal": ";"}, "decimal must be"),
        ({"header": 0}, "header must be"),
        ({"header": False}, "holds 'a'"),
    ],
)
def test_wrong_options(options, message, read):
    with pytest.raises((ValueError, TypeError), match=message):
        read("a,b,c\n" + PLAIN, **options)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("Time (s) x y\n1 2 3\n4 5 6", "x", "rows have 3 columns, so the name 'x' is ambiguous"),
        ("Time (s) x y\n1 2 3\n4 5 6", "y", "give its position"),
        ("     a    b\n0  2.5  3.5\n1  4.5  5.5", "a", "give its position"),
        ("x,y\n1,5,2,5\n3,25,4,75", "y", "give its position"),
        ("x\n1,5\n2,25", "x", "pass decimal=','"),
        ("1,05\n2,25", 0, "pass decimal=','"),
        ("1,05\n2,25", -1, "pass decimal=','"),
        ("1,2,\n3,4\n5,6", 2, "no column 2: there are 2"),
        ("a,b,c\n1,2,\n4,5,", -1, r"column 3 \(c\) is empty"),
    ],
)
def test_a_chosen_column_is_never_taken_for_its_neighbour(content, column, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, columns=[column])


def test_public_tables(data):
    path = data("housing.csv")
    places = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1))
    np.testing.assert_array_equal(olr.read_matrix(path, columns=["longitude", "latitude"]), places)
    with pytest.raises(ValueError, match=r"row 292, column 5 \(total_bedrooms\) is empty"):
        olr.read_matrix(path, columns=range(9))
    with pytest.raises(ValueError, match=r"row 2, column 1 \(date\) .* columns="):
        olr.read_matrix(data("co2-ppm-daily.csv"))


ROWS = "{0}0.5{1}-2.25\n{2}1.5{1}3.75\n{3}-7.5{1}0.125\n"
NUMBERS = [[0.5, -2.25], [1.5, 3.75], [-7.5, 0.125]]
BARE = ROWS.format("", ",", "", "")
INDEXED = ROWS.format("5,", ",", "0,", "2,")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (",Unnamed: 0,u,v\n" + ROWS.format("0,7,", ",", "1,4,", "2,9,"), {}),
        (",0,1\n" + INDEXED, {}),
        (",u,v\n" + INDEXED, {"columns": [0, 1]}),
        (",u,v\n" + INDEXED, {"columns": [1, 2]}),
        (",7,9\n" + INDEXED, {"columns": ["7", "9"]}),
        (",u,v\n" + ROWS.format("1,", ",", "#2,", "%3,"), {}),
        ("u,v\n" + INDEXED, {"header": True}),
        ("u,v\n,m\n" + BARE, {}),
        ("u,v\nkg,m\n" + BARE, {"columns": ["u", "v"]}),
        ("% made by hand\n% u v\n" + BARE, {"columns": ["u", "v"]}),
        ("# u,v\n" + BARE, {"header": True}),
        ("# made by hand\n0,1\n" + BARE, {"header": True}),
        (BARE + "#4.5,1.5\n#2.5,1.5\n", {}),
        ("u,v\n" + BARE + "Source: a survey\n", {"header": True}),
        ("Results\n" + BARE, {}),
        ('Results\n""\n' + BARE, {}),
        ("3,2\n" + BARE, {"header": True}),
        ("Spectra\n400.5,407.5\n" + BARE, {"header": True, "columns": ["400.5", "407.5"]}),
        ("% change,v\n" + BARE, {"columns": ["% change", "v"]}),
        (",0,1\n" + ROWS.format("#1,", ",", "2,", "3,"), {}),
        (",u,v\n" + ROWS.format(",", ",", "b,", "c,"), {}),
        ("My results\n" + BARE.replace(",", " "), {}),
    ],
)
def test_headers_labels_and_comments_are_set_aside(content, options, read):
    np.testing.assert_array_equal(read(content, **options), NUMBERS)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("u,v\n" + INDEXED, {}, "header=True if it is a header .* header=False if it is a title"),
        ("u,v\n" + INDEXED, {"columns": [0, 1]}, "header=True"),
        (",u,v\n" + INDEXED, {"columns": [1]}, "'v' without the labels and 'u' with them"),
        (",7,9\n" + INDEXED, {"columns": [1, 2]}, "header=True"),
        ("k,0,1\n" + INDEXED, {"columns": [1, 2]}, "header=True"),
        ("# u,v\n0,1\n" + BARE, {"header": True}, "header=False if it is a row"),
        ("10,20\n" + BARE, {}, "header=True or header=False"),
        ("0,1\n5,7\n2,2\n", {}, "header=True or header=False"),
        ("# my own data\n" + BARE, {"header": True}, "pass header=False"),
        (",u,v\nfirst,,\nb,1,2\nc,3,4\n", {}, r"row 2, column 2 \(u\) is empty"),
        (",u\nfirst,NaN\nb,1\nc,3\n", {}, "row 2.* not a finite number"),
        (",u\na,1.5\n# of runs,4\nc,2.5\n", {}, "line 3.* a comment or a row"),
        ("x,y\n" + "1.5,\n" * 301 + "1.5,2\n1.5,\n", {}, r"column 2 \(y\) is empty"),
        (",1.5\n" * 301 + "2,1.5\n,1.5\n", {}, "row 302, column 1 holds '2'"),
    ],
    ids=lambda _: "",
)
def test_no_row_or_column_is_lost_or_gained_in_silence(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize("top", ["", "run,u,v\n"])
def test_both_values_that_a_refusal_offers_for_row_numbers_work(top, read):
    offers = r"columns=range\(-2, 0\) to leave them out, or columns=range\(-3, 0\) to keep"
    with pytest.raises(ValueError, match=offers):
        read(top + INDEXED)
    np.testing.assert_array_equal(read(top + INDEXED, columns=range(-2, 0)), NUMBERS)
    np.testing.assert_array_equal(read(top + INDEXED, columns=range(-3, 0))[:, 0], [5, 0, 2])


@pytest.mark.parametrize(
    "M",
    [
        np.arange(12).reshape(4, 3),
        abs(np.subtract.outer(range(4), range(4))),
        np.add.outer(range(1, 5), range(4)),
        np.eye(4),
        [[4, 0.5, 0], [1, 3, 0.25], [0, 1, 5]],
        [[1], [0.5], [0.25]],
        [[1990, 0.5], [1991, 1.5], [1992, 2.5]],
    ],
)
def test_ordinary_matrices_with_whole_numbers_need_no_keyword(M, tmp_path):
    np.savetxt(tmp_path / "A.csv", M, "%g", ",")
    np.testing.assert_array_equal(olr.read_matrix(tmp_path / "A.csv"), M)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize(("last", "value"), [("2,5", 2.5), ("2.5", 2.5), ("2+1i", 2 + 1j)])
def test_the_last_block_has_a_say_in_all_before_it(last, value, encoding, read, monkeypatch):
    monkeypatch.setattr("oplowrank.io.text._PIECE", 7)
    text = "Höhe;Maß\r\n" + "7;-1\r\n\r\n# größer\r\n" * 300 + f"7;{last}"
    found = read(text.encode(encoding), columns=["Maß"])
    np.testing.assert_array_equal(found[:, 0], [-1] * 300 + [value])
    with pytest.raises(ValueError, match="row 903, column 2 .* 'x'"):
        read((text + "\r\n7;x").encode(encoding))
