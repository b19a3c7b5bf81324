"""Matrix Market files.

SciPy's reader is fast, but takes as much of a number as it understands and drops the rest. So it is
given only lines that are known to be plain, as a general matrix, and the symmetry is applied here.
Lines are judged by their pattern, with every digit as 0: a large file has few patterns.
"""

import io
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io import _fast_matrix_market

from oplowrank.io.text import Text, quoted
from oplowrank.numerics.blas_threads import thread_limit
from oplowrank.numerics.dense import Array
from oplowrank.numerics.memory import require_memory

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_PATTERN = bytes.maketrans(b"123456789\t", b"000000000 ")
_MANTISSA = rb"(?:0+\.?0*|\.0+)"
_PLAIN = rb"-?" + _MANTISSA + rb"(?:[eE][+-]?0+)?"
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_LENIENT = rb"[+-]?" + _MANTISSA + rb"(?:[eEdD][+-]?0+|(?<=0)[+-]000)?"
_PIECE = 2**22  # bytes that are split into lines at once
_COPIES = 3  # of the text: as it stands, as SciPy is given it, and one while it is respelled
_PER_ENTRY = 40  # bytes for its indices and value, as they are read and as they are assembled
_threads_lock = threading.Lock()


class Header(NamedTuple):
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int | None  # the lines that are promised, which a vector may leave open
    vector: bool

    @property
    def indices(self) -> int:
        """How many stand before the value of an entry."""
        return self.sparse * (1 if self.vector else 2)


class Body(NamedTuple):
    """The text below the header. It serves to say where an entry stands."""

    text: bytes
    first_line: int

    def lines(self) -> Iterator[tuple[int, bytes]]:
        for number, line in enumerate(io.BytesIO(self.text), self.first_line):
            if content := line.partition(b"%")[0].strip():
                yield number, content

    def place(self, entry: int) -> str:
        number, line = next(islice(self.lines(), entry, None))
        return f"line {number}, {quoted(line.decode())},"

    def refuse(self, faulty: Array, reason: str) -> None:
        if faulty.any():
            raise ValueError(f"{self.place(int(faulty.argmax()))} {reason}")


def read_market(text: Text, size: int, decimal: str | None) -> Any:
    """The matrix or vector in a file of `size` bytes."""
    require_memory(_COPIES * size, "its text")
    header, body = _split(b"".join(x.replace("\u00a0", " ").encode() for x in text.pieces()))
    numbers, count = _plain_numbers(header, body, decimal)
    m, n = header.shape
    whole = not header.sparse and count == m * n  # a symmetric array may list both triangles
    if header.entries is None and count < m:
        raise ValueError(
            f"it has {count} entries of a vector of {m}: the file is cut off, or else its size "
            f"line should be '{m} {count}'"
        )
    if header.entries is not None and count != header.entries and not whole:
        cause = "the file is cut off" if count < header.entries else "correct the size line"
        raise ValueError(
            f"its header promises {header.entries} entries, but it has {count}: {cause}"
        )
    entries = count * (1 if header.symmetry == "general" else 3)  # while they are mirrored
    by_entries = header.sparse or header.symmetry != "general"
    nbytes = _PER_ENTRY * entries + 16 * m + 8 * n if by_entries else 16 * m * n
    require_memory(len(numbers) + nbytes, f"a {m} x {n} matrix of {count} entries")

    i, j, values = _parse(header, body, numbers, count)
    body.refuse(~np.isfinite(values), "has a number beyond the range of double precision")
    if "integer" in header.field:
        body.refuse(values % 1 != 0, "has a fraction, but the banner says 'integer': write 'real'")
    if header.vector:
        return _assemble(header, i, j, values).toarray().ravel() if header.sparse else values
    if not header.sparse:
        if header.symmetry == "general":
            return values.reshape(n, m).T
        skip = int(header.symmetry == "skew-symmetric")
        j, i = np.divmod(np.arange(count), m) if whole else np.triu_indices(n, skip)

    if header.symmetry == "general":
        M = _assemble(header, i, j, values)
    else:
        M = _mirrored(header, body, i, j, values)
    return M if header.sparse else M.toarray()


