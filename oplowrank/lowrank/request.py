"""The arguments of a factorization, checked, and the method that they lead to."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.sampling import touched_entries
from oplowrank.core.validation import as_count, as_tolerance
from oplowrank.lowrank.forms import Form
from oplowrank.lowrank.methods import Elimination, Method, Methods, TwoStage, with_chebyshev_steps
from oplowrank.sketches._sketcher import Sketcher

NEEDS_HERMITIAN = (
    "An eigendecomposition needs a Hermitian operator, which a product of two such operators "
    "seldom is. For any other, use olr.svd"
)

_KEPT_STEPS = 4  # more power steps than this would make a Krylov basis too wide to pay
_OVERSAMPLE = 10  # the fewest columns beyond the rank, which make a poor sample very unlikely
_PLAIN_OVERSAMPLE = 0.2  # of the rank, where no power steps make up for a narrow sample
# The sample over the rank, where the steps are not fixed. If the singular values fall as 1 / j²,
_KRYLOV_WIDTH = 1.3  # this brings them within 1% in one power step,
_STREAMED_WIDTH = 3.5  # and this in none, which pays where columns are cheap beside passes

_LARGE_BASES = 2**20  # entries, beyond which orthogonalizing can cost more than sparse products
_TRIAL_COLUMNS, _FEW_ROWS = 4, 0.25  # a sketch spares entries if so many touch this share of rows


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
    """What the user has asked for, and what follows from that. It never changes.

    `olr.svd` documents the keywords. If A is `assumed_hermitian`, it was not the user who said so.
    """

    def __init__(
        self,
        A: LinearOperator,
        methods: Methods,
        form: type[Form],
        sketcher: Sketcher,
        rank: int | None,
        *,
        assumed_hermitian: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        method: str = "auto",
        sketch: Any = "gaussian",
        side: str | None = None,
        oversample: int | None = None,
        power_iters: int | None = None,
        certify: bool = True,
        max_products: int | None = None,
    ) -> None:
        if 0 in A.shape:
            raise ValueError(f"an operator of shape {A.shape} has nothing to compress")
        self.shape, self.hermitian, self.cheap_blocks = A.shape, A.hermitian, A.cheap_blocks
        self.form, self.assumed_hermitian = form, assumed_hermitian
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
        self.by_rows, self.certify = side == "rows", bool(certify)

        n = A.shape[not self.by_rows]
        sketcher.require_rows(n)
        # Whether only the entries that the sketches touch are to be read.
        self.sparing = not certify and A.has_entries and _reads_few_entries(A, sketch, n)
        plain = self.tolerance is None and self.budget is None and not self.sparing
        self.cheap_products = plain and _has_cheap_products(A, self.rank or 0)
        self.name = self._choose(methods) if method == "auto" else method
        self.method = self._checked_method(methods)
        # Whether it is left to us to take the steps that a fixed rank needs.
        self.chooses_power_steps = (
            self.name in ("krylov", "shifted")
            and self.tolerance is None
            and self.power_iters is None
        )
        if (
            self.chooses_power_steps
            and self.name == "shifted"
            and isinstance(self.method, TwoStage)
        ):
            self.method = with_chebyshev_steps(self.method)
        self.width = self._width(oversample, sketcher.instance, A.out_of_core)

    @property
    def highest_rank(self) -> int:
        return min(self.shape) if self.rank is None else self.rank

    @property
    def least_rank(self) -> int:
        """The fewest columns that are of any use."""
        return max(self.rank or 1, 1) if self.tolerance is None else 1

    def tolerance_at(self, norm: float) -> float:
        return math.inf if self.tolerance is None else self.tolerance.at(norm)

    def _choose(self, methods: Methods) -> str:
        if self.cheap_products and self.power_iters != 0:
            return "shifted"
        if self.power_iters is not None:
            kept = self.tolerance is None and self.power_iters <= _KEPT_STEPS
            return "krylov" if kept else "subspace"
        if self.sparing:
            return "two_sided" if "two_sided" in methods else "one_pass"
        return "krylov"

    def _checked_method(self, methods: Methods) -> Method:
        name = self.name
        if not isinstance(name, str) or name not in methods:
            raise ValueError(f"method must be one of auto, {', '.join(methods)}, not {name!r}")
        method = methods[name]
        if method.needs_rank and self.rank is None:
            raise ValueError(f"method {name!r} keeps the width of its sample: give a rank")
        if name == "krylov" and self.power_iters is not None and self.tolerance is not None:
            raise ValueError("method 'krylov' takes the steps a tolerance needs: drop power_iters")
        if self.power_iters and not method.takes_power_steps:
            raise ValueError(f"method {name!r} takes no power steps: use 'krylov' or 'subspace'")
        if self.by_rows and isinstance(method, Elimination):
            raise ValueError(f"method {name!r} samples the columns: drop side='rows'")
        return method

    def _width(self, oversample: int | None, sketch: LinearOperator | None, streamed: bool) -> int:
        """The columns of the sample that `rank` calls for, if the user gave this `sketch`."""
        k = self.rank or 0
        if oversample is not None:
            return max(k + oversample, 1)
        if sketch is not None and self.tolerance is None:
            if sketch.shape[1] < k:
                raise ValueError(f"rank {k} needs a wider sketch than {sketch.shape[1]} columns")
            return sketch.shape[1]
        if self.method.oversample is not None:
            return k + self.method.oversample
        if self.method.one_pass:
            return one_pass_width(k)
        if streamed and self.power_iters is None and self.budget is None:
            return int(_STREAMED_WIDTH * k) + _OVERSAMPLE
        if self.chooses_power_steps and self.name == "krylov":
            return max(k + _OVERSAMPLE, int(_KRYLOV_WIDTH * k))
        return k + max(_OVERSAMPLE, 0 if self.power_iters else int(_PLAIN_OVERSAMPLE * k))


def one_pass_width(k: int) -> int:
    return 2 * k + _OVERSAMPLE


def _has_cheap_products(A: LinearOperator, k: int) -> bool:
    """Whether A is large, and a product costs less than orthogonalizing against a Krylov basis."""
    bases = sum(A.shape) * k
    return bases > _LARGE_BASES and sp.issparse(M := A.stored()) and M.nnz < bases / 2


def _reads_few_entries(A: LinearOperator, sketch: Any, n: int) -> bool:
    trial = Sketcher(sketch, A.dtype, np.random.default_rng(0)).draw(n, min(n, _TRIAL_COLUMNS))
    touched = touched_entries(A, trial)
    return touched is not None and len(touched) <= _FEW_ROWS * n
