"""`solve`: iterate, watch the rate, and take up a preconditioner when one would pay."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from oplowrank.core.adapters import in_memory
from oplowrank.core.audit import adjoint_fault
from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Seed
from oplowrank.core.errors import ConvergenceError, NotPositiveDefiniteError, SingularError
from oplowrank.core.points import checked_points
from oplowrank.core.progress import aside, shows_progress
from oplowrank.solvers import sampled_remedies as sampled
from oplowrank.solvers import stored_remedies as stored
from oplowrank.solvers.cg_iteration import ConjugateGradients
from oplowrank.solvers.equilibrated import EquilibratedSystem
from oplowrank.solvers.krylov import GMRES, MINRES
from oplowrank.solvers.outlook import Offer, Outlook, Remedy
from oplowrank.solvers.solution import Solution
from oplowrank.solvers.symmetry import is_hermitian
from oplowrank.solvers.system import SHIFT, Method

logger = logging.getLogger(__name__)

_SETTLED = 8  # iterations before a rate is believed
_HOPE = 200  # iterations before a poor rate is taken to show that a singular system has no solution
_REFINEMENTS = 30  # with an inverse, which fails for good if they do not suffice


@shows_progress
def solve(
    A: Any,
    b: ArrayLike,
    *,
    rtol: float | None = None,
    atol: float = 0,
    M: Any = None,
    x0: ArrayLike | None = None,
    points: ArrayLike | None = None,
    maxiter: int | None = None,
    strict: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> Solution:
    """Solve A x = b for any square operator, by whatever turns out to suit it.

    It iterates by CG if A is positive definite, and otherwise by SciPy's MINRES or GMRES, starting
    with the operator's own `preconditioner()` if it has one. While the rate is poor it looks for a
    better one, at a cost in proportion to that of iterating: a factorization or multigrid for a
    stored matrix, and from products a diagonal scaling, a low-rank or an HSS approximation.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It needs no flag and no adjoint, but ``psd=True`` saves 6 products, and HSS needs the
        adjoint of an operator that is not Hermitian.
    b : array_like, shape (n,) or (n, k)
    rtol, atol : float
        Each column has converged when its true residual is at most ``max(atol, rtol * ‖b‖)``.
        `rtol` defaults to 1e-8, and to 1e-4 in single precision.
    M : operator, optional
        The preconditioner to start with, such as the `.preconditioner` of an earlier solution.
    x0 : array_like, optional
        The first guess.
    points : array_like, shape (n,) or (n, d), optional
        The place of each unknown, by which an HSS approximation orders them.
    maxiter : int, optional
        The most iterations in all. The default is 10 n with each preconditioner.
    strict : bool
        False returns an unconverged solution where True raises.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest residual, on standard error.

    Returns
    -------
    Solution
        `.method` says what was done and why, and `.products` counts everything.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met. Its `.solution` is where the iteration stopped. It is a
        `SingularError` too, if a factorization has shown that A is singular.

    Examples
    --------
    >>> T = ops.Toeplitz(1 / (1 + (np.arange(4000) / 50) ** 2)).shift(1e-4)
    >>> A = olr.from_function(T.shape, matmat=T.matmat, psd=True)  # products and nothing else
    >>> solution = olr.solve(A, np.random.default_rng(0).standard_normal(4000), rng=0)
    >>> solution.method[:29], solution.products < 400
    ('CG with an HSS preconditioner', True)
    """
    op = in_memory(A)
    own = aside(op.preconditioner) if M is None else None
    system = EquilibratedSystem(
        op, b, M=own if M is None else M, x0=x0, rtol=rtol, atol=atol, maxiter=maxiter
    )
    places = None if points is None else checked_points(points, op.shape[0])
    generator = np.random.default_rng(rng)
    if system.maxiter or system.converged:
        system.examine(generator)
    if system.converged or not system.maxiter:
        return system.solution(Method(), strict=strict, words="No iteration")
    outlook = Outlook(system, system.magnitudes.A, places, generator)
    words = "the given preconditioner" if own is None else "the operator's own preconditioner"
    offer = None if system.M is None else Offer(system.M, words)
    return _Course(outlook, _remedies(outlook, op), offer, maxiter is None).run(strict)


def _remedies(outlook: Outlook, given: LinearOperator) -> list[Remedy]:
    """In the order in which they are asked."""
    M, remedies = given.stored(), [stored.own_factor(outlook, given)]
    if M is not None:
        remedies.append(stored.factorization(outlook, M))
    if sp.issparse(M):
        remedies.append(stored.multigrid(outlook, M))
    else:
        remedies += [sampled.hierarchical(outlook), sampled.low_rank(outlook)]
    if M is None:
        remedies.append(sampled.reading(outlook))
    return [*remedies, _going_without(outlook)]


def _going_without(outlook: Outlook) -> Remedy:
    """The preconditioner itself may be what is wrong."""
    while not outlook.failed or outlook.system.M is None:
        yield None
    yield Offer(None, "no preconditioner")


class _SingularSystemError(ConvergenceError, SingularError):
    """Either name is true, and either catches this."""


class _Course:
    """One call of `solve`. A phase is the iteration with one preconditioner."""

    def __init__(
        self, outlook: Outlook, remedies: list[Remedy], offer: Offer | None, renewable: bool
    ) -> None:
        self.outlook, self.system, self.remedies = outlook, outlook.system, remedies
        self.offer, self.renewable = offer, renewable
        self.reason = ""
        self.better: Offer | None = None
        self.since = self.due = 0  # the iterations at the start of the phase, and at the next look

    def run(self, strict: bool) -> Solution:
        system, allowance = self.system, self.system.maxiter
        self._ask("it costs little here")
        while True:
            if self.better is not None:
                system.M, self.offer, self.better = self.better.M, self.better, None
                system.start_afresh()
                system.exact = self._exact
            last = allowance + system.iterations * self.renewable
            system.maxiter = min(last, system.iterations + _REFINEMENTS) if self._exact else last
            self._iterate()
            if self._exact and system.uneven and system.converged:
                system.refine()
            if self.better is None:
                system.settle()
            if system.finished or (system.iterations >= last and not self.renewable):
                break
            if self.better is None and not self._beyond_help():
                self.outlook.failed = True
                self._ask(
                    f"the residual stayed at {system.residual.max():.0e} under {self._name()}"
                )
                self.outlook.failed = False
            if self.better is None:
                break

        system.start_afresh(forgive=False)
        singular = self.outlook.singular and not system.finished
        solution = system.solution(self.method, strict=strict and not singular, words=self._words())
        if strict and not solution.converged:
            raise _SingularSystemError(
                "A is singular to working precision, and b may be outside its range: the residual "
                f"reached is {system.residual.max():.1e}. Use olr.lstsq, or {SHIFT}",
                solution,
            )
        return solution

    @property
    def _exact(self) -> bool:
        return self.offer is not None and self.offer.exact

    def _beyond_help(self) -> bool:
        """Whether A is singular, or only the true residual falls short: no sampling mends that."""
        system = self.system
        if self.outlook.singular:
            return not self._exact
        return (
            system.only_rounding
            and system.level.max() < 0.1
            and system.scaling is None
            and system.A.stored() is None
        )

    def _iterate(self) -> None:
        """One phase. CG goes first wherever it might do, and shows soon enough if it will not."""
        outlook, system = self.outlook, self.system
        if outlook.definite:
            A, M = self._begin(equilibrate=system.M is None)
            if M is None or is_hermitian(M, outlook.rng):
                self.method: Method = (cg := ConjugateGradients(A, M))
                try:
                    return system.iterate(cg, self._watch)
                except NotPositiveDefiniteError:
                    if cg.indefinite:
                        outlook.definite = False
                    elif fault := adjoint_fault(A, outlook.rng):
                        raise ValueError(fault) from None
        A, M = self._begin(equilibrate=not self._exact)
        symmetric = A.hermitian and not outlook.definite and (M is None or M.psd)
        self.method = MINRES(A, M) if symmetric else GMRES(A, M)
        return system.iterate(self.method, self._watch)

    def _begin(self, equilibrate: bool) -> tuple[LinearOperator, LinearOperator | None]:
        """A and M as a method is to see them: scaled."""
        outlook, system = self.outlook, self.system
        if equilibrate:
            outlook.equilibrate()
        system.rescale(scaling := outlook.scaling)
        self.since, self.due = system.iterations, system.iterations + _SETTLED
        if scaling is None:
            return outlook.A, system.M
        return scaling.of(outlook.A), system.M and scaling.inverse().undone(system.M)

    def _watch(self) -> bool:
        """After each iteration: whether to end the phase."""
        outlook, steps = self.outlook, self.system.iterations - self.since
        if self.system.iterations < self.due or self._exact:
            return False
        self.due += 2 + steps // 8
        outlook.forecast(self.since)
        if outlook.singular:  # no preconditioner will help, but b may still be in the range of A
            return steps > _HOPE and outlook.remaining > self.system.maxiter * len(self.system.goal)
        if isinstance(self.method, ConjugateGradients):
            outlook.condition = max(outlook.condition, self.method.condition() or 1)
            if self.system.M is None:
                outlook.least, outlook.largest = self.method.spectrum()
        rate = "had made no headway"
        if outlook.remaining < math.inf:
            rate = f"was about {float(f'{outlook.remaining:.2g}'):,.0f} products from its goal"
        self._ask(f"{self._name()} {rate} after {steps} iterations")
        return self.better is not None

    def _ask(self, reason: str) -> None:
        """Let each remedy spend what it now may, until one has an offer."""
        for remedy in list(self.remedies):
            before = self.system.A.products
            try:
                self.better = next(remedy)
            except StopIteration:
                self.remedies.remove(remedy)
            self.outlook.invested += self.system.A.products - before
            if self.better is not None:
                logger.debug("taking %s, because %s", self.better.words, reason)
                self.reason = f", because {reason}"
                self.remedies = [remedy] if self.better.exact else self.remedies
                return

    def _name(self) -> str:
        if self.offer is None or self.offer.M is None:
            scaled = self.system.scaling is not None
            return (
                f"{self.method.name} with a diagonal scaling"
                if scaled
                else f"plain {self.method.name}"
            )
        if self.offer.exact:
            return f"{self.offer.words}, refined by {self.method.name}"
        return f"{self.method.name} with {self.offer.words}"

    def _words(self) -> str:
        outlook, sentences = self.outlook, [self._name() + self.reason]
        if self.offer is None and self.system.converged and not outlook.singular:
            sentences[0] += (
                ", because no preconditioner would pay"
                if self.system.scaling is None
                else ", because the rows or columns of A differ in size"
            )
            if outlook.invested:
                sentences[0] += f" ({outlook.invested} products went into looking for one)"
        sentences += self.system.remarks()
        if outlook.singular and not self.system.at_floor.any():
            sentences.append("A is singular to working precision")
        elif not outlook.A.hermitian:
            sentences.append("A is not Hermitian")
        elif not outlook.definite:
            sentences.append("A is Hermitian but not positive definite")
        return " ".join(f"{s[0].upper()}{s[1:]}." for s in sentences + outlook.notes)
