"""Operators round A, so that the algorithms need not know of precision, witnesses or caches."""

from collections.abc import Sequence

import numpy as np

from oplowrank.checks.witnesses import WITNESSES, Witnesses
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.views import Adjoint, Alias
from oplowrank.lowrank.algorithms.operations import UnitVectors
from oplowrank.numerics.dense import Array, DType, double, require_finite
from oplowrank.numerics.parallel import CHUNK, spread
from oplowrank.numerics.products import PANEL
from oplowrank.sketches._dense import Gaussian

Requests = Sequence[tuple[LinearOperator, bool]]  # sketches, and whether each is for the adjoint


class _Wrapper(Alias):
    """Every sample passes through `_samples`."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A, hermitian=A.hermitian, psd=A.psd)

    def _sample(self, S: LinearOperator, adjoint: bool = False) -> Array:
        return self._samples([(S, adjoint)])[0]

    def _samples(self, requests: Requests) -> list[Array]:
        return self._A._samples(requests)

    def _adjoint(self) -> LinearOperator:
        return self if self.hermitian else _Flipped(self)


class _Flipped(Adjoint):
    """The adjoint of a wrapper, which turns every algorithm into its mirror image."""

    def _samples(self, requests: Requests) -> list[Array]:
        return self._A._samples([(S, not adjoint) for S, adjoint in requests])


class InDouble(_Wrapper):
    """Multiplies in the precision of A, and gives finite results in double precision."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A)
        self.dtype = double(A.dtype)

    def _product(self, X: Array, adjoint: bool) -> Array:
        return self._widened(self._A._apply(X.astype(self._A.dtype, copy=False), adjoint))

    def _samples(self, requests: Requests) -> list[Array]:
        return [self._widened(Y) for Y in self._A._samples(requests)]

    def _widened(self, Y: Array) -> Array:
        require_finite(Y)
        return Y.astype(self.dtype, copy=False)


class WithWitnesses(_Wrapper):
    """Takes the witnesses along on its first sample, so that they need no pass of their own."""

    def __init__(self, A: LinearOperator, dtype: DType, rng: np.random.Generator) -> None:
        super().__init__(A)
        self._Theta = Gaussian(A.shape[1], WITNESSES, dtype=dtype, rng=rng)
        self.witnesses: Witnesses | None = None

    def _samples(self, requests: Requests) -> list[Array]:
        if self.witnesses is not None:
            return self._A._samples(requests)
        *found, image = self._A._samples([*requests, (self._Theta, False)])
        self.witnesses = Witnesses(self._Theta.stored(), image)
        return found


class CachedColumns(_Wrapper):
    """Pays only once for each column and each row that is read. A has the precision `dtype`."""

    def __init__(self, A: LinearOperator, dtype: DType) -> None:
        super().__init__(A)
        self._sketch_dtype = dtype
        self._columns: tuple[dict[int, Array], ...] = ({}, {})  # of A, and of its adjoint

    def _sample(self, S: LinearOperator, adjoint: bool = False) -> Array:
        if not isinstance(S, UnitVectors):
            return super()._sample(S, adjoint)
        known, wanted = self._columns[adjoint], S.indices.tolist()
        if new := [j for j in wanted if j not in known]:
            Y = super()._sample(UnitVectors(S.shape[0], np.array(new), self._sketch_dtype), adjoint)
            known.update(zip(new, Y.T, strict=True))
        return np.array([known[j] for j in wanted]).T


class Gram(LinearOperator):
    """AᴴA for a stored A, on several threads, in panels so narrow that A X stays in the cache."""

    trusted_products = True

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A.dtype, (A.shape[1], A.shape[1]), psd=True)
        self._A = A

    def _matmat(self, X: Array) -> Array:
        A, Y = self._A, np.empty_like(X)

        def task(j: slice) -> None:
            Y[:, j] = A._apply(A._apply(X[:, j].astype(A.dtype, order="C")), adjoint=True)

        spread(task, X.shape[1], CHUNK // PANEL)
        return Y
