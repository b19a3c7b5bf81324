"""`python -m oplowrank` is the `oplowrank` command."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Python puts the current folder first, where a user's operators.py would hide the catalogue.
    if Path(sys.path[0]).resolve() == Path.cwd() != Path(__file__).resolve().parents[1]:
        del sys.path[0]

    from oplowrank.cli.main import main

    raise SystemExit(main())
