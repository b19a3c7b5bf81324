"""How far the sample of a Nyström preconditioner grows, and in what steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from oplowrank.checks.audit import adjoint_fault
from oplowrank.core.adapters.convert import aslinearoperator, counted
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import require_square
from oplowrank.core.progress import show_status, shows_progress
from oplowrank.core.validation import as_count, as_tolerance
from oplowrank.numerics.dense import Seed, eps
from oplowrank.preconditioners._nystrom import Nystrom, Sample

FIRST = 16  # the fewest samples that are worth a call
_FIRST_IF_CHEAP = 128  # the same, for an operator whose wide blocks cost little more than narrow
_LEAST_GROWTH = 1 / 8  # of the rank, in a step: each one factors the whole core again
_OVERSHOOT = 1.3  # times the predicted samples, as the decay of a spectrum tends to slow down
_ENOUGH = 4  # the error over mu at which CG takes 10 to 20 iterations
# The default `max_rank` gives the eigenvectors this many entries, as far as the two bounds allow.
_ENTRIES, _LEAST_MAX_RANK, _GREATEST_MAX_RANK = 2**26, 256, 2048


def falls(before: float, now: float, wanted: float) -> float:
    """How many more falls like that from `before` to `now` lead to `wanted`."""
    if not 0 < wanted < now < before < math.inf:
        return math.inf
    return math.log(now / wanted) / math.log(before / now)


class GrowingSample(Sample):
    """A sample that predicts its next rank from the decay of its error."""

    _earlier = 0, math.inf  # the rank and the error before the last growth

    def grow(self, rank: int) -> None:
        self._earlier = self.rank, self.error
        super().grow(rank)

    def ahead(self, error: float) -> float:
        """The further samples that lead to `error`, if the decay goes on as it has."""
        rank, before = self._earlier
        return (self.rank - rank) * falls(before, self.error, error) if self.rank else math.inf

    def next_rank(self, error: float) -> int:
        """The rank to try next, or the present one if the size or the memory allows no more."""
        if self.A.cheap_blocks:
            step = max(self.rank, _FIRST_IF_CHEAP)
        else:
            predicted = min(_OVERSHOOT * self.ahead(error), self.rank)
            step = int(max(predicted, FIRST, _LEAST_GROWTH * self.rank))
        rank = min(self.rank + step, self.A.shape[0])
        return rank if not self.rank or self.fits(rank) else self.rank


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
    cap = min(max(_ENTRIES // n, _LEAST_MAX_RANK), _GREATEST_MAX_RANK)
    cap = cap if max_rank is None else as_count(max_rank, "max_rank", 1)
    if rank is not None and max_rank is not None and rank > max_rank:
        raise ValueError(f"rank {rank} exceeds max_rank, {max_rank}")

    sample, enough = GrowingSample(op, np.random.default_rng(rng)), _ENOUGH * mu
    while sample.error > enough:
        next_rank = rank or min(sample.next_rank(enough), cap)
        if next_rank <= sample.rank:
            break
        sample.grow(next_rank)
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
