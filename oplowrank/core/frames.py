"""Tables in memory, whose columns may differ in type: pandas frames and arrays of objects."""

import numbers
from typing import Any

import numpy as np

from oplowrank.numerics.dense import Array


def is_frame(x: Any) -> bool:
    """Whether x is a DataFrame or a Series."""
    return hasattr(x, "iloc") and hasattr(x, "isna")


def from_frame(frame: Any, name: str) -> Array:
    """The numbers of a DataFrame or a Series. One that is missing, or is no number, is named."""
    if frame.ndim == 1:
        return _from_column(frame, name)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in frame.dtypes):
        array = np.asarray(frame)  # without a copy, if the columns are of one type
        if not np.isnan(array).any():
            return array
    columns = [_from_column(values, f"column {key!r} of {name}") for key, values in frame.items()]
    return np.stack(columns).T


def _from_column(column: Any, name: str) -> Array:
    if (missing := np.flatnonzero(column.isna())).size:
        raise ValueError(
            f"{name} has a missing value (NaN) in row {column.index[missing[0]]}: "
            "fill or drop such rows, with fillna or dropna"
        )
    values = np.asarray(column)
    return values if values.dtype.kind in "biufc" else from_objects(column.to_numpy(object), name)


def from_objects(array: Array, name: str) -> Array:
    """An array of Python's numbers in double precision. Text is refused, even if it is digits."""
    kinds = set(map(type, array.flat))
    if others := {kind for kind in kinds if not issubclass(kind, numbers.Number | np.bool_)}:
        value = next(value for value in array.flat if type(value) in others)
        found = f"text such as {value!r}" if isinstance(value, str) else type(value).__name__
        raise TypeError(f"{name} must hold numbers, not {found}: drop it or convert it")
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(complex if is_complex else float)
