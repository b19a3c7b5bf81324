"""What `solve` has learnt of A so far."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.points import points_of
from oplowrank.hierarchical.trees.ordering import as_points
from oplowrank.numerics.dense import Array
from oplowrank.preconditioners._magnitudes import Magnitudes
from oplowrank.preconditioners._scaling import Scaling, by_rows, equilibrated
from oplowrank.solvers.auto.budget import Budget, Cost
from oplowrank.solvers.auto.floor import SystemWithFloor

_WORTH_SCALING = 30  # the spread of a scaling from which it is used
_MILD = 1e8  # and up to which the sizes of the rows alone give a fair one, if A is definite


class Preconditioner(NamedTuple):
    M: LinearOperator | None
    name: str  # as it stands in a sentence
    exact: bool = False  # whether it is the inverse but for rounding
    scaled: bool = True  # whether the iteration is on the scaled system, if A has a scaling


# The building of a preconditioner. It yields the cost of its next step, or several costs of which
# any will do, and goes on when that is affordable. It also goes on after a preconditioner that
# has proved too weak, and may then yield a stronger one. None waits for the next look.
Steps: TypeAlias = Iterator[Cost | list[Cost] | Preconditioner | None]


class Findings:
    def __init__(
        self,
        given: LinearOperator,
        system: SystemWithFloor,
        points: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self.given, self.system, self.points, self.rng = given, system, points, rng
        self.places = points_of(given) if points is None else points  # the caller's, or else A's
        self.A = system.magnitudes.A  # flagged, if it has proved Hermitian
        self.stored, self.budget = given.stored(), Budget(system.A)
        self.definite = self.A.hermitian  # until CG shows otherwise
        self.singular = False
        self.least, self.largest = math.inf, 0.0  # eigenvalues of `scaled()` that have been seen
        self.condition = 1.0  # the worst that CG has seen, under any M
        self.fewest_products = math.inf  # that a hierarchical compression is forecast to take
        self.notes: list[str] = []  # on what was tried in vain
        # Until `equilibrate` has found a better one, that which the rows' sizes suggest.
        self.scaling = by_rows(system.magnitudes.rows, self.A.hermitian) if system.uneven else None
        self._equilibrated = False

    @functools.cached_property
    def dimension(self) -> int:
        """The axes along which the `places` differ. It is 0 if there are none."""
        if self.places is None:
            return 0
        return int(np.count_nonzero(np.ptp(as_points(self.places, len(self.places)), axis=0)))

    def drop_symmetry(self) -> None:
        """A passed for Hermitian, but only because its large rows hid the others."""
        self.A = self.system.magnitudes.A = self.system.A
        self.definite = self._equilibrated = False

    def equilibrate(self, like: LinearOperator | None = None) -> None:
        """Find the scaling, once, perhaps by a cheaper operator that is `like` A. A definite
        operator whose rows are of one size needs none.
        """
        if not self._equilibrated and (self.system.uneven or not self.definite):
            magnitudes = self.system.magnitudes if like is None else Magnitudes(like, self.rng)
            with self.budget.investing():
                self.adopt(equilibrated(magnitudes))

    def adopt(self, scaling: Scaling) -> None:
        self.scaling = scaling if scaling.spread() > _WORTH_SCALING else self.scaling
        self._equilibrated = True

    def scaled(self, roughly: bool = False) -> LinearOperator:
        """`roughly` suits a compression, to which a poor scaling costs only a digit or two."""
        if not roughly or (self.scaling is not None and self.scaling.spread() > _MILD):
            self.equilibrate()
        return self.A if self.scaling is None else self.scaling.of(self.A)

    def unscaled(self, M: LinearOperator) -> LinearOperator:
        """The preconditioner for A, given M for `scaled()`."""
        return M if self.scaling is None else self.scaling.undone(M)
