"""What pandas, NumPy and R write reads back equal, or is refused with the keyword to pass."""

import csv
import itertools

import numpy as np
import pytest

import oplowrank as olr

pd = pytest.importorskip("pandas")

CASES = 150  # drawn from each product of options


def outcome(path, M, true, given):
    """Follows each refusal's advice as a user would who knows what is `true` of the file."""
    given = dict(given)
    while True:
        try:
            found = olr.read_matrix(path, **given)
        except ValueError as error:
            advice = {"header": f"header={true['header']}", "columns": "columns="}
            advice["decimal"] = f"decimal={true['decimal']!r}"
            offers = {keyword for keyword, words in advice.items() if words in str(error)}
            if not offers - set(given):
                return f"{given} is refused: {error}"
            keyword = min(offers - set(given))
            given[keyword] = true[keyword]
        else:
            return None if np.array_equal(found, M) else f"{given} gives {found.tolist()}"


def faults(path, M, header, decimal=".", names=None):
    """With no keyword, with each that is true of the file, and with the names in its header."""
    true = {"header": header, "decimal": decimal, "columns": range(-M.shape[1], 0)}
    starts = [{}, *({key: value} for key, value in true.items()), true]
    if names:
        starts.append(true | {"columns": names})
    found = filter(None, (outcome(path, M, true, given) for given in starts))
    return [f"{path.read_text()}\n{fault}" for fault in found][:1]


def drawn(rng, **options):
    product = list(itertools.product(*options.values()))
    for k in rng.permutation(len(product))[:CASES]:
        yield dict(zip(options, product[k], strict=True))


def matrix(rng, kind, shape):
    M = rng.standard_normal(shape)
    if kind == "integer":
        return rng.integers(-999, -99, shape) * rng.choice([1, -1], shape)
    M = np.round(64 * M) / 8 + 1 / 16  # exact in four decimals
    return M + 1j * M[::-1] if kind == "complex" else M


def index_of(kind, m, rng):
    return {
        "default": lambda: pd.RangeIndex(m),
        "sorted": lambda: pd.Index(rng.permutation(m)),
        "filtered": lambda: pd.Index(np.sort(rng.choice(3 * m, m, replace=False))),
        "text": lambda: pd.Index([f"site{k}" for k in range(m)]),
        "blanks": lambda: pd.Index([f"New site{k}" for k in range(m)]),
        "some marks": lambda: pd.Index([f"{'#a%'[k % 3]}{k}" for k in range(m)]),
        "all marks": lambda: pd.Index([f"#{k}" for k in range(m)]),
        "dates": lambda: pd.date_range("2024-01-30", periods=m),
        "times": lambda: pd.date_range("2024-01-30", periods=m, freq="h"),
        "levels": lambda: pd.MultiIndex.from_arrays([list("aabbccdd")[:m], np.arange(m) % 2]),
        "numbered levels": lambda: pd.MultiIndex.from_arrays(np.divmod(np.arange(m), 2)),
    }[kind]()


def frame_of(rng, kind, n, index, named, names):
    M = matrix(rng, kind, (int(rng.integers(4, 8)), n))
    columns = {
        "default": None,
        "words": list("xyzw")[:n],
        "years": range(2020, 2020 + n),
        "levels": pd.MultiIndex.from_product([["a"], list("xyzw")[:n]]),
        "numbered levels": pd.MultiIndex.from_product([["a"], range(n)]),
    }[names]
    frame = pd.DataFrame(M, index_of(index, len(M), rng), columns)
    return M, frame.rename_axis(["run", "step"][: frame.index.nlevels]) if named else frame


FRAMES = {
    "kind": ["real", "real", "integer", "complex"],
    "n": [1, 2, 4],
    "index": [
        *("default", "sorted", "filtered", "text", "blanks", "some marks", "all marks"),
        *("dates", "times", "levels", "numbered levels"),
    ],
    "named": [False, True],
    "names": ["default", "words", "years", "levels", "numbered levels"],
}


def leaves_no_trace(frame, labels, header):
    """The files that are, byte for byte, those of an ordinary matrix with another row or column."""
    integers = frame["kind"] == "integer"
    unmarked = frame["named"] or not header
    if (
        labels
        and integers
        and unmarked
        and frame["index"] in ("sorted", "filtered", "numbered levels")
    ):
        return True
    numbered = header and frame["names"] in ("default", "years", "numbered levels")
    alone = frame["n"] == 1 and (integers or frame["names"] != "default")
    return numbered and (alone or (integers and frame["names"] == "years"))


