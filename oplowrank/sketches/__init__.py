"""Random test matrices, as operators. `Sketch` describes what they have in common."""

from oplowrank.sketches._abridged import AbridgedCirculant, AbridgedFourier, AbridgedHadamard
from oplowrank.sketches._base import Sketch
from oplowrank.sketches._dense import Gaussian, Orthonormal, Rademacher, Ternary
from oplowrank.sketches._hadamard import SRHT
from oplowrank.sketches._sketcher import Compressed
from oplowrank.sketches._sparse import (
    CircularShift,
    CountSketch,
    HadamardPrimitive,
    Permutation,
    SparseCirculant,
    SparseSign,
    Subsample,
    UnitDiagonal,
)
from oplowrank.sketches._transforms import (
    SRCT,
    SRFT,
    GivensSRFT,
    InverseBidiagonal,
    RandomCirculant,
    RandomToeplitz,
)

__all__ = [
    "SRCT",
    "SRFT",
    "SRHT",
    "AbridgedCirculant",
    "AbridgedFourier",
    "AbridgedHadamard",
    "CircularShift",
    "Compressed",
    "CountSketch",
    "Gaussian",
    "GivensSRFT",
    "HadamardPrimitive",
    "InverseBidiagonal",
    "Orthonormal",
    "Permutation",
    "Rademacher",
    "RandomCirculant",
    "RandomToeplitz",
    "Sketch",
    "SparseCirculant",
    "SparseSign",
    "Subsample",
    "Ternary",
    "UnitDiagonal",
]
