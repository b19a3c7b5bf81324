"""Random test matrices, as operators. `Sketch` describes what they have in common.

Of Pan (2016), the level-by-level randomization of Remark 3.1 and the further families of section
3.9 have no class.
"""

from oplowrank.sketches._abridged import AbridgedCirculant, AbridgedFourier, AbridgedHadamard
from oplowrank.sketches._base import Sketch
from oplowrank.sketches._dense import Gaussian, Orthonormal, Rademacher, Ternary
from oplowrank.sketches._fourier import SRCT, SRFT, GivensSRFT
from oplowrank.sketches._hadamard import SRHT
from oplowrank.sketches._kinds import Compressed
from oplowrank.sketches._primitives import (
    CircularShift,
    HadamardPrimitive,
    Permutation,
    UnitDiagonal,
)
from oplowrank.sketches._sparse import CountSketch, SparseCirculant, SparseSign, Subsample
from oplowrank.sketches._transforms import InverseBidiagonal, RandomCirculant, RandomToeplitz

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
