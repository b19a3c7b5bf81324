"""From the argument `sketch=` to as many columns as an algorithm turns out to need."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.algebra.blocks import block
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.numerics.dense import Array, DType, frobenius
from oplowrank.sketches._base import Sketch, signs
from oplowrank.sketches._dense import Gaussian
from oplowrank.sketches._kinds import as_kind

_PROBES = 2  # sign vectors that measure the size of a sketch


class RealParts(Sketch):
    """The first l of the columns Re s₁, Im s₁, Re s₂, ... of a complex sketch."""

    def __init__(self, S: LinearOperator, l: int) -> None:
        super().__init__(S.shape[0], l, np.finfo(S.dtype).dtype)
        self._S = S

    def _matmat(self, X: Array) -> Array:
        Z = X[0::2] + 0j
        Z.imag[: len(X) // 2] = -X[1::2]
        return self._S._apply(Z).real.copy()

    def _rmatmat(self, X: Array) -> Array:
        Z = self._S._apply(X, adjoint=True)
        return np.stack([Z.real, -Z.imag], axis=1).reshape(-1, X.shape[1])[: self.shape[1]]

    def stored(self) -> Any:
        M, l = self._S.stored(), self.shape[1]
        if M is None:
            return None
        order = np.arange(2 * M.shape[1]).reshape(2, -1).T.ravel()[:l]
        parts = [M.real, M.imag]
        return (sp.hstack(parts, format="csr") if sp.issparse(M) else np.hstack(parts))[:, order]


class Sketcher:
    """Hands out sketches for an operator of this `dtype`: real ones if it is real.

    An instance goes first, a block of columns at a time. Then come others of its kind, or Gaussian
    ones if it has none, as they do after `use_gaussian`.
    """

    def __init__(self, sketch: Any, dtype: DType, rng: np.random.Generator) -> None:
        self.dtype, self.rng = dtype, rng
        self.instance: LinearOperator | None = None
        self.taken = 0  # columns of the instance
        self.drawn: Counter[int] = Counter()  # columns of others, by their length
        self.scattered = False  # whether random columns replace those that would come in order
        if isinstance(sketch, type) or not (hasattr(sketch, "shape") or isinstance(sketch, list)):
            self.kind = as_kind(sketch)
            return
        S = aslinearoperator(sketch)
        require_adjoint(S)
        self.kind = (S._kind() if isinstance(S, Sketch) else None) or Gaussian
        self.instance = RealParts(S, 2 * S.shape[1]) if self._needs_real_parts(S) else S

    @property
    def is_gaussian(self) -> bool:
        return self.kind is Gaussian and self.instance is None

    def use_gaussian(self) -> None:
        self.kind, self.instance = Gaussian, None

    def require_rows(self, n: int) -> None:
        """Refuse an instance that does not fit the side that is sampled first."""
        if self.instance is not None and self.instance.shape[0] != n:
            raise ValueError(
                f"dimension mismatch: the sketch has shape {self.instance.shape}, but needs {n} "
                "rows, to be multiplied by the operator (or by its adjoint, with side='rows')"
            )

    def draw(self, n: int, l: int) -> LinearOperator:
        """The next n x l sketch."""
        S, start = self.instance, self.taken
        if S is None or S.shape[0] != n or start >= S.shape[1]:
            return self.another(n, l)
        taken = slice(start, min(start + l, S.shape[1]))
        self.taken = taken.stop
        if taken != slice(0, S.shape[1]):
            M = S.stored()
            S = aslinearoperator(M[:, taken], hermitian=False) if M is not None else S[:, taken]
        return S if S.shape[1] == l else block([[S, self.another(n, l - S.shape[1])]])

    def another(self, n: int, l: int) -> LinearOperator:
        """The next n x l sketch of this kind, leaving an instance aside."""
        if l > n:
            return block([[self.another(n, n), self.another(n, l - n)]])
        S = self._make(n, l)
        if self._needs_real_parts(S):
            S = self._make(n, (l + 1) // 2)
        if isinstance(S, Sketch):
            S._follow(self.drawn[n] + self.taken, self.rng if self.scattered else None)
        self.drawn[n] += S.shape[1]
        return RealParts(S, l) if self._needs_real_parts(S) else S

    def _make(self, n: int, l: int) -> LinearOperator:
        S = aslinearoperator(self.kind(n, l, dtype=self.dtype, rng=self.rng), hermitian=False)
        if S.shape != (n, l):
            raise ValueError(f"sketch({n}, {l}) returned shape {S.shape}")
        return S

    def _needs_real_parts(self, S: LinearOperator) -> bool:
        return S.dtype.kind == "c" and self.dtype.kind != "c"


def deviation(S: LinearOperator) -> float:
    """About the root mean square of the entries of S, and exactly if its columns are orthogonal."""
    probes = signs(np.random.default_rng(0), (S.shape[1], _PROBES)).astype(S.dtype)
    return frobenius(S._apply(probes)) / math.sqrt(_PROBES * S.shape[0] * S.shape[1]) or 1.0
