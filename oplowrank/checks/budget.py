"""The products that a compression may take."""

import math

from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.views import Counted


class Budget:
    """`limit` products with A in all, of which sampling has to leave `reserve` for the check."""

    def __init__(self, A: Counted, limit: float | None, reserve: int = 0) -> None:
        self._A, self.reserve = A, reserve
        self.limit = math.inf if limit is None else limit

    @property
    def left(self) -> float:
        return self.limit - self._A.products

    @property
    def spare(self) -> float:
        """What is left beyond the reserve."""
        return self.left - self.reserve

    @property
    def spent(self) -> str:
        """The cause of a failure, in words."""
        return f"the budget of {self.limit} products is spent: raise max_products"

    def require(self, products: float, otherwise: str = "") -> None:
        """Refuse to start without so many products and the reserve, and say what else would do."""
        if self.limit < (least := products + self.reserve):
            raise ToleranceError(
                f"max_products={self.limit} is too small a budget to start: this takes at least "
                f"{least} products. Raise max_products{otherwise and ', or '}{otherwise}"
            )
