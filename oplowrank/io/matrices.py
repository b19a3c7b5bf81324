"""`read_matrix`: tell the format from the content, and refuse what would be misread."""

from __future__ import annotations

import errno
import importlib
import io
import numbers
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.validation import float_dtype
from oplowrank.io.archive import check_npy, naming
from oplowrank.numerics.memory import format_bytes, require_memory

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_INDEX = 8  # bytes, at most, for an index of a sparse matrix
_HDF5 = b"\x89HDF"
# What a file starts with, or has at some offset, and what to do about it.
_FOREIGN = {
    (0, b"MATLAB 7."): "it is a MATLAB v7.3 file, which is HDF5: re-save it with save(..., '-v7')",
    (0, _HDF5): "it is an HDF5 file: read it with h5py, and re-save it with numpy.save",
    (0, b"# Created by Octave"): "it is in Octave's text format: re-save it with save -v7",
    (0, b"\xd0\xcf\x11\xe0"): "it is an Excel workbook: save it as CSV",
    (0, b"\x80\x04\x95"): "it is a pickle, which can run any code: re-save it with numpy.save",
    (0, b"\x80\x05\x95"): "it is a pickle, which can run any code: re-save it with numpy.save",
    (0, b"version https://git-lfs"): "it is a Git LFS pointer: fetch the file with git lfs pull",
    (257, b"ustar"): "it is a tar archive: unpack it, and read the matrix file inside",
}
_BANNER = re.compile(r"(?i)\s*%+ ?MatrixMarket")
_HARWELL_BOEING = re.compile(r"(?i).*\n[ 0-9]+\n[RCPIQ][SUHZR][AE] +[0-9]+ +[0-9]+ +[0-9]+")


