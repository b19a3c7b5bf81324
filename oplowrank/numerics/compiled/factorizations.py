"""Factorizations of stacks of small matrices, on which LAPACK's time goes into its many calls.

The workspaces hold the columns of a matrix as their rows, padded with zeros to whole vector
registers. Indices of inner loops are unsigned, which spares a test for negative ones.
Sections are those of Golub and Van Loan, Matrix Computations, 4th edition.
"""

import math

import numpy as np
from numpy import uintp

from oplowrank.numerics.compiled.jit import helper, kernel
from oplowrank.numerics.dense import Array

_LANES = 8  # the numbers that fill the widest vector register
_QL_STEPS = 30  # for one eigenvalue, which takes two as a rule
_TINY = 1e-300  # a number below which the inverse may overflow, and which counts as zero


@kernel
def householder_qr(A: Array, Q: Array, R: Array) -> None:
    """A = Q R for tall A, with a square R and as many columns of Q as it has room for. 5.2.2."""
    count, m, k = A.shape
    T, V = np.zeros((k, padded(m)), A.dtype), np.zeros((k, padded(m)), A.dtype)
    Z, beta = np.empty((Q.shape[2], padded(m)), A.dtype), np.empty(k)
    for n in range(count):
        _transpose(A[n], T, m, k)
        for j in range(k):
            beta[j] = _find_reflector(T, V, j, j)
            _reflect(T, V, beta, j, j, j)
            for c in range(k):
                R[n, j, c] = T[c, j] if c >= j else 0
        _multiply_reflectors(V, beta, Z, 0)
        _transpose(Z, Q[n], len(Z), m)


@kernel
def hermitian_eigen(A: Array, values: Array, vectors: Array, eps: float) -> bool:
    """The eigenpairs in rising order, or False if the iteration fails.

    Reflections make a matrix tridiagonal (8.3.1), and rotations then diagonal (8.3.3).
    """
    count, m, _ = A.shape
    T, V = np.zeros((m, padded(m)), A.dtype), np.zeros((m, padded(m)), A.dtype)
    Z, w = np.empty_like(T), np.empty(padded(m), A.dtype)
    d, e, beta = np.empty(m), np.empty(m), np.empty(max(m - 2, 0))
    for n in range(count):
        _transpose(A[n], T, m, m)
        for j in range(m - 2):
            beta[j] = _find_reflector(T, V, j, j + 1)
            _reflect_both_sides(T, V, beta, j, w)
        _multiply_reflectors(V, beta, Z, 1)
        phase = A.dtype.type(1)  # of column j of Z, so that the subdiagonal e is real
        for j in range(m):
            d[j], e[j] = T[j, j].real, 0
            for i in range(m):
                Z[j, i] *= phase
            if j + 1 < m:
                e[j], phase = abs(T[j, j + 1]), A.dtype.type(_sign(phase * T[j, j + 1]))
        size = _TINY
        for j in range(m):
            size = max(size, abs(d[j]), e[j])
        for j in range(m):
            d[j], e[j] = d[j] / size, e[j] / size
        if not _diagonalize(d, e, Z, eps / 2):
            return False
        for j in range(m):
            place = 0
            for i in range(m):
                place += d[i] < d[j] or (d[i] == d[j] and i < j)
            values[n, place] = size * d[j]
            for i in range(m):
                vectors[n, i, place] = Z[j, i]
    return True


@helper
def padded(size: int) -> int:
    return (size + _LANES - 1) // _LANES * _LANES


@helper
def _sign(x: complex) -> complex:
    return x * (1 / abs(x)) if abs(x) > _TINY else 1


