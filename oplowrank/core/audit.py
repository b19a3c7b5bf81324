"""Whether products are linear, and whether the adjoint is the adjoint."""

import math
from typing import Any, NamedTuple

import numpy as np

from oplowrank.core.adapters import aslinearoperator
from oplowrank.core.base import LinearOperator, require_adjoint
from oplowrank.core.dense import Array, Seed, binary_scale, ct, double, eps, frobenius, gaussian


class Audit(NamedTuple):
    """What a sample shows of an operator. All is in the units of A, and of the Frobenius norm."""

    size: float  # of A
    noise: Array  # for each row, the part of a product that is not linear in the vector
    mismatch: float  # between A and its adjoint's adjoint; zero if noise and rounding explain it


def audit(A: LinearOperator, Omega: Array, Y: Array, rng: np.random.Generator) -> Audit:
    """Audit A by its sample Y = AΩ and two more products."""
    scale = float(binary_scale(Y))
    Omega, Y = Omega.astype(double(A.dtype), copy=False), Y.astype(double(A.dtype)) / scale
    deviation = frobenius(Omega) / math.sqrt(Omega.size)  # of one entry
    size = frobenius(Y) / math.sqrt(Y.shape[1]) / deviation

    c = rng.choice([-1, 1], (Y.shape[1], 1)) / math.sqrt(Y.shape[1])
    x = (Omega @ c).astype(A.dtype)
    Ax = A._apply(x).astype(Y.dtype) / scale
    noise = np.abs(Ax - Y @ c)[:, 0] / deviation
    if frobenius(noise) > 0.5 * size:
        raise ValueError(
            "the operator is not linear: A(x + y) is far from A x + A y. "
            "Look for a constant term, or for state that is kept between calls"
        )

    # The dot test, against every column of the sample: (AΩ)ᴴ w = Ωᴴ (Aᴴ w).
    w = gaussian(rng, A.shape[0], 1, A.dtype)
    AHw = A._apply(w, adjoint=True).astype(Y.dtype) / scale
    mismatch = frobenius(ct(Y) @ w - ct(Omega) @ AHw) / math.sqrt(Y.shape[1]) / deviation**2
    rounding = (eps(A.dtype) + eps(Y.dtype) * math.sqrt(max(A.shape)) / 10) * size  # of long sums
    if mismatch <= 30 * max(frobenius(noise), rounding):
        mismatch = 0.0
    return Audit(scale * size, scale * noise, scale * mismatch)


def require_match(A: LinearOperator, found: Audit, allowed: float = math.inf) -> None:
    """Raise if the mismatch is over `allowed`, or affects half of the digits."""
    if found.mismatch <= min(allowed, math.sqrt(eps(A.dtype)) * found.size):
        return
    by = f"by {found.mismatch / found.size:.1e} of its size" if found.size else "entirely"
    if A.hermitian:
        raise ValueError(
            f"the operator is declared Hermitian but is not Hermitian: it differs from its adjoint "
            f"{by}. Drop hermitian=True and psd=True, and supply rmatmat"
        )
    raise ValueError(
        f"the adjoint is wrong: it differs from the operator's conjugate transpose {by}. "
        "Check rmatmat or rmatvec"
    )


def check_adjoint(A: Any, *, rng: Seed = None) -> bool:
    """The dot test, for at most 6 products: return True, or raise ValueError with the mismatch.

    For an operator that is declared Hermitian it tests that declaration. A mismatch is let pass if
    it leaves half of the digits, or if the noise of an inexact inner solver explains it.

    Examples
    --------
    >>> olr.check_adjoint(np.array([[1, 2j], [3, 4]]), rng=0)
    True
    """
    op, generator = aslinearoperator(A), np.random.default_rng(rng)
    require_adjoint(op)
    if 0 not in op.shape:
        Omega = gaussian(generator, op.shape[1], 4, op.dtype)
        require_match(op, audit(op, Omega, op._apply(Omega), generator))
    return True
