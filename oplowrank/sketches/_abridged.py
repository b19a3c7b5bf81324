"""Hadamard and Fourier transforms that stop after d levels: families (i) and (iii) of Pan (2016).

The recursions are equations 3.1 and 3.3 there, and 5.1 and 5.2 in Pan, Luan, Svadlenka and Zhao
(2019). They start from the identity of order n / 2^d, and each level doubles the order q:

    H_2q = diag(H_q, H_q) B_2q,        F_2q = P̂_2q diag(F_q, F_q D̂_q) B_2q.

This is their form in Pan's Remark 3.1. B_2q is the butterfly [[I, I], [I, -I]], D̂_q is diag(ωʲ) for
ω = exp(2πi / 2q), and P̂_2q is the odd/even permutation: row j of the upper half goes to 2j, and
that of the lower to 2j + 1. The 2019 paper prints its inverse. Unrolled, each transform is a
product of d factors.

After d levels every row and column has 2^d entries. If 2^d does not divide n, an index that lacks
a partner skips that level, so the matrix is 2^(d/2) times a unitary one for every n.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.core.validation import as_count
from oplowrank.numerics.dense import Seed
from oplowrank.sketches._base import as_complex, phases
from oplowrank.sketches._primitives import butterfly
from oplowrank.sketches._sparse import Sparse, as_corner, selection


def _orders(n: int, d: int) -> list[int]:
    """The q of each level, from the innermost."""
    d = min(d, (n - 1).bit_length())
    return [math.ceil(n / 2**d) << level for level in range(d)]


def abridged_hadamard(n: int, d: int) -> list[Any]:
    """The factors of H, from left to right."""
    return [butterfly(n, q) for q in _orders(n, d)]


def abridged_fourier(n: int, d: int) -> list[Any]:
    """The factors of F, from left to right. The P̂ of all levels are gathered into the first."""
    place = i = np.arange(n)  # where the P̂ so far take each row
    levels: list[Any] = []
    for q in _orders(n, d):
        half, j = i // q % 2, i % q  # row i is row j of the upper (0) or lower (1) half of a block
        D_hat = sp.diags_array(np.exp(1j * np.pi * half * j / q))  # diag(I, D̂_q) in each block
        place = 2 * (place if levels else j) + half
        levels.append(D_hat @ butterfly(n, q))
    P_hat = selection(n, np.argsort(place)).T
    return [P_hat, *levels]


class AbridgedHadamard(Sparse):
    """l columns of P D H, where H is the Hadamard transform stopped after `depth` levels.

    It is the abridged scaled and permuted Hadamard (ASPH) multiplier of Pan (2016), section 3.4,
    and of Pan, Luan, Svadlenka and Zhao (2019), section 5.2.

    Parameters
    ----------
    n, l, dtype, rng
        As for `Sketch`.
    depth : int
        A column has 2**depth entries ±1, if that divides n, so a sample reads l * 2**depth columns
        of the operator.
    scale : bool
        Whether D has random signs (phases, if complex) or is the identity.
    permute : bool
        Whether P and the columns are random, or the identity and the leftmost.

    Notes
    -----
    `sketch=` knows Pan's names: "ah" has neither option, "ash" scales, "aph" permutes, and "asph",
    the default, does both. Permuting applies to the rows, as in Pan (2016), and to the columns, as
    in the 2019 paper.

    Examples
    --------
    >>> olr.sketches.AbridgedHadamard(4, 4, depth=1, scale=False, permute=False).to_dense()
    array([[ 1.,  0.,  1.,  0.],
           [ 0.,  1.,  0.,  1.],
           [ 1.,  0., -1.,  0.],
           [ 0.,  1.,  0., -1.]])
    """

    _levels = staticmethod(abridged_hadamard)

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
        dtype = as_complex(dtype) if self._levels is abridged_fourier else dtype
        super().__init__(n, l, dtype, depth=depth, scale=scale, permute=permute)
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(generator if permute else None)
        self._order = generator.permutation(self.shape[0]) if permute else None
        self._phases = phases(generator, self.shape[0], self.dtype) if scale else None

    def _factors(self) -> list[Any]:
        n = self.shape[0]
        P = [] if self._order is None else [selection(n, self._order)]
        D = [] if self._phases is None else [sp.diags_array(self._phases, dtype=self.dtype)]
        H = self._levels(n, self._depth)
        return [*P, *D, *H, self._selection()]


class AbridgedFourier(AbridgedHadamard):
    """l columns of P D F, where F is the Fourier transform stopped after `depth` levels.

    It is the ASPF multiplier of Pan (2016), section 3.4, and of Pan, Luan, Svadlenka and Zhao
    (2019), section 5.2. It is complex, and has the arguments of `AbridgedHadamard`.
    `sketch=` knows it as "af", "asf", "apf" and "aspf".
    """

    _levels = staticmethod(abridged_fourier)


class AbridgedCirculant(Sparse):
    """l random columns of the f-circulant D_f⁻¹ Fᴴ D F D_f, with its Fourier transforms abridged.

    This is family (iii) of Pan (2016), section 3.6. F is the unitary transform stopped after
    `depth` levels, D has random phases, and D_f = diag(f^(j/n)) for an `f` of modulus 1, which is
    Pan's g. It is complex, and a column has 2**depth entries. The other arguments are `Sketch`'s.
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
        D_f = sp.diags_array(np.exp(1j * np.angle(self._f) * np.arange(n) / n))
        F = abridged_fourier(n, self._depth)
        F_adjoint = [factor.conj().T for factor in reversed(F)]
        D = sp.diags_array(self._phases / 2.0 ** len(_orders(n, self._depth)))  # as FᴴF = 2^d I
        return [D_f.conj().T, *F_adjoint, D, *F, D_f, self._selection()]
