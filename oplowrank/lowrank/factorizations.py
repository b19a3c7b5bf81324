"""The public factorizations. Each names its methods and its form, and all share one driver."""

from __future__ import annotations

from typing import Any, TypedDict, Unpack, cast

import numpy as np

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.operator.base import LinearOperator, require_adjoint, require_square
from oplowrank.core.progress import shows_progress
from oplowrank.lowrank import forms, results
from oplowrank.lowrank.assessor import Assessor
from oplowrank.lowrank.by_elimination import by_elimination
from oplowrank.lowrank.by_rank import by_combination, by_rank
from oplowrank.lowrank.by_tolerance import by_tolerance
from oplowrank.lowrank.methods import (
    GENERAL,
    HERMITIAN,
    INTERPOLATIVE,
    LU,
    SEMIDEFINITE,
    Elimination,
    Methods,
    TwoStage,
)
from oplowrank.lowrank.request import NEEDS_HERMITIAN, Request
from oplowrank.lowrank.sampler import Sampler
from oplowrank.numerics.dense import Seed
from oplowrank.sketches._sketcher import Sketcher


class Options(TypedDict, total=False):
    """The keywords of `svd`."""

    rtol: float | None
    atol: float | None
    method: str
    sketch: Any
    side: str | None
    oversample: int | None
    power_iters: int | None
    certify: bool
    max_products: int | None
    rng: Seed
    progress: bool


def _factorize(
    A: Any, rank: int | None, methods: Methods, form: type[forms.Form], options: Options
) -> Any:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}: see help(olr.svd)")
    op: LinearOperator = aslinearoperator(A)
    assumed = form is forms.Eigen and not op.hermitian
    if assumed:
        require_square(op, "an eigendecomposition")
        try:
            op = aslinearoperator(op, hermitian=True)
        except ValueError:  # a stored matrix is compared with its transpose at once
            raise ValueError(f"the matrix is not Hermitian. {NEEDS_HERMITIAN}") from None
    require_adjoint(op)
    settings: dict[str, Any] = dict(options)
    settings.pop("progress", None)
    rng = np.random.default_rng(settings.pop("rng", None))
    sketcher = Sketcher(options.get("sketch", "gaussian"), op.dtype, rng)
    request = Request(op, methods, form, sketcher, rank, assumed_hermitian=assumed, **settings)
    return _compress(request, Assessor(op, request, sketcher))


def _compress(request: Request, assessor: Assessor) -> results.LowRank:
    """Hand the driver the attempts that suit the request."""
    method, driver = request.method, assessor.driver
    if isinstance(method, Elimination):
        return driver.run(by_elimination(method, assessor, request), assessor.cause)

    assert isinstance(method, TwoStage)
    sampler = Sampler(method, assessor.inputs, request, driver.budget)
    assessor.begin(min(sampler.least_price, sampler.price_of_whole), sampler.least_price)
    if request.tolerance is None:
        attempts = by_rank(sampler, assessor, request)
    elif method.needs_rank:
        attempts = by_combination(sampler, assessor, request)
    else:
        attempts = by_tolerance(sampler, assessor, request)
    return driver.run(attempts, lambda best: assessor.cause(best, sampler))


