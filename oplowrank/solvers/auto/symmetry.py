"""Whether an operator that carries no flag is Hermitian."""

import numpy as np

from oplowrank.checks.audit import audit
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, gaussian
from oplowrank.preconditioners._magnitudes import PROBES, Magnitudes, deviation, nonzero
from oplowrank.preconditioners._scaling import UNEVEN, by_rows, ratio
from oplowrank.solvers.cg.iteration import as_hermitian


def _sampled(A: LinearOperator, rng: np.random.Generator) -> tuple[bool, Array]:
    """The answer to within the rounding and noise of 6 to 10 products, and the rows' sizes."""
    Omega = gaussian(rng, A.shape[0], PROBES, A.dtype)
    Y = A._apply(Omega)
    return not audit(as_hermitian(A), Omega, Y, rng).certain, nonzero(deviation(Y))


def is_hermitian(A: LinearOperator, rng: np.random.Generator) -> bool:
    return A.hermitian or (A.stored() is None and _sampled(A, rng)[0])


def examined(A: LinearOperator, rng: np.random.Generator) -> Magnitudes:
    """The magnitudes of A, which is flagged in them if it proves Hermitian."""
    magnitudes = Magnitudes(A, rng)
    if A.hermitian or magnitudes.exact:
        return magnitudes
    hermitian, magnitudes.rows = _sampled(A, rng)
    if hermitian and ratio(magnitudes.rows) > UNEVEN:  # a penalty hides all the other rows
        hermitian = _sampled(by_rows(magnitudes.rows, hermitian).of(A), rng)[0]
    magnitudes.A = as_hermitian(A) if hermitian else A
    return magnitudes
