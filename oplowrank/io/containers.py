"""Files that hold named arrays: .npz and .mat."""

import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from oplowrank.io.archive import Archive

# The codes of a version 5 .mat file: for the types of its elements, and the classes of its arrays.
_NUMBERS, _MATRIX, _COMPRESSED = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}, 14, 15
_TEXT, _SPARSE, _LAST_NUMERIC, _COMPLEX_FLAG = 4, 5, 15, 0x800


def read_npz(file: IO[bytes], name: str | None) -> Any:
    archive = Archive(file)
    if "[Content_Types].xml" in archive.members or "mimetype" in archive.members:
        raise ValueError("it is a spreadsheet or another office document: save it as CSV")
    if not archive.names:
        raise ValueError("it is a zip archive without NumPy arrays: unpack it first")
    if name is None and {"format_version", "kind"} <= set(archive.names):
        raise ValueError("it is a saved result, and not a matrix: olr.load opens it")
    if name is None and {"format", "shape", "data"} <= set(archive.names):
        return _sparse(archive)
    if name is None and len(archive.names) > 1:  # a scalar or a label beside it leaves no doubt
        arrays = [key for key in archive.names if _is_numeric(X := archive[key]) and X.size > 1]
        return archive[_choose(arrays or archive.names, None)]
    return archive[_choose(archive.names, name)]


def _sparse(archive: Archive) -> Any:
    """What `scipy.sparse.load_npz` gives, with the indices checked before anything follows them."""
    layout = np.ravel(archive["format"]).astype(str).tolist()
    data, shape = archive["data"], tuple(np.ravel(archive["shape"]).tolist())
    parts: tuple[Any, Any] | tuple[Any, Any, Any]
    if layout == ["coo"]:
        coords = "coords" in archive.names
        parts = data, tuple(archive["coords"]) if coords else (archive["row"], archive["col"])
    elif layout == ["dia"]:
        parts = data, archive["offsets"]
    elif layout in (["csr"], ["csc"], ["bsr"]):
        parts = data, archive["indices"], archive["indptr"]
    else:
        raise ValueError(f"it holds a sparse matrix in the unknown format {layout}")
    try:
        return _checked(getattr(sp, f"{layout[0]}_array")(parts, shape=shape))
    except (ValueError, TypeError) as error:
        raise ValueError(f"its sparse matrix is damaged ({error})") from None


def _checked(M: Any) -> Any:
    if hasattr(M, "check_format"):
        M.check_format(full_check=True)
    return M


def read_mat(file: IO[bytes], name: str | None) -> Any:
    try:
        if (head := file.read(128)).startswith(b"MATLAB"):
            _check_elements(memoryview(file.read()), "<" if head[126:] == b"IM" else ">", top=True)
        file.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            variables = scipy.io.loadmat(file, spmatrix=False)
    except MemoryError:
        raise
    except Exception as error:  # the reader reports damage by whatever it trips over
        raise ValueError(f"it is damaged or cut off ({error})") from None
    found = {
        path: M
        for key, value in variables.items()
        if not key.startswith("__")
        for path, M in _fields(key, value)
    }
    if name is None and "Problem.A" in found:
        name = "Problem.A"
    names = list(found) if name else [key for key, M in found.items() if M.shape != (1, 1)]
    M = found[_choose(names or found, name)]
    return _checked(M) if sp.issparse(M) else M


def _check_elements(data: memoryview, order: str, top: bool = False) -> list[int]:
    """The types of the elements in `data`. SciPy's reader crashes on one that is out of place."""
    at, types = 0, []
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        kind, size, at = (kind & 0xFFFF, 0, at + 8) if kind >> 16 else (kind, size, at + 8)
        content, at = data[at : at + size], at + size + (0 if top else -size % 8)
        if len(content) < size or kind not in {*_NUMBERS, _MATRIX, _COMPRESSED}:
            raise ValueError("an element has an impossible type or size")
        if kind == _COMPRESSED:
            zlib.decompress(content)  # for its checksum
        elif kind == _MATRIX and size:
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


def _choose(names: Collection[str], name: str | None) -> str:
    if not names:
        raise ValueError("it holds no array of numbers")
    listed = ", ".join(list(names)[:20]) + ", ..." * (len(names) > 20)
    if name is None and len(names) > 1:
        raise ValueError(f"it holds several matrices ({listed}): choose one with name=")
    if name is not None and name not in names:
        raise ValueError(f"it holds no matrix named {name!r}, only {listed}")
    return next(iter(names)) if name is None else name