def _split(text: bytes) -> tuple[Header, Body]:
    stream = io.BytesIO(text)
    lines = ((n, line.decode().strip()) for n, line in enumerate(stream, 1) if line.strip())
    banner = next(lines)[1]
    words = banner.lower().lstrip("% ").replace("_", "-").split()[1:]
    vector = words[:1] == ["vector"]
    words += ["general"] * (vector and len(words) == 3)
    if not (
        len(words) == 4
        and (words[0] == "matrix" or (vector and words[3] == "general"))
        and words[1] in ("coordinate", "array")
        and words[2] in _VALUES
        and words[3] in _SYMMETRIES
        and words[1:3] != ["array", "pattern"]
    ):
        raise ValueError(
            f"its banner is {quoted(banner)}, where '%%MatrixMarket matrix' must be followed by "
            "coordinate or array; real, complex, integer or (for coordinate) pattern; and "
            "general, symmetric, skew-symmetric or hermitian. A 'vector' can only be general"
        )
    sparse, field, symmetry = words[1] == "coordinate", words[2], words[3]

    number, line = next(((n, line) for n, line in lines if not line.startswith("%")), (0, ""))
    if not number:
        raise ValueError("it ends before the line that gives the size: the file is cut off")
    sizes = line.partition("%")[0].split()
    if vector and 0 < len(sizes) < 2 + sparse:
        sizes.insert(1, "1")
    fits = sizes[1:2] == ["1"] and len(sizes) <= 2 + sparse if vector else len(sizes) == 2 + sparse
    if not fits or not all(re.fullmatch("[0-9]{1,18}", size) for size in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        wanted = "the length of the vector" if vector else f"the numbers of {wanted}"
        raise ValueError(f"line {number}, {quoted(line)}, should give {wanted}")
    m, n, *listed = map(int, sizes)
    if symmetry != "general" and m != n:
        raise ValueError(f"its banner says '{symmetry}', but its size is {m} x {n}")
    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    entries = next(iter(listed), None) if sparse else m * n if symmetry == "general" else triangle
    return Header(sparse, field, symmetry, (m, n), entries, vector), Body(stream.read(), number + 1)


def _plain_numbers(header: Header, body: Body, decimal: str | None) -> tuple[bytes, int]:
    """The entries, spelled as SciPy reads them in full, and how many there are."""
    text = re.sub(rb"%.*", b"", body.text) if b"%" in body.text else body.text
    text = text.replace(b",", b".") if decimal == "," else text
    patterns, count = _patterns(text)

    def form(index: bytes, value: bytes) -> re.Pattern[bytes]:
        fields = [index] * header.indices + [value] * _VALUES[header.field]
        return re.compile(rb" +".join(fields))

    plain, lenient = form(rb"0+", _PLAIN), form(rb"\+?0+", _LENIENT)
    if all(map(plain.fullmatch, patterns)):
        return text, count
    if faulty := {pattern for pattern in patterns if not lenient.fullmatch(pattern)}:
        lines = enumerate(Body(text, 0).lines())
        entry, line = next(
            (k, line) for k, (_, line) in lines if line.translate(_PATTERN) in faulty
        )
        raise ValueError(f"{body.place(entry)} {_fault(header, line)}")
    text = text.translate(bytes.maketrans(b"dD", b"ee"))
    if any(re.search(rb"0[+-]", pattern) for pattern in patterns):
        text = re.sub(rb"(?<=[0-9])(?=[+-])", b"e", text)
    return text.replace(b"+", b""), count


def _patterns(text: bytes) -> tuple[set[bytes], int]:
    """The patterns of the lines that are not blank, and the number of those lines."""
    patterns, count, start = set(), 0, 0
    while start < len(text):
        end = text.find(b"\n", start + _PIECE) + 1 or len(text)
        lines = text[start:end].translate(_PATTERN).split(b"\n")
        found = set(lines)
        count += len(lines) - sum(lines.count(line) for line in found if not line.strip())
        patterns |= found
        start = end
    return {pattern.strip() for pattern in patterns} - {b""}, count


def _fault(header: Header, line: bytes) -> str:
    fields = ["a row", "a column"][: header.indices]
    fields += [[], ["a value"], ["a real part", "an imaginary part"]][_VALUES[header.field]]
    if b"," in line and len(line.split()) == len(fields):
        return "has a comma in a number: if that is the decimal mark, pass decimal=','"
    if re.search(rb"(?i)\b(nan|inf)", line):
        return "has NaN or infinity"
    return f"should hold {', '.join(fields)} and no more, as the banner says '{header.field}'"


def _parse(header: Header, body: Body, numbers: bytes, count: int) -> tuple[Array, Array, Array]:
    """The rows, columns and values, in the order of the file. An array has only values."""
    (m, n), none = header.shape, np.zeros(0, int)
    field = header.field if header.field in ("complex", "pattern") else "real"
    if not count:
        return none, none, np.zeros(0, complex if field == "complex" else float)
    layout, size = ("coordinate", f"{m} {n} {count}") if header.sparse else ("array", f"{count} 1")
    head = f"%%MatrixMarket matrix {layout} {field} general\n{size}\n".encode()
    if header.indices == 1:  # SciPy reads no vectors, so each entry is put in row 1
        head = head.replace(size.encode(), f"1 {m} {count}".encode())
        numbers = re.sub(rb"(?m)^(?=[ \t]*[0-9])", b"1 ", numbers)
    try:
        with _limited_threads():
            M = scipy.io.mmread(io.BytesIO(b"".join([head, numbers, b"\n"])), spmatrix=False)
    except (ValueError, OverflowError):
        for entry, (_, line) in enumerate(body.lines() if header.sparse else ()):
            i, j, *_ = *map(int, line.split()[: header.indices]), 1
            if not (0 < i <= m and 0 < j <= n):
                raise ValueError(
                    f"{body.place(entry)} is outside the {m} x {n} matrix. Indices start at 1"
                ) from None
        raise
    if not header.sparse:
        return none, none, M.ravel()
    return (M.col, M.row, M.data) if header.vector else (M.row, M.col, M.data)


@contextmanager
def _limited_threads() -> Iterator[None]:
    """SciPy's reader takes a thread for each core of the host, unless a global says otherwise."""
    with _threads_lock:
        before, limit = _fast_matrix_market.PARALLELISM, thread_limit()
        _fast_matrix_market.PARALLELISM = min(before or limit, limit)
        try:
            yield
        finally:
            _fast_matrix_market.PARALLELISM = before


def _assemble(header: Header, i: Array, j: Array, values: Array) -> Any:
    """Repeated entries add up, unless they are only a pattern."""
    M = sp.csr_array((values, (i, j)), shape=header.shape)
    if header.field == "pattern":
        M.data[:] = 1
    return M


def _mirrored(header: Header, body: Body, i: Array, j: Array, values: Array) -> Any:
    """The whole matrix. An entry may stand in either triangle, or in both if the two agree."""
    name, rounding = header.symmetry, 16 * math.ulp(1.0)

    def mirror(x: Array) -> Array:
        return -x if name == "skew-symmetric" else x.conj() if name == "hermitian" else x

    def differ(x: Array, y: Array) -> Array:
        return np.asarray(np.abs(x / 2 - y / 2) > rounding * np.abs(x))

    if header.field != "pattern":
        unfit = (i == j) & differ(values, mirror(values))
        body.refuse(unfit, f"cannot be on the diagonal of a {name} matrix")

    upper = i < j
    i, j, values = np.maximum(i, j), np.minimum(i, j), np.where(upper, mirror(values), values)
    if upper.any():
        listed = _assemble(header, i[~upper], j[~upper], np.ones(len(i) - upper.sum()))
        twice = upper & (listed[i, j] != 0)
        below, above = (_assemble(header, i[k], j[k], values[k]) for k in (~upper, upper))
        reason = f"disagrees with the entry opposite, but the banner says '{name}': write 'general'"
        body.refuse(twice & differ(below[i, j], above[i, j]), reason)
        i, j, values = i[~twice], j[~twice], values[~twice]

    lower = _assemble(header, i, j, values).tocoo()
    i, j, values, off = lower.row, lower.col, lower.data, lower.row != lower.col
    places = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
    return sp.csr_array((np.concatenate([values, mirror(values[off])]), places), shape=header.shape)
