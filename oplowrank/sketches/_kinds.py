"""The kinds of sketches by name, and Pan's compression of a multiplier of any kind."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.core.validation import as_count
from oplowrank.numerics.dense import Seed
from oplowrank.sketches import (
    _abridged,
    _dense,
    _fourier,
    _hadamard,
    _primitives,
    _sparse,
    _transforms,
)
from oplowrank.sketches._base import Combined, Sketch

Kind: TypeAlias = Callable[..., Any]  # called as a sketch's class is


class Compressed(Combined):
    """B G, for a cheap n x l₊ sketch B and a Gaussian l₊ x l one G.

    This is the expansion and compression of a multiplier in Pan (2016), section 2.

    Parameters
    ----------
    n, l, dtype, rng
        As for `Sketch`.
    wide : str or class
        The kind of B. Only the columns of the operator M that B touches affect the sample, which
        may be formed as M (B G) where Pan has (M B) G.
    expansion : int
        l₊ is this many times l, or n if that is fewer.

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
        l_plus = min(as_count(n, "n", 1), as_count(expansion, "expansion", 1) * as_count(l, "l", 1))
        B = as_kind(wide)(n, l_plus, dtype=dtype, rng=generator)  # step 1
        G = _dense.Gaussian(l_plus, l, dtype=dtype, rng=generator)  # step 2
        super().__init__(B @ G)
        self._options = {"wide": wide, "expansion": expansion}

    def _kind(self) -> Any:
        return Sketch._kind(self)


CLASSES: tuple[Kind, ...] = (
    *(_dense.Gaussian, _dense.Rademacher, _dense.Ternary, _dense.Orthonormal),
    *(_sparse.SparseSign, _sparse.CountSketch, _sparse.Subsample, _sparse.SparseCirculant),
    *(_primitives.Permutation, _primitives.UnitDiagonal),
    *(_primitives.CircularShift, _primitives.HadamardPrimitive),
    *(_hadamard.SRHT, _fourier.SRFT, _fourier.SRCT, _fourier.GivensSRFT),
    *(_abridged.AbridgedHadamard, _abridged.AbridgedFourier, _abridged.AbridgedCirculant),
    *(_transforms.InverseBidiagonal, _transforms.RandomCirculant, _transforms.RandomToeplitz),
    Compressed,
)
# Beside the classes' own names are Pan's: "asph" is the abridged, scaled and permuted Hadamard one.
NAMES: dict[str, Kind] = {kind.__name__.lower(): kind for kind in CLASSES} | {
    f"a{'s' * scale}{'p' * permute}{letter}": functools.partial(kind, scale=scale, permute=permute)
    for letter, kind in (("h", _abridged.AbridgedHadamard), ("f", _abridged.AbridgedFourier))
    for permute in (False, True)
    for scale in (False, True)
}


def as_kind(sketch: Any) -> Kind:
    if isinstance(sketch, str):
        if (name := re.sub("[-_ ]", "", sketch.lower())) not in NAMES:
            raise ValueError(f"there is no sketch {sketch!r}: choose from {', '.join(NAMES)}")
        return NAMES[name]
    if not callable(sketch):
        raise TypeError(f"sketch must be a name, a class or an instance, not {sketch!r}")
    kind: Kind = sketch
    return kind
