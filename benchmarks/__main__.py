"""Run the benchmarks: `python -m benchmarks [case ...]`. The exit status counts the misses."""

import argparse
import os
import platform

import numpy as np
import scipy

from benchmarks import compiled
from benchmarks.cases import CASES
from benchmarks.report import Report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print(
        f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}, "
        f"{os.cpu_count()} cores, {'with' if compiled.is_installed() else 'without'} the extra fast"
    )
    report, twice = Report(), compiled.BOTH_WAYS if compiled.is_installed() else set()
    if twice.intersection(names):
        compiled.fill_cache()
    for name in names:
        print(f"\n{name}: {CASES[name].__doc__}", flush=True)
        CASES[name](report)
        if name in twice:
            compiled.run_without(name)
    raise SystemExit(report.misses)
