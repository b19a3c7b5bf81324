"""The way in: whatever stands for a matrix becomes an operator here."""

from typing import Any

from oplowrank.core.base import LinearOperator
from oplowrank.core.callback import from_foreign
from oplowrank.core.mapped import Mapped, is_large_foreign_map
from oplowrank.core.matrix import Matrix
from oplowrank.core.views import Alias, Counted


def aslinearoperator(
    A: Any, *, hermitian: bool | None = None, psd: bool | None = None
) -> LinearOperator:
    """`A` as an operator.

    Parameters
    ----------
    A : array_like, sparse matrix, or operator of this library, SciPy or PyLops
        It is never changed. An array is not copied, so leave it unchanged while it is in use.
    hermitian, psd : bool, optional
        Sets the flag. By default an operator keeps its flags, the symmetry of a stored matrix is
        detected, and a sparse one is `psd` if its diagonal dominates.

    Examples
    --------
    >>> olr.aslinearoperator([[2, 1], [1, 2]])
    <2x2 Matrix, float64, Hermitian>
    """
    if psd and hermitian is not None and not hermitian:
        raise ValueError("psd=True implies hermitian=True, but hermitian=False was given")
    if not hasattr(A, "matvec"):
        if callable(A):
            raise TypeError("a function has no shape: wrap it with olr.from_function")
        if not is_large_foreign_map(A):
            return Matrix(A, hermitian=hermitian, psd=psd)
        A = Mapped(A, detect=hermitian is None)
    op = A if isinstance(A, LinearOperator) else from_foreign(A)
    hermitian = bool(op.hermitian or psd) if hermitian is None else bool(hermitian)
    psd = op.psd and hermitian if psd is None else bool(psd)
    if (hermitian, psd) == (op.hermitian, op.psd):
        return op
    if isinstance(op, Matrix):  # where the claim can be checked
        return Matrix(op.stored(), hermitian=hermitian, psd=psd)
    return Alias(op, hermitian=hermitian, psd=psd)


def counted(A: Any) -> Counted:
    """The same operator, with `.products` (vectors, A and Aᴴ together) and `.calls` (blocks).

    A complex vector costs a real operator two products.

    Examples
    --------
    >>> A = olr.counted(np.eye(4))
    >>> _ = A @ np.ones((4, 3)), A.H @ np.ones(4)
    >>> A.products, A.calls
    (4, 2)
    """
    return Counted(aslinearoperator(A))
