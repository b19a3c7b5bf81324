"""When an iteration for a fixed rank has gone far enough, and how far it may go unasked."""

import math

import numpy as np

from oplowrank.lowrank.algorithms.history import Iterate
from oplowrank.lowrank.tracer import trace
from oplowrank.numerics.dense import Array, ct, gaussian, hermitian_part
from oplowrank.numerics.parallel import if_small
from oplowrank.numerics.products import matrix_product

ACCURACY = 0.01  # of each singular value or eigenvalue, relative to itself
_MARGIN = 1.25  # a tracer has to be found so many times more accurately than that,
_TRACERS, _UNLUCKY = 200, 0.01  # in all of so many random trials but for this share
_ANGLE = 0.1  # the sine between an eigenvector and the truth, as residual and gap estimate it
_REPEATED = 1e-4  # eigenvalues that are relatively so close count as one, with any basis of vectors

_STEPS = 7  # bring the error near the least for its rank, even if the spectrum is flat
_KRYLOV_STEPS = 30  # resolve 1% on a flat spectrum of a million values
_KRYLOV_WIDTH = 2048  # beyond which decomposing the core after each step takes too long
_CHEBYSHEV_STEPS = 60  # each gains less than one of Krylov's, and costs no memory
_QUICK_WIDTH = 256  # up to which judging a basis costs little beside a step
_GROWTH = 0.2  # of a wider Krylov basis, before it is judged again


def blocks_to_add(found: Iterate) -> int:
    """How many blocks to take before the next judgement."""
    width = found.Q.shape[1]
    return 1 if width <= _QUICK_WIDTH else max(1, int(_GROWTH * width / found.history[0].sampled))


def at_limit(found: Iterate, returns_values: bool) -> bool:
    """Whether the steps that are taken without a budget have run out."""
    steps = found.power_steps
    if steps < _STEPS or not returns_values:
        return steps >= _STEPS
    if any(step.subtracted for step in found.history):
        return steps >= _CHEBYSHEV_STEPS
    return steps >= _KRYLOV_STEPS or found.Q.shape[1] >= _KRYLOV_WIDTH


class SingularValues:
    """Judges the k largest singular values of Qᴴ A by the last, which the steps favour least."""

    def __init__(self, k: int, hermitian: bool) -> None:
        self.k, self.hermitian = k, hermitian

    def doubt(self, found: Iterate, floor: float) -> str | None:
        """What may still be wrong, if anything. Values under `floor` are rounding or noise."""
        with if_small(found.R):
            _, s, Wh = np.linalg.svd(found.R)
            if self._resolved(found, s, ct(Wh), floor, power=2):
                return None
        return f"the singular values may be more than {ACCURACY:.0%} too low"

    def _resolved(self, found: Iterate, values: Array, W: Array, floor: float, power: int) -> bool:
        """Whether a value just beyond the accuracy of the k-th would have been found.

        The Ritz vectors are Q W. Let the tracer have the eigenvalue λ and the components a along
        those from the k-th on, whose Ritz values are θ. To first order it would be found too low by
        1 / Σ |a|² / (λ - θ). For singular values, λ and θ are the squares.
        """
        values, W = values[self.k - 1 :], W[:, self.k - 1 :]
        last = abs(float(values[0]))
        if not (level := max((1 + ACCURACY) * last, floor)):
            return True
        sampled = sum(step.sampled for step in found.history)
        G = gaussian(np.random.default_rng(0), _TRACERS, sampled, W.dtype)
        G /= math.sqrt(np.mean(np.abs(G) ** 2))
        allowed = 1 - (last / level) ** power
        for x in (level, -level) if self.hermitian else (level,):
            with np.errstate(over="ignore", invalid="ignore"):  # what overflows has been found
                a = trace(found.history, x, G, self.hermitian) @ W
                weights = np.abs(a) ** 2 @ (1 / (1 - (values / x) ** power))
                if np.mean(allowed * weights < _MARGIN) > _UNLUCKY:
                    return False
        return True


class Eigenpairs(SingularValues):
    """Judges the k eigenvalues of T = Qᴴ A Q that are largest in magnitude, and their vectors."""

    def __init__(self, k: int, hermitian: bool) -> None:
        super().__init__(k, hermitian)
        self.T = np.empty((0, 0))

    def doubt(self, found: Iterate, floor: float) -> str | None:
        self._update(found)
        with if_small(self.T):
            values, W = np.linalg.eigh(self.T)
            order = np.argsort(-np.abs(values), kind="stable")
            values, W = values[order], W[:, order]
            resolved = self._resolved(found, values, W, floor, power=1)
        if not resolved:
            return (
                f"the eigenvalues may be more than {ACCURACY:.0%} too small in magnitude, and the "
                "eigenvectors far off"
            )
        if values[0] and not self._aligned(found, values, W[:, : self.k], floor):
            return "the eigenvalues lie so close together that the eigenvectors may be far off"
        return None

    def _update(self, found: Iterate) -> None:
        """Add the new rows and columns of T. They need no product, because A Q = V R."""
        kept = 0 if found.history[-1].subtracted else len(self.T)  # such a step replaces all of Q
        new = matrix_product(ct(found.Q), matrix_product(found.V, found.R[:, kept:]))
        self.T = hermitian_part(np.hstack([np.vstack([self.T[:kept, :kept], ct(new[:kept])]), new]))

    def _aligned(self, found: Iterate, values: Array, W: Array, floor: float) -> bool:
        """The sin Θ theorem of Davis and Kahan: an angle is at most the residual over the gap.

        Close neighbours within the block converge together and are told apart by T. So the gap is
        the one to the middle of the block's spare columns.
        """
        k, norm = self.k, abs(values[0])
        values = values / norm
        residuals = matrix_product(found.V, found.R @ W / norm)
        residuals -= matrix_product(found.Q, W * values[:k])
        middle = min((k + found.history[0].sampled) // 2, len(values) - 1)
        sizes = np.abs(values[:k])
        allowed = np.maximum(
            _ANGLE * (sizes - abs(values[middle])), _REPEATED * np.minimum(sizes, np.ptp(values))
        )
        return bool(np.all(np.linalg.norm(residuals, axis=0) <= np.maximum(allowed, floor / norm)))
