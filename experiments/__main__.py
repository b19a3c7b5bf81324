"""Run the experiments, and print their tables in Markdown. The exit status is 1 after a miss."""

import argparse
import time

from experiments import EXPERIMENTS
from experiments.runner import tables


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"a paper, or any of {', '.join(EXPERIMENTS)}; all by default"
    )
    parser.add_argument("--trials", type=int, help="for each figure, in place of the default")
    options = parser.parse_args(arguments)
    if options.trials is not None and options.trials < 1:
        parser.error("--trials must be at least 1")
    chosen = {} if options.names else EXPERIMENTS
    for name in options.names:
        found = {key: e for key, e in EXPERIMENTS.items() if name in (key, key.split("-")[0])}
        chosen |= found or parser.error(f"no such experiment: {name}")

    missed, start = 0, time.perf_counter()
    for text, count in tables(list(chosen), options.trials):
        print(text, end="\n\n", flush=True)
        missed += count
    print(f"{missed} missed, in {time.perf_counter() - start:.0f} s")
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
