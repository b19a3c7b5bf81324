"""Normal numbers in a third of NumPy's time, by the transform of Box and Muller.

It runs in single precision, where NumPy's functions are vectorized, so no number exceeds 5.8. That
serves for samples, but not for a bound that relies on the tails of the distribution.
"""

import math

import numpy as np

from oplowrank.numerics.dense import Array

_BITS = 24  # that single precision holds


def box_muller(bits: np.random.BitGenerator, x: Array) -> None:
    """Fill a real vector. The last product has its precision, so that all digits are in use."""
    pairs, rest = (len(x) + 1) // 2, len(x) // 2
    integers = bits.random_raw(pairs).view(np.uint32) >> (32 - _BITS)
    u, v = integers.view(np.int32).astype(np.float32).reshape(2, pairs)
    radius, angle = np.sqrt(-2 * np.log((u + 1) * 2**-_BITS)), v * (2 * math.pi * 2**-_BITS)
    np.multiply(radius, np.cos(angle), x[:pairs], dtype=x.dtype)
    np.multiply(radius[:rest], np.sin(angle[:rest]), x[pairs:], dtype=x.dtype)