@helper
def _transpose(A: Array, T: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            T[j, i] = A[i, j]


@helper
def _find_reflector(T: Array, V: Array, j: int, first: int) -> float:
    """v = V[j] and β, for which I - β v vᴴ makes T[j] zero after its entry `first`. 5.1.3."""
    tail, largest, squares = range(uintp(first), uintp(T.shape[1])), 0.0, 0.0
    for i in tail:
        largest = max(largest, abs(T[j, i].real), abs(T[j, i].imag))
    scale = 1 / largest if largest > _TINY else 0.0  # so that the squares are in range
    for i in tail:
        V[j, i] = scale * T[j, i]
    for i in tail:
        squares += V[j, i].real ** 2 + V[j, i].imag ** 2
    head = V[j, first]
    V[j, first] += _sign(head) * math.sqrt(squares)
    squares += (V[j, first] * V[j, first].conjugate() - head * head.conjugate()).real
    return 2 / squares if squares else 0.0


@helper
def _reflect(T: Array, V: Array, beta: Array, j: int, first: int, start: int) -> None:
    """Multiply T[start:] by I - β v vᴴ, where v = V[j] is zero before its entry `first`."""
    tail, weight = range(uintp(first - first % _LANES), uintp(T.shape[1])), beta[j]
    for c in range(uintp(start), uintp(len(T))):
        overlap = T.dtype.type(0)
        for i in tail:
            overlap += V[j, i].conjugate() * T[c, i]
        overlap *= weight
        for i in tail:
            T[c, i] -= overlap * V[j, i]


@helper
def _reflect_both_sides(T: Array, V: Array, beta: Array, j: int, w: Array) -> None:
    """H A H = A - v wᴴ - w vᴴ, for H = I - β v vᴴ and v = V[j], on the columns from j on."""
    columns = range(uintp(j), uintp(len(T)))
    tail = range(uintp(j - j % _LANES), uintp(T.shape[1]))
    for i in tail:
        w[i] = 0
    for c in columns:
        weight = beta[j] * V[j, c]
        for i in tail:
            w[i] += weight * T[c, i]
    overlap = T.dtype.type(0)
    for i in tail:
        overlap += V[j, i].conjugate() * w[i]
    half = beta[j] * overlap.real / 2
    for i in tail:
        w[i] -= half * V[j, i]
    for c in columns:
        a, b = w[c].conjugate(), V[j, c].conjugate()
        for i in tail:
            T[c, i] -= a * V[j, i] + b * w[i]


@helper
def _multiply_reflectors(V: Array, beta: Array, Z: Array, offset: int) -> None:
    """Z gets the first columns of their product. V[j] starts at entry j + `offset`. 5.1.6."""
    for c in range(len(Z)):
        for i in range(Z.shape[1]):
            Z[c, i] = c == i
    for j in range(len(beta) - 1, -1, -1):
        _reflect(Z, V, beta, j, j + offset, j + offset)


@helper
def _diagonalize(d: Array, e: Array, Z: Array, negligible: float) -> bool:
    """QL steps with Wilkinson's shift, on the diagonal d and the subdiagonal e. They rotate Z."""
    for top in range(len(d)):
        for _ in range(_QL_STEPS):
            end = top
            while end + 1 < len(d) and not abs(e[end]) <= negligible:
                end += 1
            if end == top:
                break
            gap = (d[top + 1] - d[top]) / (2 * e[top])
            shift = d[top] - e[top] / (gap + math.copysign(math.sqrt(gap**2 + 1), gap))
            p, c, s = d[end] - shift, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                g, h, r, a = c * e[i], c * p, math.sqrt(p**2 + e[i] ** 2), d[i] - shift
                e[i + 1], c, s = s * r, p / r, e[i] / r
                p, d[i + 1] = c * a - s * g, h + s * (c * g + s * a) + shift
                for k in range(Z.shape[1]):
                    x, y = Z[uintp(i), k], Z[uintp(i + 1), k]
                    Z[uintp(i), k], Z[uintp(i + 1), k] = c * x - s * y, s * x + c * y
            d[top], e[top] = c * p + shift, s * p
        else:
            return False
    return True
