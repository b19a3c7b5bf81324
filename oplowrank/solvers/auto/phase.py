"""A phase of `solve`: the iteration with one preconditioner, until it ends or a better is found."""

from oplowrank.checks.audit import adjoint_fault
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.solvers.auto.candidates import Search
from oplowrank.solvers.auto.findings import Preconditioner
from oplowrank.solvers.auto.symmetry import is_hermitian
from oplowrank.solvers.cg.iteration import ConjugateGradients
from oplowrank.solvers.krylov import GMRES, MINRES
from oplowrank.solvers.system import Method, Round

# The rate is first believed after 8 iterations. The looks at it then come 2 iterations apart, and
# an eighth of all so far.
_SETTLED, _INTERVAL, _SPACING = 8, 2, 8
_HOPE = 200  # iterations before a poor rate is taken to show that a singular system has no solution
_REFINEMENTS = 30  # with an inverse, which fails for good if they do not suffice
_NEARLY_SOLVED = 0.1  # a residual below which a stall is put down to noise in the products


class Phase:
    """`reason` says why this preconditioner was taken, and is empty for the first."""

    def __init__(self, search: Search, preconditioner: Preconditioner, reason: str = "") -> None:
        self.search, self.found, self.system = search, search.found, search.found.system
        self.preconditioner, self.reason = preconditioner, reason
        self.method = Method()
        self.successor: Phase | None = None

    @property
    def name(self) -> str:
        (M, name, exact, _), method = self.preconditioner, self.method.name
        if M is None and not self.system.is_scaled:
            return f"plain {method}"
        if M is None:
            return f"{method} with a diagonal scaling"
        return f"{name}, refined by {method}" if exact else f"{method} with {name}"

    def run(self, last: int) -> None:
        """Iterate, up to iteration `last` of the whole solve. It may set a `successor`."""
        system, exact = self.system, self.preconditioner.exact
        # Start from zero where x does worse, or where the inverse of a singular A has spoiled it.
        j, spoiled = system.unfinished, system.exact and system.proved_singular
        system.discard(j if spoiled else j[system.scaled_residual[j] > 1])
        system.forgive()
        system.M, system.exact = self.preconditioner.M, exact
        system.maxiter = min(last, system.iterations + _REFINEMENTS) if exact else last
        self._iterate()
        if exact and system.uneven and system.converged:
            system.refine()
        if self.successor is None:
            system.settle()

    def look_again(self) -> None:
        """After a stall, when far more may be spent on a successor."""
        found, system = self.found, self.system
        if found.singular and not self.preconditioner.exact:
            return
        only_noise = system.only_rounding and system.residual.max() < _NEARLY_SOLVED
        if not found.singular and only_noise and system.scaling is None and found.stored is None:
            return
        found.budget.stalled = True
        self.look(f"the residual stayed at {system.residual.max():.0e} under {self.name}")
        found.budget.stalled = False

    def look(self, reason: str) -> None:
        if (better := self.search.advance()) is not None:
            self.successor = Phase(self.search, better, reason)

    def _iterate(self) -> None:
        """CG goes first wherever it might do, and shows soon enough if it will not."""
        found, system = self.found, self.system
        if found.definite:
            A, M = self._start(equilibrate=system.M is None and self.preconditioner.scaled)
            if M is None or is_hermitian(M, found.rng):
                self.method = cg = ConjugateGradients(A, M)
                try:
                    return system.iterate(cg, self._watch)
                except NotPositiveDefiniteError:
                    if cg.indefinite:
                        found.definite = False
                    elif fault := adjoint_fault(A, found.rng):
                        if found.given.hermitian:
                            raise ValueError(fault) from None
                        found.drop_symmetry()
        A, M = self._start(equilibrate=not system.exact)
        symmetric = A.hermitian and not found.definite and (M is None or M.psd)
        self.method = MINRES(A, M) if symmetric else GMRES(A, M)
        return system.iterate(self.method, self._watch)

    def _start(self, equilibrate: bool) -> tuple[LinearOperator, LinearOperator | None]:
        """A and M as a method is to see them: scaled."""
        found, system = self.found, self.system
        if equilibrate:
            found.equilibrate()
        # Rows of one size leave no hope that a scaling which was found is not needed.
        system.rescale(scaling := found.scaling, self.preconditioner.scaled or not system.uneven)
        self._rounds: list[Round] = []
        self._steps, self._due = 0, _SETTLED
        if scaling is None or not system.is_scaled:
            return found.A, system.M
        return scaling.of(found.A), None if system.M is None else scaling.inverse().undone(system.M)

    def _note_spectrum(self, cg: ConjugateGradients) -> None:
        found, system = self.found, self.system
        if system.is_scaled or system.scaling is None:  # samples are taken of the scaled operator
            found.condition = max(found.condition, cg.condition() or 1)
            if system.M is None:
                found.least, found.largest = cg.spectrum()

    def _watch(self) -> bool:
        """After each iteration: whether to end the phase."""
        found, system, budget = self.found, self.system, self.found.budget
        self._steps += 1
        if not self._rounds or self._rounds[-1] is not system.round:
            self._rounds.append(system.round)
        if self._steps < self._due or system.exact:
            return False
        self._due += _INTERVAL + self._steps // _SPACING
        budget.forecast(self._rounds)
        if found.singular:  # no preconditioner will help, but b may still be in the range of A
            return self._steps > _HOPE and budget.remaining > system.maxiter * len(system.goal)
        if isinstance(self.method, ConjugateGradients):
            self._note_spectrum(self.method)
        self.look(f"{self.name} {budget.describe_forecast()} after {self._steps} iterations")
        return self.successor is not None