def assert_none(found):
    assert not found, f"{len(found)} faults:\n\n" + "\n\n".join(sorted(found, key=len)[:25])


def test_pandas_to_csv(tmp_path, rng):
    found, path = [], tmp_path / "A.csv"
    for options in drawn(
        rng,
        index=[True, True, True, False],
        header=[True, True, False],
        sep=",;\t |",
        decimal=".,",
        quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL],
        index_label=[None, None, False],
    ):
        choice = {key: values[rng.integers(len(values))] for key, values in FRAMES.items()}
        if not leaves_no_trace(choice, options["index"], options["header"]):
            M, frame = frame_of(rng, **choice)
            frame.to_csv(path, **options)
            names = list(frame) if options["header"] and choice["names"] == "words" else None
            decimal = options["decimal"] if "," in path.read_text() else "."
            decimal = decimal if choice["kind"] == "real" and "." not in path.read_text() else "."
            found += faults(path, M, options["header"], decimal, names)
    assert_none(found)


def test_pandas_to_string(tmp_path, rng):
    found, path = [], tmp_path / "A.txt"
    for choice in drawn(rng, **FRAMES, labels=[True, True, False], header=[True, True, False]):
        labels, header = choice.pop("labels"), choice.pop("header")
        if not leaves_no_trace(choice, labels, header):
            M, frame = frame_of(rng, **choice)
            frame.to_string(path, index=labels, header=header)
            names = list(frame) if header and choice["names"] == "words" else None
            found += faults(path, M, header, names=names)
    assert_none(found)


def test_numpy_savetxt(tmp_path, rng):
    found, path = [], tmp_path / "A.txt"
    for options in drawn(
        rng,
        kind=["real", "integer", "complex"],
        shape=[(1, 3), (5, 1), (4, 2), (5, 3)],
        delimiter=[" ", ",", ", ", "\t", ";"],
        fmt=["%.18e", "%.4f", "%12.4f", "%+.4f", "%g"],
        header=["", "names", "Measured on the third of May", "Run 7 of the year 2024\nnames"],
        footer=["", "That is all for now"],
        comments=["# ", "#", "% ", "// ", ""],
    ):
        M = matrix(rng, options.pop("kind"), options.pop("shape"))
        names = list("xyz")[: M.shape[1]] if "names" in options["header"] else None
        options["header"] = options["header"].replace(
            "names", options["delimiter"].join(names or "")
        )
        np.savetxt(path, M, **options)
        found += faults(path, M, bool(names), names=names)
    assert_none(found)


def write_table(M, labels, names, *, sep, dec, quote, corner):
    """The text that R's write.table gives. write.csv and write.csv2 have the `corner`."""

    def word(text):
        return f'"{text}"' if quote else text

    lines = [[word("")] * bool(corner and labels) + list(map(word, names))] if names else []
    for k, row in enumerate(M):
        spelled = [f"{x:.15g}".replace(".", dec).replace("j", "i") for x in row]
        lines.append([word(labels[k])] * bool(labels) + spelled if labels else spelled)
    return "".join(sep.join(line) + "\n" for line in lines)


def test_r(tmp_path, rng):
    found, path = [], tmp_path / "A.csv"
    for options in drawn(
        rng,
        kind=["real", "integer", "complex"],
        n=[1, 2, 3],
        labels=["", "12345", "31542", "abcde"],
        names=[True, False],
        form=[",.c", ";,c", " .", "\t.", ",.", " ,"],
        quote=[True, False],
    ):
        kind, labels, (sep, dec, *corner) = options["kind"], options["labels"], options["form"]
        if kind == "integer" and labels.isdigit() and not (options["names"] or options["quote"]):
            continue  # this is the file of a matrix with one more column
        M = matrix(rng, kind, (5, options["n"]))
        names = [f"V{j + 1}" for j in range(options["n"])] if options["names"] else None
        text = write_table(
            M, labels, names, sep=sep, dec=dec, quote=options["quote"], corner=corner
        )
        path.write_text(text)
        found += faults(path, M, bool(names), dec, names)
    assert_none(found)
