"""The addresses of SciPy's BLAS and LAPACK, for calls that let other threads run meanwhile."""

import ctypes
import re

from scipy.linalg import cython_blas, cython_lapack

from oplowrank.numerics.dense import DType

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
_SIGNATURE = re.compile(rb"void \((char \*, )+int \*, ")  # unless the library has wider integers


def address_of(name: str, dtype: DType) -> int | None:
    """For a routine such as "gemm", whose arguments start with letters and then integers."""
    routines = getattr(cython_blas, "__pyx_capi__", {}) | getattr(cython_lapack, "__pyx_capi__", {})
    capsule = routines.get(_PREFIXES[dtype.char] + name)
    if capsule is None or not hasattr(ctypes, "pythonapi"):
        return None
    api, text, pointer = ctypes.pythonapi, ctypes.c_char_p, ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if not _SIGNATURE.match(signature):
        return None
    pointer_of = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    return int(pointer_of(capsule, signature))
