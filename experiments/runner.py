"""Running experiments side by side."""

import multiprocessing
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from threadpoolctl import threadpool_limits

from experiments import EXPERIMENTS
from experiments.table import line, misses


def table(name: str, trials: int | None) -> tuple[str, int]:
    """An experiment's table in Markdown, and its misses."""
    experiment = EXPERIMENTS[name]
    trials = trials or experiment.trials
    # Most steps are too small for threads, and those of NumPy and SciPy get in each other's way.
    with threadpool_limits(None if experiment.timed else 1):
        rows = list(experiment.rows(trials))
    title, rule = f"`{name}`: {experiment.title} Trials: {trials}.\n", "|---" * len(rows[0]) + "|"
    lines = title, line(experiment.header), rule, *map(line, rows)
    return "\n".join(lines), sum(map(misses, rows))


def tables(names: Sequence[str], trials: int | None) -> Iterator[tuple[str, int]]:
    """Two at a time, and then those that need the machine to themselves."""
    run = partial(table, trials=trials)
    together = [name for name in names if not EXPERIMENTS[name].timed and len(names) > 1]
    if together:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(run, together)
    yield from (run(name) for name in names if name not in together)
