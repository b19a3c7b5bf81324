"""A check that needs no pass of its own over the operator."""

import numpy as np

from oplowrank.checks.norms import least_overlap
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, norm2
from oplowrank.sketches._dense import Gaussian

WITNESSES = 32


class Witnesses:
    """Gaussian columns Θ that take no part in the approximation. `image` is AΘ, once known."""

    def __init__(self, A: LinearOperator, rng: np.random.Generator) -> None:
        self.Theta = Gaussian(A.shape[1], WITNESSES, dtype=A.dtype, rng=rng)
        self.image: Array | None = None

    def bracket(self, result: LinearOperator, failure: float) -> tuple[float, float]:
        assert self.image is not None
        Theta = self.Theta.stored().astype(self.image.dtype)
        size, upper = witnessed(Theta, self.image, result, failure)
        return size / norm2(Theta), upper


def witnessed(
    Theta: Array, image: Array, result: LinearOperator, failure: float
) -> tuple[float, float]:
    """‖EΘ‖ for the error E, given AΘ, and a bound on ‖E‖: ‖EΘ‖ >= ‖E‖ ‖vᴴΘ‖ for its top right
    singular vector v, and ‖vᴴΘ‖ is rarely small."""
    size = norm2(image - result._apply(Theta.astype(image.dtype, copy=False)))
    return size, size / least_overlap(WITNESSES, image.dtype, failure)
