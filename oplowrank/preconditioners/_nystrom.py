"""The randomized Nyström preconditioner of Frangella, Tropp and Udell (arXiv:2110.02820).

With A ≈ U Λ Uᴴ, it inverts Λ + mu on the range of U, and the least of those values elsewhere.

Two things differ from the paper. The error that decides the rank is read off the last samples, at
no cost in products. And where the spectrum ends in a flat floor, as when A includes its own noise
term, that floor is found and taken out before the approximation, which it would spoil.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from oplowrank.checks.audit import adjoint_fault
from oplowrank.core.adapters.convert import aslinearoperator, counted
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator, require_square
from oplowrank.core.progress import show_status, shows_progress
from oplowrank.core.validation import as_count, as_tolerance
from oplowrank.lowrank.cores import stable_nystrom
from oplowrank.numerics.dense import (
    Array,
    Seed,
    binary_scale,
    ct,
    double,
    eps,
    frobenius,
    gaussian,
    hermitian_part,
    norm2,
    require_finite,
)
from oplowrank.numerics.memory import fits, require_memory
from oplowrank.numerics.orthogonal import orthonormalize

FIRST = 16  # the fewest samples that are worth a call
_LAST = 12  # the samples that show the error of those before them
_ENOUGH = 4  # that error over mu, at which CG takes 10 to 20 iterations


class Nystrom(LinearOperator):
    """An approximate inverse of A + `mu` I, from `rank` approximate eigenpairs of A."""

    trusted_products = True

    def __init__(self, U: Array, eigenvalues: Array, mu: float, products: int) -> None:
        super().__init__(U.dtype, (len(U), len(U)), psd=True)
        self.eigenvectors, self.eigenvalues = U, eigenvalues
        self.mu, self.products = mu, products
        self.rank, self.nbytes = len(eigenvalues), U.nbytes + eigenvalues.nbytes
        d = eigenvalues + mu
        if not d[0] > 0:
            raise NotPositiveDefiniteError("A + mu I is zero, so it has no inverse: raise mu")
        inverse = 1 / np.maximum(d, 64 * eps(U.dtype) * d[0])  # or rounding makes it indefinite
        self._rest, self._weights = float(inverse[-1]), (inverse - inverse[-1])[:, None]

    def _matmat(self, X: Array) -> Array:
        U = self.eigenvectors
        return np.asarray(self._rest * X + U @ (self._weights * ct(ct(X) @ U)).astype(X.dtype))

    def with_mu(self, mu: float) -> Nystrom:
        """The preconditioner for A + mu I, at no cost. A lower mu may deserve a higher rank."""
        return Nystrom(self.eigenvectors, self.eigenvalues, as_tolerance(mu, "mu"), self.products)


def falls(before: float, now: float, wanted: float) -> float:
    """How many more falls like that from `before` to `now` lead to `wanted`."""
    if not 0 < wanted < now < before < math.inf:
        return math.inf
    return math.log(now / wanted) / math.log(before / now)


class Sample:
    """Y = AΩ / `scale` for an orthonormal Ω that grows, and what it shows of A.

    `error` is about the norm of what the approximation misses, from below. `floor` is the level
    taken out, and `least` bounds the least eigenvalue from above. All are in the units of A.
    """

    def __init__(self, A: LinearOperator, rng: np.random.Generator) -> None:
        self.A, self.rng = A, rng
        self.Omega = self.Y = np.empty((A.shape[0], 0), double(A.dtype))
        self.scale, self.error, self.floor, self.least = 0.0, math.inf, 0.0, math.inf
        self._earlier = 0, math.inf  # the rank and the error before the last growth

    @property
    def rank(self) -> int:
        return self.Y.shape[1]

    def ahead(self, error: float) -> float:
        """The further samples that lead to `error`, if the decay goes on as it has."""
        rank, before = self._earlier
        return (self.rank - rank) * falls(before, self.error, error)

    def next_rank(self, error: float) -> int:
        """The rank to try next, or the present one if the size or the memory allows no more."""
        step = self.rank if self.A.cheap_blocks else min(self.rank, 1.3 * self.ahead(error))
        least = 128 if self.A.cheap_blocks else max(FIRST, self.rank // 8)
        rank = min(self.rank + int(max(step, least)), len(self.Y))
        return rank if not self.rank or self.fits(rank) else self.rank

    def fits(self, rank: int) -> bool:
        return fits(self._bytes(rank))

    def _bytes(self, rank: int) -> int:
        return 5 * len(self.Y) * rank * self.Y.itemsize

    def grow(self, rank: int) -> None:
        n, dtype, self._earlier = len(self.Y), self.A.dtype, (self.rank, self.error)
        require_memory(self._bytes(rank), f"a Nyström approximation of rank {rank}")
        G = gaussian(self.rng, n, rank - self.rank, self.Y.dtype)
        Omega = orthonormalize(G, self.rng, against=self.Omega).Q
        Y = self.A._apply(Omega.astype(dtype, copy=False))
        require_finite(Y)
        self.scale = self.scale or float(binary_scale(Y))
        self.Omega, self.Y = np.hstack([self.Omega, Omega]), np.hstack([self.Y, Y / self.scale])

        core = ct(self.Omega) @ self.Y
        self.core = hermitian_part(core)
        theta = np.linalg.eigvalsh(self.core)
        # The products' own error shows in the asymmetry, as long as they are nearly symmetric.
        self.asymmetry = frobenius(core - self.core) / (frobenius(core) or 1)
        noise = max(4 * eps(dtype) * (frobenius(self.Y) or 1), 2 * frobenius(core - self.core))
        plain = min(theta[0], 0) - noise
        flat = max(2 * theta[0] - theta[rank // 4] - noise, plain)
        errors = self._last_gain(plain), self._last_gain(flat)
        self._shift, error = (flat, errors[1]) if errors[1] < errors[0] / 10 else (plain, errors[0])
        self.error = 0.0 if rank == n or error < 100 * noise * n / rank else self.scale * error
        self.floor, self.least = self.scale * max(self._shift, 0), self.scale * (theta[0] + noise)

    def _last_gain(self, shift: float) -> float:
        """With F Fᴴ the Nyström approximation of A - shift I, and F = (Y - shift Ω) L⁻ᴴ for a
        Cholesky factor L: the last columns of F approximate what the others miss.
        """
        identity = np.eye(self.rank)
        L = np.linalg.cholesky(self.core - shift * identity)
        C = np.linalg.solve(ct(L), identity[:, -_LAST:])
        return norm2(self.Y @ C - self.Omega @ (shift * C)) ** 2

    def preconditioner(self, mu: float, products: int) -> Nystrom:
        Y, dtype = self.Y - self._shift * self.Omega, self.A.dtype
        U, core, _ = stable_nystrom(self.Omega, Y, dtype, self.rng)
        eigenvalues = self.scale * np.maximum(core.diagonal() + self._shift, 0) * self.Y.any()
        return Nystrom(U.astype(dtype, copy=False), eigenvalues, mu, products)


@shows_progress
def nystrom(
    A: Any,
    mu: float,
    *,
    rank: int | None = None,
    max_rank: int | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> Nystrom:
    """A preconditioner for A + mu I, where A is positive semidefinite with a decaying spectrum.

    It samples A in growing blocks until what is left of it is about mu, at which CG takes 10 to 20
    iterations. The order of the rows does not matter, and the result is always positive definite.

    Parameters
    ----------
    A : operator, array or sparse matrix
        Without the shift. It need not carry any flag, nor have an adjoint.
    mu : float
        The shift. It may be 0 if A includes one, which is then found.
    rank : int, optional
        Fixes the rank, which is also the number of products.
    max_rank : int, optional
        Where to stop if the spectrum does not come down to mu. The preconditioner is then weaker.
        The default is 2,048, falling to 256 as n goes from 32,768 to 262,144.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest error, on standard error.

    Returns
    -------
    An operator with `.rank`, `.eigenvalues`, `.eigenvectors`, `.mu`, `.products` and `.nbytes`.
    ``.with_mu(mu)`` gives the one for another shift, without any product.

    Raises
    ------
    NotPositiveDefiniteError
        If the samples show that A is not Hermitian, or that A + mu I is indefinite.

    Examples
    --------
    >>> x = np.random.default_rng(0).random(1000)
    >>> K = olr.aslinearoperator(np.exp(-np.subtract.outer(x, x) ** 2 / 0.01))
    >>> M = olr.preconditioners.nystrom(K, 1e-4, rng=0)
    >>> M.rank < 60, olr.cg(K.shift(1e-3), np.sin(9 * x), M=M.with_mu(1e-3)).iterations < 5
    (True, True)
    """
    op, mu = counted(A), as_tolerance(mu, "mu")
    n = require_square(op, "preconditioners.nystrom")
    if n == 0:
        raise ValueError("preconditioners.nystrom needs an operator with at least one row")
    if rank is not None and as_count(rank, "rank", 1) > n:
        raise ValueError(f"rank {rank} exceeds the order of the operator, {n}")
    cap = min(max(2**26 // n, 256), 2048) if max_rank is None else as_count(max_rank, "max_rank", 1)
    if rank is not None and max_rank is not None and rank > max_rank:
        raise ValueError(f"rank {rank} exceeds max_rank, {max_rank}")

    sample, enough = Sample(op, np.random.default_rng(rng)), _ENOUGH * mu
    while (
        sample.error > enough and (more := rank or min(sample.next_rank(enough), cap)) > sample.rank
    ):
        sample.grow(more)
        _require_definite(sample, mu)
        show_status("error about %.1e", sample.error)
        enough = _ENOUGH * (mu + sample.floor)
    return sample.preconditioner(mu, op.products)


def _require_definite(sample: Sample, mu: float) -> None:
    suspect = sample.asymmetry > math.sqrt(eps(sample.A.dtype))
    if suspect and adjoint_fault(aslinearoperator(sample.A, hermitian=True), sample.rng):
        raise NotPositiveDefiniteError(
            "the operator A is not Hermitian, and preconditioners.nystrom needs it to be "
            "Hermitian positive semidefinite: use preconditioners.hss"
        )
    if sample.least + mu < 0:
        raise NotPositiveDefiniteError(
            f"the operator A is not positive semidefinite: xᴴ A x / xᴴ x = {sample.least:.1e} for "
            "some x. Check its sign, or raise mu"
        )
