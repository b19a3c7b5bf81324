"""The operator as the algorithms see it: products and samples, in double precision, on a budget."""

import numpy as np

from oplowrank.checks.witnesses import Witnesses
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.views import Counted
from oplowrank.numerics.dense import Array, ct, double, require_finite
from oplowrank.sketches._sketcher import Sketcher, deviation
from oplowrank.sketches._sparse import Selection


class Source:
    """A, or its adjoint if `flipped`, which turns every method into its mirror image."""

    def __init__(self, counted: Counted, sketcher: Sketcher, flipped: bool = False) -> None:
        self.counted, self.sketcher, self.flipped = counted, sketcher, flipped
        self.m, self.n = counted.shape[:: -1 if flipped else 1]
        self.dtype = double(counted.dtype)
        self.hermitian = counted.hermitian
        self.rng = sketcher.rng
        self.known: tuple[dict[int, Array], ...] = ({}, {})  # columns of A, and of its adjoint
        self.expendable = False  # whether products may be wasted, and be taken on any thread
        self.witnesses: Witnesses | None = None

    def times(self, X: Array, adjoint: bool = False) -> Array:
        A = self.counted
        return self._received(A._apply(X.astype(A.dtype, copy=False), adjoint != self.flipped))

    def sample(self, S: LinearOperator, adjoint: bool = False) -> Array:
        return self.samples((S, adjoint))[0]

    def samples(self, *requests: tuple[LinearOperator, bool]) -> list[Array]:
        """Several at once. The first call takes the witnesses along, if there are any."""
        witnesses = self.witnesses if self.witnesses and self.witnesses.image is None else None
        wanted = [(S, adjoint != self.flipped) for S, adjoint in requests]
        wanted += [(witnesses.Theta, False)] if witnesses else []
        found = [self._received(Y) for Y in self.counted._samples(wanted)]
        if witnesses:
            witnesses.image = found.pop()
        return found

    def normalized_sample(
        self, S: LinearOperator, adjoint: bool = False
    ) -> tuple[Array, LinearOperator]:
        """The sample by a multiple of S whose entries are of size 1, and that multiple."""
        size = deviation(S)
        return self.sample(S, adjoint) / size, S / size

    def draw(self, l: int) -> LinearOperator:
        """The next sketch for `sample`."""
        return self.sketcher.draw(self.n, l)

    def columns(self, indices: Array, adjoint: bool = False) -> Array:
        """A[:, indices], from entries if there are any. Each column counts as a product."""
        m, n = (self.n, self.m) if adjoint else (self.m, self.n)
        known = self.known[adjoint]
        if new := [j for j in indices.tolist() if j not in known]:
            Y = self.sample(Selection(n, np.array(new), self.counted.dtype), adjoint)
            known.update(zip(new, Y.T, strict=True))
        return np.array([known[j] for j in indices.tolist()], self.dtype).reshape(-1, m).T

    def rows(self, indices: Array) -> Array:
        return ct(self.columns(indices, adjoint=True))

    def _received(self, Y: Array) -> Array:
        require_finite(Y)
        return Y.astype(self.dtype, copy=False)
