"""Reading the gallery's sizes and seeds."""

from __future__ import annotations

import numbers
from typing import Any, TypeAlias

import numpy as np

Seed: TypeAlias = "int | np.random.Generator | None"
Shape: TypeAlias = int | tuple[int, int]


def as_size(value: Any, name: str = "n", least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def as_shape(shape: Any) -> tuple[int, int]:
    """One number stands for a square."""
    sizes = tuple(shape) if np.iterable(shape) else (shape, shape)
    if len(sizes) != 2:
        raise ValueError(f"shape must be one size or two, not {shape!r}")
    return as_size(sizes[0], "a size"), as_size(sizes[1], "a size")


def apart(rng: Seed) -> np.random.Generator:
    """A generator that shares no numbers with the one that a compression makes of the same seed.

    A sketch that repeated the matrix's own Gaussian numbers would not be independent of it.
    """
    return np.random.default_rng(np.random.default_rng(rng).integers(2**63, size=2))