def read_matrix(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    columns: Iterable[str | int] | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Any:
    """The matrix in a Matrix Market, .npy, .npz, .mat, CSV or TSV file, which may be compressed.

    The format is told from the content. Nothing is unpickled, and nothing in doubt is guessed.

    Parameters
    ----------
    path : str or path-like
    name : str, optional
        Which array of an .npz or .mat file that holds several, such as "K" or "Problem.b".
        SuiteSparse's ``Problem.A`` needs no naming.
    columns : list of str or int, optional
        Which columns of a table, by their names in the header or by their positions: 0 is the
        first and -1 the last.
    header : bool, optional
        Whether a table has a header. It is needed only where a line may be a header, a title or a
        row. With either value, lines of words below the table are set aside.
    decimal : {".", ","}, optional
        The decimal mark of a text file. It is needed only where the file leaves it in doubt.

    Returns
    -------
    ndarray, numpy.memmap or scipy.sparse.csr_array
        Sparse if the file is. An .npy file is mapped read-only, in the dtype that it has. From
        other files, integers become float64. A vector that NumPy saved stays 1-D.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or of another format. The message names the file, the
        cause, and the line or cell if there is one.
    MemoryError
        If the matrix cannot fit, before it is read. The message names the file and the size.

    Examples
    --------
    >>> with open("table.csv", "w") as file:
    ...     print("x;y", "1,5;2", "-0,25;4", sep="\\n", file=file)
    >>> olr.read_matrix("table.csv")
    array([[ 1.5 ,  2.  ],
           [-0.25,  4.  ]])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if header is not None and not isinstance(header, bool):
        raise TypeError(f"header must be True, False or None, not {header!r}")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, not {name!r}")
    file = Path(path)
    with file.open("rb") as stream, naming(str(file), "read"):
        with _unpacked(stream if stream.seekable() else io.BytesIO(stream.read())) as source:
            M = _read(source, file, name, _as_columns(columns), header, decimal)
        return _as_matrix(M)


def _as_columns(columns: Any) -> list[str | int] | None:
    if columns is None:
        return None
    listed = [columns] if isinstance(columns, str | numbers.Integral) else list(columns)
    if not listed or any(
        isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in listed
    ):
        raise TypeError(f"columns must be a list of names or positions, not {columns!r}")
    return [column if isinstance(column, str) else int(column) for column in listed]


def _read(
    stream: IO[bytes],
    file: Path,
    name: str | None,
    columns: list[str | int] | None,
    header: bool | None,
    decimal: str | None,
) -> Any:
    # The readers load on first use, to keep `import oplowrank` short.
    from oplowrank.io import containers, market, matlab, text
    from oplowrank.io.table.read import read_table

    def refuse(kind: str, **options: Any) -> None:
        for option, value in options.items():
            if value is not None:
                raise ValueError(f"{option}= does not apply to {kind}")

    start = _start(stream)
    suffixes = {suffix.lower() for suffix in file.suffixes[-2:]}
    for (offset, mark), reason in _FOREIGN.items():
        if start.startswith(mark, offset):
            raise ValueError(reason)
    if start.startswith(b"\x93NUMPY"):
        refuse("an .npy file", name=name, columns=columns)
        return _read_npy(stream, file)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        refuse("an .npz file", columns=columns)
        return containers.read_npz(stream, name)
    # Version 4 has no mark, and MATLAB also writes plain text under this suffix.
    if re.match(rb"MATLAB 5.0 MAT", start) or (".mat" in suffixes and b"\0" in start[:128]):
        refuse("a .mat file", columns=columns)
        return matlab.read_mat(stream, name)
    if file.suffix.lower() in (".npy", ".npz"):
        raise ValueError("it does not start as NumPy's files do: it is damaged, or misnamed")

    content = text.Text(stream)
    opening = next(filter(str.strip, content.pieces()), "")
    if _BANNER.match(opening):
        refuse("a Matrix Market file", name=name, columns=columns)
        return market.read_market(content, stream.seek(0, os.SEEK_END), decimal)
    if _HARWELL_BOEING.match(opening):
        raise ValueError(
            "it is in the Harwell-Boeing or Rutherford-Boeing format: get it as Matrix Market, or "
            "re-save it with scipy.io.mmwrite(new, scipy.io.hb_read(old))"
        )
    if suffixes & {".mtx", ".mm"} or "%%matrixmarket" in opening[:4096].lower():
        raise ValueError(
            "it does not start with a banner like '%%MatrixMarket matrix coordinate real general', "
            "without which the meaning of its numbers is unknown"
        )
    refuse("a table, which takes columns=", name=name)
    tabs = bool(suffixes & {".tsv", ".tab"})
    return read_table(content, tabs=tabs, columns=columns, header=header, decimal=decimal)


def _start(stream: IO[bytes]) -> bytes:
    start = stream.read(512)
    stream.seek(0)
    if not start:
        raise ValueError("it is empty")
    return start


@contextmanager
def _unpacked(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The content, which is decompressed as it is read, if need be."""
    start = _start(stream)
    name = next((name for mark, name in _COMPRESSED.items() if start.startswith(mark)), None)
    if name is None:
        yield stream
        return
    module = importlib.import_module(name)
    try:
        with module.open(stream) as inner, _unpacked(inner) as content:
            yield content
    except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise ValueError(f"its {name} data is damaged or cut off ({error})") from None


def _read_npy(stream: IO[bytes], file: Path) -> Any:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    nbytes = check_npy(stream, size, "its array")
    if not nbytes or not isinstance(stream, io.BufferedReader):
        require_memory(nbytes, "its array, which only a plain file can leave on the disk,")
        return np.load(stream)
    try:
        return np.load(file, mmap_mode="r")
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise OSError(error.errno, error.strerror, str(file)) from None
        raise MemoryError(
            f"its memory map needs {format_bytes(nbytes)} of address space, which is more than "
            "this process may have: raise the limit, as with ulimit -v"
        ) from None


def _as_matrix(M: Any) -> Any:
    try:
        dtype = float_dtype(M.dtype, "it")
    except TypeError as error:
        raise ValueError(error) from None
    if M.ndim not in (1, 2):
        raise ValueError(f"it holds an array of shape {M.shape}, which is no matrix or vector")
    if isinstance(M, np.memmap):
        return M
    if sp.issparse(M) and (M.format != "csr" or M.dtype != dtype):
        rows = M.shape[0] * (dtype.itemsize if M.ndim == 1 else _INDEX)
        require_memory(M.nnz * (dtype.itemsize + _INDEX) + rows, f"its matrix of shape {M.shape}")
    elif M.dtype != dtype:
        require_memory(M.size * dtype.itemsize, f"its array of {M.dtype}, as {dtype},")
    M = M.astype(dtype, copy=False)
    return M if not sp.issparse(M) else sp.csr_array(M) if M.ndim == 2 else M.toarray()
