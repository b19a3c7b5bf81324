"""The arguments of a factorization, checked, and the method that they lead to."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.sampling import touched_entries
from oplowrank.core.validation import as_count, as_tolerance
from oplowrank.lowrank import cores
from oplowrank.lowrank.iterations import Chebyshev, Krylov
from oplowrank.lowrank.ranges import Combination, Finder, Shifted, Subspace
from oplowrank.lowrank.sketched import Extraction, Guide, OneSided, Oversampled, TwoSided
from oplowrank.sketches._sketcher import Sketcher

Core: TypeAlias = Callable[[Any, int], cores.Approximation]


class Method(NamedTuple):
    finder: type[Finder]
    core: Core
    one_pass: bool = False  # so it cannot make up for a narrow sample, and takes twice the rank


Methods: TypeAlias = dict[str, Method]


def _projections(core: Core) -> Methods:
    finders = {"krylov": Krylov, "subspace": Subspace, "shifted": Shifted, "combined": Combination}
    return {name: Method(finder, core) for name, finder in finders.items()}


GENERAL = _projections(cores.direct) | {
    "extraction": Method(Extraction, cores.extraction),
    "two_sided": Method(Oversampled, cores.two_sided, one_pass=True),
    "one_pass": Method(TwoSided, cores.one_pass, one_pass=True),
    "two_sketch": Method(TwoSided, cores.two_sketch, one_pass=True),
}
INTERPOLATIVE = GENERAL | {"extraction": Method(Guide, cores.column_space)}
HERMITIAN = _projections(cores.direct_hermitian) | {
    "extraction": Method(Extraction, cores.extraction_hermitian),
    "one_pass": Method(OneSided, cores.one_pass_hermitian, one_pass=True),
}
SEMIDEFINITE = _projections(cores.nystrom) | {
    "one_pass": Method(OneSided, cores.nystrom_one_pass, one_pass=True),
}

_KEPT_STEPS = 4  # more power steps than this would make a Krylov basis too wide to pay
# The sample over the rank, where the steps are not fixed. If the singular values fall as 1 / j²,
_KRYLOV_WIDTH = 1.3  # this brings them within 1% in one power step,
_STREAMED_WIDTH = 3.5  # and this in none, which pays where columns are cheap beside passes


def as_rank(rank: Any, shape: tuple[int, int]) -> int:
    if isinstance(rank, float) and 0 < rank < 1:
        raise TypeError(f"rank must be an integer, not {rank}: a tolerance is given as rtol=")
    k = as_count(rank, "rank")
    if k > min(shape):
        raise ValueError(f"rank {k} exceeds {min(shape)}, the most that shape {shape} allows")
    return k


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    @classmethod
    def of(cls, rtol: Any, atol: Any) -> "Tolerance | None":
        rtol_, atol_ = (
            as_tolerance(0 if value is None else value, name)
            for name, value in (("rtol", rtol), ("atol", atol))
        )
        return None if rtol is None and not atol_ else cls(rtol_, atol_)

    def at(self, norm: float) -> float:
        return max(self.atol, self.rtol * norm)


class Request:
    """`olr.svd` documents the arguments."""

    def __init__(
        self,
        A: LinearOperator,
        methods: Methods,
        rank: int | None,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        sketch: Any = "gaussian",
        side: str | None = None,
        oversample: int | None = None,
        power_iters: int | None = None,
        certify: bool = True,
        max_products: int | None = None,
        rng: Any = None,
    ) -> None:
        if 0 in A.shape:
            raise ValueError(f"an operator of shape {A.shape} has nothing to compress")
        self.rank = None if rank is None else as_rank(rank, A.shape)
        self.tolerance = Tolerance.of(rtol, atol)
        if self.rank is None and self.tolerance is None:
            raise ValueError("give a rank, or a tolerance as rtol= or atol=")
        self.power_iters, self.budget, oversample = (
            None if value is None else as_count(value, name)
            for name, value in (
                ("power_iters", power_iters),
                ("max_products", max_products),
                ("oversample", oversample),
            )
        )
        if side not in (None, "columns", "rows"):
            raise ValueError(f"side must be 'columns' or 'rows', not {side!r}")
        self.flipped, self.certify = side == "rows", bool(certify)

        n = A.shape[not self.flipped]
        self.sketcher = Sketcher(sketch, A.dtype, np.random.default_rng(rng))
        self.sketcher.require_rows(n)
        self.sparing = not certify and A.has_entries and _reads_few_entries(A, sketch, n)
        plain = self.tolerance is None and self.budget is None and not self.sparing
        self.cheap = plain and _has_cheap_products(A, self.rank or 0)
        self.name = self._choose(methods) if method == "auto" else method
        self._check_method(methods)
        self.method, self.exact_core = methods[self.name], methods["subspace"].core
        # Whether it is left to us to take the steps that a fixed rank needs.
        self.adaptive = (
            self.name in ("krylov", "shifted")
            and self.tolerance is None
            and self.power_iters is None
        )
        if self.adaptive and self.name == "shifted":
            self.method = self.method._replace(finder=Chebyshev)
        self.width = self._width(oversample, A.out_of_core)

    def _choose(self, methods: Methods) -> str:
        if self.cheap and self.power_iters != 0:
            return "shifted"
        if self.power_iters is not None:
            kept = self.tolerance is None and self.power_iters <= _KEPT_STEPS
            return "krylov" if kept else "subspace"
        if self.sparing:
            return "two_sided" if "two_sided" in methods else "one_pass"
        return "krylov"

    def _check_method(self, methods: Methods) -> None:
        name = self.name
        if not isinstance(name, str) or name not in methods:
            raise ValueError(f"method must be one of auto, {', '.join(methods)}, not {name!r}")
        if name == "combined" and self.rank is None:
            raise ValueError("method 'combined' keeps the width of its sample: give a rank")
        if name == "krylov" and self.power_iters is not None and self.tolerance is not None:
            raise ValueError("method 'krylov' takes the steps a tolerance needs: drop power_iters")
        if name not in ("krylov", "subspace", "shifted") and self.power_iters:
            raise ValueError(f"method {name!r} takes no power steps: use 'krylov' or 'subspace'")

    def _width(self, oversample: int | None, streamed: bool) -> int:
        """The columns of the sample that `rank` calls for."""
        k, instance = self.rank or 0, self.sketcher.instance
        if oversample is not None:
            return max(k + oversample, 1)
        if instance is not None and self.tolerance is None:
            if instance.shape[1] < k:
                raise ValueError(f"rank {k} needs a wider sketch than {instance.shape[1]} columns")
            return instance.shape[1]
        if self.method.one_pass:
            return 2 * k + 10
        if streamed and self.power_iters is None and self.budget is None:
            return int(_STREAMED_WIDTH * k) + 10
        if self.adaptive and self.name == "krylov":
            return max(k + 10, int(_KRYLOV_WIDTH * k))
        return k + (10 if self.power_iters else max(10, k // 5))


def _has_cheap_products(A: LinearOperator, k: int) -> bool:
    """Whether A is large, and a product costs less than orthogonalizing against a Krylov basis."""
    basis = sum(A.shape) * k
    return basis > 2**20 and sp.issparse(M := A.stored()) and M.nnz < basis / 2


def _reads_few_entries(A: LinearOperator, sketch: Any, n: int) -> bool:
    trial = Sketcher(sketch, A.dtype, np.random.default_rng(0)).draw(n, min(n, 4))
    touched = touched_entries(A, trial)
    return touched is not None and len(touched) <= n // 4