@shows_progress
def svd(
    A: Any,
    rank: int | None = None,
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
    rng: Seed = None,
    progress: bool = False,
) -> results.SVD:
    """The truncated singular value decomposition, by rank or by tolerance.

    The result F satisfies ``‖A - F‖₂ <= F.error``, except with probability 1e-9, and with a
    tolerance also ``F.error <= max(atol, rtol * ‖A‖₂)``. With a rank alone and the default
    method, each singular value is within 1% in 99 runs of 100, or there is a warning.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It needs an adjoint unless it is Hermitian.
    rank : int, optional
        Alone, the rank of the result, whatever the error. With a tolerance, a cap.
    rtol, atol : float, optional
        The tolerance. It takes a rank or a tolerance, or both.
    method : str
        - "krylov": block Krylov iteration. It stops after one block if the spectrum falls fast.
        - "subspace": independent blocks, each with `power_iters` power steps (Halko et al., 4.4).
        - "shifted": as "subspace", with a shift that makes each power step gain more.
        - "combined": as "subspace", but a sketch that fails is added to the next. Needs `rank`.
        - "extraction": one sample, and then some rows of A.
        - "two_sided", "one_pass", "two_sketch": one sample from each side, and no other product.
        - "auto" is "krylov". It is "subspace" if `power_iters` exceeds 4 or comes with a
          tolerance; "shifted" for a fixed rank of a large and very sparse matrix; and "two_sided"
          if ``certify=False`` and the sketch touches few of the `entries` that A offers.

        If the sample would exceed three quarters of the shorter side, all of A is read instead.
    sketch : str, class or instance
        From `olr.sketches`, or any array or operator. If the check shows that it has missed
        something, more of its kind are drawn, and then Gaussian ones.
    side : {"columns", "rows"}, optional
        Which space is sampled first: by default that of the columns, as ``A @ sketch``.
    oversample : int, optional
        The columns of the sample beyond `rank`. The default is 20% to 30% of the rank and at
        least 10; the rank plus 10 for the methods of one pass; or all that a sketch instance has.
    power_iters : int, optional
        The power steps, which are then taken without judging the values. By default "subspace"
        takes none. For a rank, "krylov" takes up to 30 and "shifted" up to 60, until the values
        are within 1%.
    certify : bool
        False skips the check, and leaves `.error` as None. A tolerance is then met by estimate.
    max_products : int, optional
        A budget that is never exceeded. Without it and without `rank`, the sample is limited to
        ``max(512, 2**28 / (m + n))`` columns. With a rank, it replaces the limit on the steps.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest error, on standard error.

    Returns
    -------
    LowRank
        With `.U`, `.s` and `.Vh`. It unpacks as those.

    Raises
    ------
    ToleranceError
        If rounding, noise in the products, `rank`, the budget or the memory puts the tolerance
        out of reach. Its `.result` is the best that was reached, with its own `.error`.
    ValueError
        If the products show a wrong adjoint, or a false ``hermitian=True``.

    Warns
    -----
    AccuracyWarning
        If the steps, the budget or the memory run out before the values of a fixed rank are within
        1%, or if noise in the products hides some of them.

    Examples
    --------
    >>> A = 1 / np.add.outer(np.arange(1, 501), np.arange(300))
    >>> F = olr.svd(A, rtol=1e-6, rng=0)
    >>> F.rank, bool(np.linalg.norm(A - F.to_dense(), 2) <= F.error <= 1e-6 * F.s[0])
    (11, True)
    >>> U, s, Vh = olr.svd(A, 3, rng=0)
    >>> bool(np.allclose(s, np.linalg.svd(A).S[:3]))
    True
    """
    options = Options(
        rtol=rtol,
        atol=atol,
        method=method,
        sketch=sketch,
        side=side,
        oversample=oversample,
        power_iters=power_iters,
        certify=certify,
        max_products=max_products,
        rng=rng,
    )
    # By default: `by_rank`, `Sampler.grow`, `musco.block_krylov`, and then `halko.direct_svd`.
    return cast(results.SVD, _factorize(A, rank, GENERAL, forms.SVD, options))


