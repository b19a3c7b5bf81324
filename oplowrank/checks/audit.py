"""Whether products are linear, and whether the adjoint is the adjoint."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from oplowrank.core.adapters.callback import Callback
from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.core.operator.composite import Composite
from oplowrank.core.operator.views import Alias
from oplowrank.numerics.dense import Array, Seed, binary_scale, ct, double, eps, frobenius, gaussian
from oplowrank.numerics.parallel import one_thread

# What `.error` adds, over a mismatch of the adjoint: the estimate is rough, and an inner solver can
# give both sides a bias that exceeds their difference.
MISMATCH = 4
PROBES = 4  # the most further products that measure the noise, if a mismatch is in doubt
_GROSS = 1e-3  # a mismatch, over the size of the operator, that no tolerance excuses
_NONLINEAR = 0.5  # noise, over the size of the operator, that no inexact solver explains
_LONG_SUMS = 0.1  # the rounding of a dot product of n terms, in units of eps √n
_DOUBTFUL, _CERTAIN = 3, 30  # a mismatch over the noise: beyond chance, and beyond all doubt
_ADVISED = 4  # the tolerance that a message suggests, over the least that the mismatch allows
_COLUMNS = 4  # of the sample that `adjoint_fault` takes


class Audit(NamedTuple):
    """What a sample shows of an operator. All is in the units of A, and of the Frobenius norm."""

    size: float  # of A
    noise: Array  # for each row, the part of a product that is not linear in the vector
    mismatch: float  # between A and its adjoint's adjoint; zero if noise and rounding explain it
    certain: bool  # whether the mismatch is so far above them that it must be a mistake


def audit(
    A: LinearOperator,
    Omega: Array,
    Y: Array,
    rng: np.random.Generator,
    *,
    adjoint: tuple[Array, Array] | None = None,
    spare: int = PROBES,
    negligible: float = 0,
) -> Audit:
    """Audit A by its sample Y = AΩ and two more products, and up to `spare` more if in doubt.

    A sample (Ψ, AᴴΨ) of the `adjoint` steadies the estimate of the mismatch.
    Raises if A is grossly nonlinear, unless by a `negligible` amount.
    """
    scale = float(binary_scale(Y))

    def scaled(image: Array) -> Array:
        return np.asarray(np.divide(image, scale, dtype=double(A.dtype)))

    Omega, Y = Omega.astype(double(A.dtype), copy=False), scaled(Y)
    deviation = frobenius(Omega) / math.sqrt(Omega.size)  # of one entry
    size = frobenius(Y) / math.sqrt(Y.shape[1]) / deviation

    # Drawn at once, so that how many get used cannot change what `rng` gives later.
    weights = iter(rng.choice([-1, 1], (1 + PROBES, Y.shape[1], 1)) / math.sqrt(Y.shape[1]))

    def probe() -> Array:
        c = next(weights)
        with one_thread():
            x, expected = Omega @ c, Y @ c
        return np.ravel(np.abs(scaled(A._apply(x.astype(A.dtype))) - expected) / deviation)

    noise = probe()
    if frobenius(noise) > max(_NONLINEAR * size, negligible / scale):
        raise ValueError(
            "the operator is not linear: A(x + y) is far from A x + A y. Look for a constant term, "
            "for state that is kept between calls, or for terms that cancel down to rounding"
        )

    def dot_test(Psi: Array, Z: Array) -> float:
        """(AΩ)ᴴ Ψ = Ωᴴ (AᴴΨ), and each entry of the difference is as large as the mismatch."""
        with one_thread():
            difference = ct(Y) @ Psi - ct(Omega) @ scaled(Z)
        return frobenius(difference) / math.sqrt(difference.size) / deviation**2

    w = gaussian(rng, A.shape[0], 1, A.dtype)
    mismatch = dot_test(w, A._apply(w, adjoint=True))
    if adjoint is not None:
        mismatch = max(mismatch / 2, dot_test(*adjoint))

    def explained() -> float:
        long_sums = _LONG_SUMS * eps(Y.dtype) * math.sqrt(max(A.shape))
        return max(frobenius(noise), (eps(A.dtype) + long_sums) * size)

    for _ in range(min(spare, PROBES)):  # noise of low rank can be small by chance
        if mismatch > _DOUBTFUL * explained():
            noise = np.maximum(noise, probe())
    mismatch *= mismatch > _DOUBTFUL * explained()
    return Audit(scale * size, scale * noise, scale * mismatch, mismatch > _CERTAIN * explained())


def describe_mismatch(
    A: LinearOperator, found: Audit, allowed: float, advice: str | None = None
) -> str | None:
    """What is wrong with the adjoint, or None if it is right within `allowed`.

    A caller that has itself flagged A as Hermitian gives its own `advice`, and no flag is blamed.
    """
    if not found.certain or found.mismatch <= allowed:
        return None
    by = f"by {found.mismatch / found.size:.1e} of its size" if found.size else "entirely"
    if not A.hermitian:
        return (
            f"the adjoint is wrong: it differs from the operator's conjugate transpose {by}. "
            "Check rmatmat or rmatvec"
        )
    fault = f"is not Hermitian: it differs from its adjoint {by}"
    if advice:
        return f"the operator {fault}. {advice}"
    source = _source_of_flag(A)
    if isinstance(source, Alias | Callback | Matrix):
        flag = "psd=True" if A.psd else "hermitian=True"
        return f"the operator is declared Hermitian but {fault}. Drop {flag}, and supply rmatmat"
    if isinstance(source, Composite):  # the algebra concluded it, as it does for Bᴴ B
        return (
            f"the operator should be Hermitian by the way it is built from its parts, but {fault}. "
            "Find the part that is at fault with olr.check_adjoint"
        )
    return (  # a class of the user's own, or a kernel whose symmetry was judged by a sample
        f"this {type(source).__name__} takes itself for Hermitian, but {fault}. "
        "Make it with hermitian=False, and with an adjoint"
    )


def _source_of_flag(A: LinearOperator) -> LinearOperator:
    """The operator that first said it was Hermitian, under any that only pass that on."""
    while isinstance(A, Alias) and A._A.hermitian:
        A = A._A
    return A


class _SlightMismatch(ToleranceError, ValueError):
    """Either a mistake in the adjoint or an inexact solver, and either name catches it."""


def refuse_mismatch(
    A: LinearOperator, found: Audit, tolerance: float, advice: str | None = None
) -> None:
    """Raise if the adjoint is too far off for a compression to this absolute tolerance."""
    gross = _GROSS * found.size
    if fault := describe_mismatch(A, found, min(tolerance / MISMATCH, gross), advice):
        if found.mismatch > gross:
            raise ValueError(fault)
        raise _SlightMismatch(
            f"{fault}. An inexact inner solver can do that too: then tighten it, or loosen the "
            f"tolerance to about atol={_ADVISED * MISMATCH * found.mismatch:.0e}"
        )


def adjoint_fault(A: LinearOperator, rng: np.random.Generator) -> str | None:
    """What a small sample of its own shows to be wrong with half of the adjoint's digits."""
    Omega = gaussian(rng, A.shape[1], _COLUMNS, A.dtype)
    found = audit(A, Omega, A._apply(Omega), rng)
    return describe_mismatch(A, found, allowed=math.sqrt(eps(A.dtype)) * found.size)


def check_adjoint(A: Any, *, rng: Seed = None) -> bool:
    """The dot test, for 6 to 10 products: return True, or raise ValueError with the mismatch.

    For an operator that is declared Hermitian it tests that declaration. A mismatch is let pass if
    it leaves half of the digits, or if the noise of an inexact inner solver explains it.

    Examples
    --------
    >>> olr.check_adjoint(np.array([[1, 2j], [3, 4]]), rng=0)
    True
    """
    op, generator = aslinearoperator(A), np.random.default_rng(rng)
    require_adjoint(op)
    if 0 not in op.shape and (fault := adjoint_fault(op, generator)):
        raise ValueError(fault)
    return True
