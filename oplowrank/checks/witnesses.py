"""A check that needs no pass of its own over the operator."""

from typing import NamedTuple

from oplowrank.checks.norms import least_overlap
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, norm2

WITNESSES = 32  # with so many, the bound is about 3 times an error of low rank


class Witnesses(NamedTuple):
    """Gaussian columns Θ that take no part in the approximation, and their image AΘ."""

    Theta: Array
    image: Array

    def bracket(self, F: LinearOperator, failure: float) -> tuple[float, float]:
        """Bounds on ‖E‖ for E = A - F. The upper one is wrong with probability `failure`.

        ‖EΘ‖ >= ‖E‖ ‖vᴴΘ‖ for the top right singular vector v of E, and ‖vᴴΘ‖ is rarely small.
        """
        Theta = self.Theta.astype(self.image.dtype, copy=False)
        size = norm2(self.image - F._apply(Theta))
        return size / norm2(Theta), size / least_overlap(WITNESSES, Theta.dtype, failure)