@shows_progress
def range_finder(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.Range:
    """An orthonormal basis `.Q` for the range of A, with ``A ≈ Q @ B``.

    It takes the arguments of `svd`. `.B` is Qᴴ A, or by the methods that avoid that product an
    approximation of it. Either way `.error` also bounds ``‖A - Q Qᴴ A‖₂``. Algorithm 4.1 of Halko
    et al. is ``method="subspace"``, after which an SVD cuts `.Q` to the rank.

    Examples
    --------
    >>> olr.range_finder(np.ones((50, 40)), rtol=1e-10, rng=0).Q.shape
    (50, 1)
    """
    return cast(results.Range, _factorize(A, rank, GENERAL, forms.Range, options))


@shows_progress
def qr(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.QR:
    """The partial pivoted QR factorization ``A[:, perm] ≈ Q @ R``, with the arguments of `svd`.

    Examples
    --------
    >>> A = np.outer([1, 2, 2], [1, 3])
    >>> F = olr.qr(A, 1, rng=0)
    >>> F.perm, abs(F.R).round(10)
    (array([1, 0]), array([[9., 3.]]))
    """
    return cast(results.QR, _factorize(A, rank, GENERAL, forms.QR, options))


@shows_progress
def lu(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.LU:
    """The randomized LU factorization ``A[row_perm][:, col_perm] ≈ L @ U``.

    It takes the arguments of `svd`, whose methods give it the error of the SVD. Two more methods
    are those of Shabat et al., which need `rank`, take no SVD, and have a larger error: "pivoted"
    is their Algorithm 4.1, and "fast_pivoted" is their 4.4, whose default sketch is "srft".

    Examples
    --------
    >>> A = np.add.outer(np.arange(60), np.arange(50))
    >>> F = olr.lu(A, rtol=1e-10, rng=0)
    >>> F.rank, bool(np.allclose(A[F.row_perm][:, F.col_perm], F.L @ F.U))
    (2, True)
    """
    if options.get("method") == "fast_pivoted":
        options.setdefault("sketch", "srft")
    return cast(results.LU, _factorize(A, rank, LU, forms.LU, options))


@shows_progress
def eigh(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.Eigen:
    """The `.eigenvalues` of largest magnitude of a Hermitian operator, and its `.eigenvectors`.

    It takes the arguments of `svd`, and its methods other than "two_sided" and "two_sketch".
    An operator that is not flagged Hermitian is tested, and refused if it is not. By rank, the
    steps go on until the eigenvectors too are within an angle of about 0.1, or there is a warning.

    Examples
    --------
    >>> w, V = olr.eigh(olr.diagonal((-0.5) ** np.arange(100)), 3, rng=0)
    >>> w.round(6)
    array([ 1.  , -0.5 ,  0.25])
    """
    return cast(results.Eigen, _factorize(A, rank, HERMITIAN, forms.Eigen, options))


@shows_progress
def nystrom(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.Eigen:
    """As `eigh` for a positive semidefinite operator: more accurate, and itself semidefinite.

    Its methods are "krylov", "subspace", "shifted", "combined" and "one_pass".

    Raises
    ------
    NotPositiveDefiniteError
        If the samples show a negative eigenvalue.

    Examples
    --------
    >>> F = olr.nystrom(np.ones((100, 100)), rtol=1e-8, rng=0)
    >>> F.eigenvalues.round(8), F.psd
    (array([100.]), True)
    """
    return cast(results.Eigen, _factorize(A, rank, SEMIDEFINITE, forms.Eigen, options))


@shows_progress
def interpolative(
    A: Any, rank: int | None = None, *, axis: int = 1, **options: Unpack[Options]
) -> results.Interpolative:
    """The interpolative decomposition ``A ≈ A[:, indices] @ coefficients``.

    With ``axis=0`` it is ``A ≈ coefficients @ A[indices]``. No coefficient exceeds 2 in magnitude.
    `.skeleton` holds the chosen columns or rows, which count as a product each.

    It takes the arguments of `svd`. ``method="extraction"`` chooses from a single sample, as Woolfe
    et al. do: of the rows to choose columns, and of the columns to choose rows.

    Examples
    --------
    >>> A = np.outer(np.ones(4), [1, 4, 2])
    >>> F = olr.interpolative(A, 1, rng=0)
    >>> F.indices, F.coefficients.round(10)
    (array([1]), array([[0.25, 1.  , 0.5 ]]))
    """
    if isinstance(axis, bool) or axis not in (-2, -1, 0, 1):
        raise ValueError(f"axis must be 1 for columns or 0 for rows, not {axis!r}")
    op, form = aslinearoperator(A), forms.ColumnID if axis % 2 else forms.RowID
    if options.get("method") == "extraction":
        side = "rows" if axis % 2 else "columns"
        if options.get("side") not in (None, side):
            raise ValueError(f"method 'extraction' with axis={axis} needs side={side!r}")
        options["side"] = side
    elif options.get("side") is None and _fits_rows_only(options.get("sketch"), op):
        options["side"] = "rows"
    return cast(results.Interpolative, _factorize(op, rank, INTERPOLATIVE, form, options))


def _fits_rows_only(sketch: Any, A: LinearOperator) -> bool:
    return bool(A.shape[0] != A.shape[1] and getattr(sketch, "shape", (0,))[:1] == A.shape[:1])


@shows_progress
def cur(A: Any, rank: int | None = None, **options: Unpack[Options]) -> results.CUR:
    """``A ≈ C @ U @ R``, where ``C = A[:, cols]`` and ``R = A[rows]``.

    It takes the arguments of `svd`. Each chosen row and column counts as a product. Apply the
    result itself where you can: `.U` as one array is good to only about half of the digits.

    Examples
    --------
    >>> A = np.diag([0, 5, 0, 3])
    >>> F = olr.cur(A, 2, rng=0)
    >>> F.rows, F.cols, bool(np.allclose(F.C @ F.U @ F.R, A))
    (array([1, 3]), array([1, 3]), True)
    """
    return cast(results.CUR, _factorize(A, rank, GENERAL, forms.CUR, options))
