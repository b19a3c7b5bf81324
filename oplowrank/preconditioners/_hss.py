"""The inverse of an HSS approximation."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_tolerance
from oplowrank.hierarchical.building.drafts import Drafts, waits_for_products
from oplowrank.hierarchical.hss.compress import compress
from oplowrank.numerics.dense import Seed
from oplowrank.preconditioners._hierarchical import HierarchicalPreconditioner, precondition

_DRAFT_CHECK = 10  # products, which bound the error of a draft to within about ten times


class HSSPreconditioner(HierarchicalPreconditioner):
    _function = "preconditioners.hss"


@shows_progress
def hss(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float = 0,
    rank: int | None = None,
    points: ArrayLike | None = None,
    leaf_size: int | None = None,
    method: Literal["auto", "products", "entries"] = "auto",
    max_products: int | None = None,
    definite: bool | None = None,
    equilibrate: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> HSSPreconditioner:
    """The inverse of a compression of A to HSS form, as a preconditioner.

    It compresses A to H with `olr.hss`, whose arguments it takes, and factors H. A loose H can be
    indefinite. Only then is it shifted, by its certified error, which makes it definite if A is.

    If A offers only products, and none of `rtol`, `atol` and `rank` is given, H is only as accurate
    as it has to be for about four iterations. For many right-hand sides, pass ``rtol=1e-8``.

    Parameters
    ----------
    definite : bool, optional
        Whether the result must be positive definite, as CG needs. By default it must if A is
        Hermitian. Otherwise it is for GMRES, and H is shifted only if it is singular.
    equilibrate : bool
        Whether to bring rows and columns to one size first, if they differ over a thousandfold, so
        that the small ones are not lost under the tolerance. Without entries or a stored matrix,
        looking takes 4 products a side and doing it about 50 more, so if `rtol` is the only goal
        they must also differ by over ``0.1 / rtol``. ``method="entries"`` skips it.

    Returns
    -------
    An operator with `.regularization` (the shift, usually 0), `.scaling` (the diagonals put to the
    left and right of A, or None), `.products`, `.nbytes`, and the `.error` and `.ranks` of H. The
    scaling is at least 1, so `.error` is a bound in the units of A as well.

    Raises
    ------
    NotPositiveDefiniteError
        If the result must be definite, and the compression proves that A is not, or is zero.

    Examples
    --------
    >>> A = ops.Toeplitz(1 / (1 + (np.arange(3000) / 50) ** 2)).shift(1e-3)
    >>> M = olr.preconditioners.hss(A, rng=0)
    >>> olr.cg(A, np.ones(3000), M=M).iterations <= 3
    True
    """
    op, drafts = aslinearoperator(A), None
    if rtol is None and rank is None and not as_tolerance(atol, "atol") and waits_for_products(op):
        drafts = Drafts(definite=op.hermitian and definite is not False, check=_DRAFT_CHECK)
    return precondition(
        op,
        HSSPreconditioner,
        partial(
            compress, rank=rank, points=points, leaf_size=leaf_size, method=method, drafts=drafts
        ),
        rtol=rtol,
        atol=atol,
        ranked=rank is not None,
        max_products=max_products,
        definite=definite,
        equilibrate=equilibrate and method != "entries",
        rng=rng,
    )
