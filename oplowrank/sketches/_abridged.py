"""Hadamard and Fourier transforms that stop after a few levels: Pan's families (i) and (iii).

After d levels every row and column has 2^d entries. If 2^d does not divide n, an index that lacks
a partner skips that level, so the matrix is 2^(d/2) times a unitary one for every n.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.core.validation import as_count
from oplowrank.numerics.dense import Seed
from oplowrank.sketches._base import as_complex, phases
from oplowrank.sketches._sparse import Sparse, as_corner, butterfly, selection


def _strides(n: int, depth: int) -> list[int]:
    """The distance between partners at each level, from the last that is applied to the first."""
    depth = min(depth, (n - 1).bit_length())
    return [-(-n // 2**depth) << level for level in range(depth)]


def _hadamard(n: int, depth: int) -> list[Any]:
    return [butterfly(n, h) for h in _strides(n, depth)]


def _fourier(n: int, depth: int) -> list[Any]:
    """Decimation in frequency: butterflies with twiddle factors, and then odd and even sorted."""
    frequency = i = np.arange(n)
    levels: list[Any] = []
    for h in _strides(n, depth):
        lower = i // h % 2
        frequency = 2 * (frequency if levels else i % h) + lower
        levels.append(sp.diags_array(np.exp(1j * np.pi * lower * (i % h) / h)) @ butterfly(n, h))
    return [selection(n, np.argsort(frequency)).T, *levels]


class AbridgedHadamard(Sparse):
    """l columns of P D H, where H is the Hadamard transform stopped after `depth` levels.

    Parameters
    ----------
    n, l, dtype, rng
        As for `Sketch`.
    depth : int
        A column has 2**depth entries ±1, so a sample reads l * 2**depth columns of the operator.
    scale : bool
        Whether D has random signs (phases, if complex) or is the identity.
    permute : bool
        Whether P and the columns are random, or the identity and the leftmost.

    Notes
    -----
    `sketch=` knows Pan's names: "ah" has neither option, "ash" scales, "aph" permutes, and "asph",
    the default, does both.

    Examples
    --------
    >>> olr.sketches.AbridgedHadamard(4, 4, depth=1, scale=False, permute=False).to_dense()
    array([[ 1.,  0.,  1.,  0.],
           [ 0.,  1.,  0.,  1.],
           [ 1.,  0., -1.,  0.],
           [ 0.,  1.,  0., -1.]])
    """

    _levels = staticmethod(_hadamard)

    def __init__(
        self,
        n: int,
        l: int,
        *,
        depth: int = 3,
        scale: bool = True,
        permute: bool = True,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        self._depth = as_count(depth, "depth")
        dtype = as_complex(dtype) if self._levels is _fourier else dtype
        super().__init__(n, l, dtype, depth=depth, scale=scale, permute=permute)
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(generator if permute else None)
        self._order = generator.permutation(self.shape[0]) if permute else None
        self._phases = phases(generator, self.shape[0], self.dtype) if scale else None

    def _factors(self) -> list[Any]:
        n = self.shape[0]
        P = [] if self._order is None else [selection(n, self._order)]
        D = [] if self._phases is None else [sp.diags_array(self._phases, dtype=self.dtype)]
        return [*P, *D, *self._levels(n, self._depth), self._selection()]


class AbridgedFourier(AbridgedHadamard):
    """As `AbridgedHadamard`, for the Fourier transform. It is complex.

    `sketch=` knows it as "af", "asf", "apf" and "aspf".
    """

    _levels = staticmethod(_fourier)


class AbridgedCirculant(Sparse):
    """l random columns of a unitary f-circulant, with its Fourier transforms abridged.

    That is E⁻¹ Fᴴ D F E, where F is the unitary transform stopped after `depth` levels, D has
    random phases, and E = diag(f^(i/n)) for an `f` of modulus 1. It is complex, and a column has
    2**depth entries. The other arguments are those of `Sketch`.
    """

    def __init__(
        self,
        n: int,
        l: int,
        *,
        depth: int = 3,
        f: complex = 1,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        self._depth, (self._f, _) = as_count(depth, "depth"), as_corner(f, dtype)
        super().__init__(n, l, as_complex(dtype), depth=depth, f=f)
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(generator)
        self._phases = phases(generator, self.shape[0], self.dtype)

    def _factors(self) -> list[Any]:
        n = self.shape[0]
        E = sp.diags_array(np.exp(1j * np.angle(self._f) * np.arange(n) / n))
        FE = [*_fourier(n, self._depth), E]
        D = sp.diags_array(self._phases / 2.0 ** len(_strides(n, self._depth)))
        return [*(F.conj().T for F in reversed(FE)), D, *FE, self._selection()]
