"""Files that hold named arrays: .npz, and what it shares with .mat."""

import math
from collections.abc import Collection
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from oplowrank.io.archive import Archive
from oplowrank.numerics.memory import require_memory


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
        arrays = [key for key in archive.names if _is_matrix(*archive.describe(key))]
        return archive[choose(arrays or archive.names, None)]
    return archive[choose(archive.names, name)]


def _is_matrix(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" and math.prod(shape) > 1


def _sparse(archive: Archive) -> Any:
    """What `scipy.sparse.load_npz` gives, with the indices checked before anything follows them."""
    require_memory(archive.nbytes(), "its sparse matrix")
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
        return checked(getattr(sp, f"{layout[0]}_array")(parts, shape=shape))
    except (ValueError, TypeError) as error:
        raise ValueError(f"its sparse matrix is damaged ({error})") from None


def checked(M: Any) -> Any:
    if hasattr(M, "check_format"):
        M.check_format(full_check=True)
    return M


def choose(names: Collection[str], name: str | None) -> str:
    if not names:
        raise ValueError("it holds no array of numbers")
    listed = ", ".join(list(names)[:20]) + ", ..." * (len(names) > 20)
    if name is None and len(names) > 1:
        raise ValueError(f"it holds several matrices ({listed}): choose one with name=")
    if name is not None and name not in names:
        raise ValueError(f"it holds no matrix named {name!r}, only {listed}")
    return next(iter(names)) if name is None else name
