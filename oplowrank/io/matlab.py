"""MATLAB's .mat files, up to version 7. Only the variable that is wanted is loaded."""

import io
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from oplowrank.io.containers import checked, choose
from oplowrank.numerics.memory import require_memory

# The codes of a version 5 file: for the types of its elements, and the classes of its arrays.
_NUMBERS, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_TEXT, _SPARSE, _LAST_NUMERIC, _COMPLEX_FLAG = 4, 5, 15, 0x800
_FILE_HEADER = 128  # bytes
_OPENING = 1024  # bytes that hold the class, the shape and the name of a variable
_COPIES = 2  # a variable's bytes are checked, and then SciPy makes an array of them


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    numeric: bool
    nbytes: int  # when decompressed
    start: int = 0  # of its element in a version 5 file


def read_mat(file: IO[bytes], name: str | None) -> Any:
    with _whole():
        head = file.read(_FILE_HEADER)
        variables = list(_variables(file, head) if head.startswith(b"MATLAB") else _version_4(file))
    if len({variable.name for variable in variables}) < len(variables):
        raise ValueError("it is damaged: two of its variables have the same name")

    # The matrices in a struct or a cell are known only once it is loaded. Other ones can wait.
    root = re.split(r"[.{]", name or "Problem")[0]
    plain = {v.name: v for v in variables if v.numeric and 0 not in v.shape}
    found: dict[str, Any] = dict(plain)
    for variable in sorted(variables, key=lambda variable: variable.name != root):
        if (name or "Problem.A") not in found and not variable.numeric:
            found |= _fields(variable.name, _load(file, head, variable))
    if name is None and "Problem.A" in found:
        name = "Problem.A"
    names = list(found) if name else [key for key, M in found.items() if M.shape != (1, 1)]
    name = choose(names or found, name)
    M = _load(file, head, plain[name]) if name in plain else found[name]
    return checked(M) if sp.issparse(M) else M


@contextmanager
def _whole() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            yield
    except MemoryError:
        raise
    except Exception as error:  # the reader reports damage by whatever it trips over
        raise ValueError(f"it is damaged or cut off ({error})") from None


def _version_4(file: IO[bytes]) -> Iterator[Variable]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    for name, shape, kind in scipy.io.whosmat(file):
        dense = 8 * int(shape[0]) * int(shape[-1])
        yield Variable(name, shape, kind != "char", min(size, dense))


def _order(head: bytes) -> str:
    return "<" if head[126:] == b"IM" else ">"


def _variables(file: IO[bytes], head: bytes) -> Iterator[Variable]:
    """The variables of a version 5 file, from the first bytes of each."""
    order, start, end = _order(head), _FILE_HEADER, file.seek(0, os.SEEK_END)
    if end < start:
        raise ValueError("it ends within its header")
    while start < end:
        file.seek(start)
        (size,) = struct.unpack(order + "4xI", file.read(8))
        if start + 8 + size > end:
            raise ValueError("an element has an impossible type or size")
        opening = _element(file, order, start, _OPENING)
        if len(opening) < _OPENING:  # which is then all of it
            _check_elements(memoryview(opening), order)
        nbytes, flags, length = struct.unpack_from(order + "4xI8xI8xI", opening)
        numeric = _SPARSE <= flags & 0xFF <= _LAST_NUMERIC
        if numeric or flags & 0xFF < _TEXT:  # or a cell, a struct or an object, which hold arrays
            shape = struct.unpack_from(f"{order}{length // 4}i", opening, 32)
            if name := _name(opening[32 + length + -length % 8 :], order):
                yield Variable(name, shape, numeric, 8 + nbytes, start)
        start += 8 + size


def _name(element: bytes, order: str) -> str:
    kind, size = struct.unpack_from(order + "II", element)
    return (element[4:][: kind >> 16] if kind >> 16 else element[8:][:size]).decode("latin-1")


def _element(file: IO[bytes], order: str, start: int, most: int) -> bytes:
    """The first `most` bytes of a variable's element, decompressed."""
    file.seek(start)
    kind, size = struct.unpack(order + "II", file.read(8))
    if kind == _MATRIX:
        file.seek(start)
        return file.read(min(8 + size, most))
    if kind != _COMPRESSED:
        raise ValueError("an element has an impossible type or size")
    inflater, content = zlib.decompressobj(), io.BytesIO()
    while size and content.tell() < most:
        packed = file.read(min(size, io.DEFAULT_BUFFER_SIZE))
        size = size - len(packed) if packed else 0
        content.write(inflater.decompress(packed, most - content.tell()))
    if content.tell() < most and not inflater.eof:  # at which its checksum is compared
        raise ValueError("a compressed variable ends early")
    return content.getvalue()


def _load(file: IO[bytes], head: bytes, variable: Variable) -> Any:
    require_memory(_COPIES * variable.nbytes, f"the variable {variable.name!r}")
    with _whole():
        if variable.start:
            element = _element(file, _order(head), variable.start, variable.nbytes + 1)
            _check_elements(memoryview(element), _order(head))
            file = io.BytesIO(head + element)
            del element
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[variable.name], spmatrix=False)[variable.name]


def _check_elements(data: memoryview, order: str) -> list[int]:
    """The types of the elements in `data`. SciPy's reader crashes on one that is out of place."""
    at, types = 0, []
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        kind, size, at = (kind & 0xFFFF, 0, at + 8) if kind >> 16 else (kind, size, at + 8)
        content, at = data[at : at + size], at + size + -size % 8
        if len(content) < size or kind not in {*_NUMBERS, _MATRIX}:
            raise ValueError("an element has an impossible type or size")
        if kind == _MATRIX and size:
            parts = _check_elements(content, order)
            flags, dimensions = struct.unpack_from(order + "8xI8xI", content)  # the latter in bytes
            least = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX_FLAG)
            whole = len(parts) >= least and _NUMBERS.issuperset(parts) and dimensions >= 8
            if _TEXT <= flags & 0xFF <= _LAST_NUMERIC and not whole:
                raise ValueError("an array lacks some of its parts")
        types.append(kind)
    return types


def _fields(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a variable, each under the expression that MATLAB has for it."""
    if sp.issparse(value) or _is_numeric(value):
        if 0 not in value.shape:
            yield path, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{path}.{field}", value[field].item())
    elif type(value) is np.ndarray and value.dtype == object:
        for k, cell in enumerate(value.ravel("F"), 1):
            yield from _fields(f"{path}{{{k}}}", cell)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
