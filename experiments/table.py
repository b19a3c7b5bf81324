"""An experiment is a table that is computed a row at a time, and whose cells judge themselves."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

ALLOWED = 10  # times the published figure


@dataclass(frozen=True)
class Figure:
    """A published error or time, and ours.

    `least` is the error of the best approximation of that rank. If the published error is under it,
    ours is judged against `least`. A heavy-tailed error is judged by its `median`.
    """

    published: float
    ours: float
    least: float = 0.0
    median: float | None = None

    @property
    def impossible(self) -> bool:
        return bool(self.published < self.least / 2)

    @property
    def missed(self) -> bool:
        ours = self.ours if self.median is None else self.median
        return not ours <= ALLOWED * (self.least if self.impossible else self.published)

    def __str__(self) -> str:
        text = f"{number(self.published)}{'†' * self.impossible} / {number(self.ours)}"
        if self.median is None:
            return text
        far = not self.impossible and bool(self.ours > ALLOWED * self.published)
        return f"{text}{'‡' * far} ({number(self.median)})"


@dataclass(frozen=True)
class Claim:
    """Our figure for something that a paper says in words, and the range that the words allow."""

    ours: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def missed(self) -> bool:
        return not self.low <= self.ours <= self.high

    def __str__(self) -> str:
        return number(self.ours)


Row: TypeAlias = Sequence[Figure | Claim | float | str]
Rows: TypeAlias = Iterator[Row]


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    header: Sequence[str]
    trials: int
    rows: Callable[[int], Rows]
    timed: bool


def experiment(
    name: str, *header: str, trials: int, timed: bool = False
) -> Callable[..., Experiment]:
    """For a function from the number of trials to the rows. Its docstring is the title."""
    return lambda rows: Experiment(name, rows.__doc__, header, trials, rows, timed)


def typed(text: str) -> list[list[float]]:
    """The rows of numbers in a table that was typed out."""
    return [list(map(float, row.split())) for row in text.strip().splitlines()]


def number(x: float) -> str:
    return f"{x:.3g}" if x == 0 or 0.01 <= abs(x) < 1000 else f"{x:.1e}".replace("e-0", "e-")


def misses(row: Row) -> int:
    return sum(getattr(cell, "missed", False) for cell in row)


def line(row: Row) -> str:
    cells = (
        (number(cell) if isinstance(cell, float) else str(cell)) + " MISSED" * misses([cell])
        for cell in row
    )
    return f"| {' | '.join(cells)} |"
