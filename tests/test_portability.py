"""What importing needs of the system."""

from tests.helpers import run_python


def test_the_library_and_the_benchmarks_import_without_what_only_unix_has():
    run_python("""
        import os, sys
        import numpy.random, scipy.linalg, concurrent.futures.thread
        sys.modules["resource"] = None
        for name in ("fork", "register_at_fork", "sysconf", "sched_getaffinity"):
            vars(os).pop(name, None)

        import oplowrank.cli.main
        assert not {"joblib", "psutil", "tqdm"} & sys.modules.keys(), "these load on first use"

        import benchmarks.cases, experiments.runner, tests.helpers
    """)
