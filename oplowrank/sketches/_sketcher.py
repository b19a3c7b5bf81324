"""From the argument `sketch=` to as many columns as an algorithm turns out to need."""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.algebra.blocks import block
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.core.validation import as_count
from oplowrank.numerics.dense import Array, DType, Seed, frobenius
from oplowrank.sketches import _abridged, _dense, _hadamard, _sparse, _transforms
from oplowrank.sketches._base import Combined, Sketch, signs

Kind: TypeAlias = Callable[..., Any]  # called as a sketch's class is


class Compressed(Combined):
    """Pan's expansion and compression (his section 2): a cheap wide sketch, times a Gaussian one.

    Parameters
    ----------
    n, l, dtype, rng
        As for `Sketch`.
    wide : str or class
        The kind of the first factor, which alone touches the operator.
    expansion : int
        The first factor has this many times l columns, or n if that is fewer.

    Examples
    --------
    >>> S = olr.sketches.Compressed(1000, 10, wide="subsample", rng=0)
    >>> int(S.to_dense().any(axis=1).sum())
    40
    """

    def __init__(
        self,
        n: int,
        l: int,
        *,
        wide: str | Kind = "asph",
        expansion: int = 4,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        generator = np.random.default_rng(rng)
        width = min(as_count(n, "n", 1), as_count(expansion, "expansion", 1) * as_count(l, "l", 1))
        B = _as_kind(wide)(n, width, dtype=dtype, rng=generator)
        super().__init__(B @ _dense.Gaussian(width, l, dtype=dtype, rng=generator))
        self._options = {"wide": wide, "expansion": expansion}

    def _kind(self) -> Any:
        return Sketch._kind(self)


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


CLASSES: tuple[Kind, ...] = (
    *(_dense.Gaussian, _dense.Rademacher, _dense.Ternary, _dense.Orthonormal),
    *(_sparse.SparseSign, _sparse.CountSketch, _sparse.Subsample, _sparse.SparseCirculant),
    *(_sparse.Permutation, _sparse.UnitDiagonal, _sparse.CircularShift, _sparse.HadamardPrimitive),
    *(_hadamard.SRHT, _transforms.SRFT, _transforms.SRCT, _transforms.GivensSRFT),
    *(_abridged.AbridgedHadamard, _abridged.AbridgedFourier, _abridged.AbridgedCirculant),
    *(_transforms.InverseBidiagonal, _transforms.RandomCirculant, _transforms.RandomToeplitz),
    Compressed,
)
NAMES: dict[str, Kind] = {kind.__name__.lower(): kind for kind in CLASSES} | {
    f"a{'s' * scale}{'p' * permute}{letter}": functools.partial(kind, scale=scale, permute=permute)
    for letter, kind in (("h", _abridged.AbridgedHadamard), ("f", _abridged.AbridgedFourier))
    for permute in (False, True)
    for scale in (False, True)
}


def _as_kind(sketch: Any) -> Kind:
    if isinstance(sketch, str):
        if (name := re.sub("[-_ ]", "", sketch.lower())) not in NAMES:
            raise ValueError(f"there is no sketch {sketch!r}: choose from {', '.join(NAMES)}")
        return NAMES[name]
    if not callable(sketch):
        raise TypeError(f"sketch must be a name, a class or an instance, not {sketch!r}")
    kind: Kind = sketch
    return kind


class Sketcher:
    """Hands out sketches for an operator of this `dtype`: real ones if it is real.

    An instance goes first, a block of columns at a time. Then come others of its kind, or Gaussian
    ones if it has none, as they do after `distrust`.
    """

    def __init__(self, sketch: Any, dtype: DType, rng: np.random.Generator) -> None:
        self.dtype, self.rng = dtype, rng
        self.instance: LinearOperator | None = None
        self.taken = 0  # columns of the instance
        self.drawn: Counter[int] = Counter()  # columns of others, by their length
        self.scattered = False  # whether random columns replace those that would come in order
        if isinstance(sketch, type) or not (hasattr(sketch, "shape") or isinstance(sketch, list)):
            self.kind = _as_kind(sketch)
            return
        S = aslinearoperator(sketch)
        require_adjoint(S)
        self.kind = (S._kind() if isinstance(S, Sketch) else None) or _dense.Gaussian
        self.instance = RealParts(S, 2 * S.shape[1]) if self._too_complex(S) else S

    @property
    def is_gaussian(self) -> bool:
        return self.kind is _dense.Gaussian and self.instance is None

    def use_gaussian(self) -> None:
        self.kind, self.instance = _dense.Gaussian, None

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
        if self._too_complex(S):
            S = self._make(n, (l + 1) // 2)
        if isinstance(S, Sketch) and S._leftmost:
            following = (S._columns + self.drawn[n] + self.taken) % n
            S._columns = S._choose_columns(self.rng) if self.scattered else following
        self.drawn[n] += S.shape[1]
        return RealParts(S, l) if self._too_complex(S) else S

    def _make(self, n: int, l: int) -> LinearOperator:
        S = aslinearoperator(self.kind(n, l, dtype=self.dtype, rng=self.rng), hermitian=False)
        if S.shape != (n, l):
            raise ValueError(f"sketch({n}, {l}) returned shape {S.shape}")
        return S

    def _too_complex(self, S: LinearOperator) -> bool:
        return S.dtype.kind == "c" and self.dtype.kind != "c"


def deviation(S: LinearOperator) -> float:
    """About the root mean square of the entries of S, and exactly if its columns are orthogonal."""
    probes = signs(np.random.default_rng(0), (S.shape[1], 2)).astype(S.dtype)
    return frobenius(S._apply(probes)) / math.sqrt(2 * S.shape[0] * S.shape[1]) or 1.0
