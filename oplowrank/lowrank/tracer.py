"""What an iteration would have done to one more singular value, worked out without a product.

Suppose that A had a further singular triplet (x, u, v). For a Gaussian sketch Ω, the row vᴴΩ would
be Gaussian too. A product with A or Aᴴ would multiply that row by x, and every other operation
combines columns by a small matrix that is known. So the row uᴴQ can be followed through all steps.
Where it comes out much larger than 1, u would have taken over a column of Q. Where it stays
small, a true singular value at x may be missing from Q as well, however small the residuals are.
"""

from collections.abc import Sequence

import numpy as np

from oplowrank.lowrank.algorithms.history import Step
from oplowrank.numerics.dense import Array


def trace(history: Sequence[Step], x: float, G: Array, hermitian: bool) -> Array:
    """The rows uᴴQ, for rows G of unit variance in place of vᴴΩ. An eigenvalue x has a sign."""
    Q = V = earlier = G[:, :0]  # each stands for its row
    for step in history:
        if step.subtracted:
            Y = V - sum(P @ (D / x) for P, D in zip((Q, earlier), step.subtracted, strict=False))
            Q, V, earlier = Q[:, :0], V[:, :0], Q
        else:
            Y = np.hstack(
                [(Q if hermitian else V)[:, step.continued], step.deviation * G[:, : step.sampled]]
            )
            G = G[:, step.sampled :]
        Q = step.left.extend(Q, Y, x)
        V = step.right.extend(V, Q[:, V.shape[1] :], x)
    return Q
