"""Timing, and printing a figure beside its target."""

import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def data_file(name: str) -> Path | None:
    """The path of a public data file. If it is missing, says that the case is skipped."""
    path = Path(os.environ.get("OPLOWRANK_DATA", ""), name)
    if path.exists():
        return path
    print(f"  skipped: set OPLOWRANK_DATA to a folder that holds {name}")
    return None


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def interleaved(
    rounds: int,
    *works: Callable[[int], Any],
    pause: float = 0.2,
    keep: Callable[[Any], Any] = lambda result: result,
) -> list[tuple[list[Any], float]]:
    """For each piece of work: what we `keep` of its result for each seed, and its median time.

    OpenBLAS's threads spin for a tenth of a second after a call. The pause keeps them from taking
    a core from the work that follows.
    """

    def run(work: Callable[[int], Any], seed: int) -> tuple[Any, float]:
        time.sleep(pause)
        result, seconds = timed(lambda: work(seed))
        return keep(result), seconds

    runs = [[run(work, seed) for work in works] for seed in range(rounds)]
    return [
        ([result for result, _ in column], statistics.median(seconds for _, seconds in column))
        for column in zip(*runs, strict=True)
    ]


class Report:
    def __init__(self) -> None:
        self.misses = 0

    def line(self, text: str) -> None:
        print(f"  {text}", flush=True)

    def note(self, what: str, value: float) -> None:
        print(f"  {what:<58}{value:>10.4g}", flush=True)

    def at_most(self, what: str, value: float, target: float) -> None:
        self._judge(what, value, f"<= {target:g}", value <= target)

    def at_least(self, what: str, value: float, target: float) -> None:
        self._judge(what, value, f">= {target:g}", value >= target)

    def _judge(self, what: str, value: float, target: str, met: bool) -> None:
        self.misses += not met
        print(f"  {what:<58}{value:>10.4g}  {target:<10}{'met' if met else 'MISSED'}", flush=True)


def product_against_dense(report: Report, name: str, A: Any, x: np.ndarray, target: float) -> None:
    """The time of A x, over that of a dense product with as many bytes."""
    M = np.random.default_rng(0).random((int((A.nbytes / 8) ** 0.5),) * 2)
    works = (lambda _: A @ x, lambda _: M @ x[: len(M)])
    (_, ours), (_, dense) = interleaved(
        9, *(lambda _, work=work: len(list(map(work, range(10)))) for work in works)
    )
    report.note(f"milliseconds for {name}, ten in a row", 100 * ours)
    report.at_most("over a dense product with as many bytes", ours / dense, target)
    (_, ours), (_, dense) = interleaved(21, *works, pause=0)
    report.note("the same, in turns with it", ours / dense)
