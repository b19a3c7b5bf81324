"""Other libraries' factorizations and solvers as operators: whatever has a method `solve`."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import SuperLU

from oplowrank.core.adapters.callback import from_function
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_floats, float_dtype
from oplowrank.numerics.dense import DType


def from_solver(solver: Any, shape: tuple[int, int], dtype: DType) -> LinearOperator:
    """The operator that `solver.solve` applies, in the precision of `dtype` unless it has one."""
    if isinstance(solver, SuperLU):  # which takes no wider type than its own, and returns its own
        own = solver.solve(np.zeros(shape[1], np.float32)).dtype
        adjoint = partial(solver.solve, trans="H")
        return from_function(shape, matmat=solver.solve, rmatmat=adjoint, dtype=own)

    declared = getattr(solver, "dtype", None)
    x = np.ones(shape[1], np.finfo(dtype if declared is None else float_dtype(declared)).dtype)
    y = as_floats(solver.solve(x.copy()), "the result of M.solve")  # it may be complex
    return from_function(
        shape,
        matvec=solver.solve,
        rmatvec=partial(solver.solve, trans="H") if _transposes_as_superlu(solver) else None,
        dtype=np.promote_types(x.dtype, y.dtype),
    )


def _transposes_as_superlu(solver: Any) -> bool:
    try:
        return bool(inspect.signature(solver.solve).parameters["trans"].default == "N")
    except (KeyError, ValueError):  # compiled code may have no signature
        return False
