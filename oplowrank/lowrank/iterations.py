"""Range finders that improve step by step, and can tell what their steps do to a singular value."""

import numpy as np

from oplowrank.lowrank.ranges import Projection, beside
from oplowrank.lowrank.source import Source
from oplowrank.lowrank.tracer import Coefficients, Step
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.products import matrix_product
from oplowrank.sketches._sketcher import deviation


class Iteration(Projection):
    """Keeps the small matrices of each step in `history`, from which a tracer can repeat it."""

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.steps = 0.0  # power steps
        self.history: list[Step] = []

    def _add(
        self,
        Y: Array,
        sampled: int = 0,
        line: slice = slice(0),
        subtracted: tuple[Array, ...] = (),
    ) -> None:
        """Add the columns of Y and so many of a new sample. `Step` explains the others."""
        A, size = self.source, 0.0
        if sampled:
            S = A.draw(sampled)
            Y, size = beside(Y, A.sample(S)), deviation(S)
        Q, R, C = orthonormalize(Y, A.rng, against=self.Q)
        del Y  # which makes room for the next product
        left, right = Coefficients(C, R), self._append(Q)
        self.history.append(
            Step(line, subtracted, sampled, size, left, Coefficients(right.C, right.R))
        )


class Krylov(Iteration):
    """Block Krylov iteration (Musco and Musco 2015): power steps, with every block kept.

    The columns of V wait in line to be multiplied by A, and a sketch makes up for any shortfall.
    For a Hermitian operator AQ is known already and serves instead, so a block is half a step.
    """

    growth = 0.25

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.served = 0  # columns of the line

    def grow(self, columns: int, fresh: bool = False) -> None:
        A = self.source
        line = slice(self.served, min(self.width, self.served + columns // (2 if fresh else 1)))
        Y = self.V @ self.R[:, line] if A.hermitian else A.times(self.V[:, line])
        self.served = line.stop
        self.steps += (0.5 if A.hermitian else 1) * bool(Y.size)
        self._add(Y, columns - Y.shape[1], line)


class Chebyshev(Iteration):
    """Shifted power steps with a third term, Q₊ = (AAᴴ - 2c) Q - c² Q₋, in a basis of fixed width.

    This is the recurrence of the Chebyshev polynomials on [0, 4c], where 4c is the least squared
    singular value of the block. They damp the rest of the spectrum almost as Krylov iteration does.
    """

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.earlier: tuple[Array, Array] | None = None  # two factors of c Q₋

    def grow(self, columns: int, fresh: bool = False) -> None:
        self.earlier = None
        self._add(self.Q[:, :0], columns)

    def iterate(self) -> None:
        """One step. AAᴴQ = A V R, and the recurrence is divided by R so that nothing is squared."""
        Q, Y = self.Q, self.source.times(self.V)
        W, s, Xh = np.linalg.svd(self.R)
        least = float(s[-1])
        D = ct(Xh) * (least / s * least / 4) @ ct(W) if least else 0 * W  # c R⁻¹
        subtracted = [2 * D]
        Y -= matrix_product(Q, subtracted[0])
        if self.earlier:
            subtracted.append(self.earlier[1] @ D)
            Y -= matrix_product(self.earlier[0], subtracted[1])
        self.earlier = None
        self.Q, self.V, self.R = (np.empty((m, 0), Q.dtype) for m in (len(Q), len(self.V), 0))
        self._add(Y, subtracted=tuple(subtracted))
        self.steps += 1
        if least:  # Y = Q₊ R, so the next step needs the earlier basis divided by that R too
            self.earlier = Q, self.history[-1].left.divide(D / least, least)
