"""Running the user's Python file, for an input that is written as file.py:name."""

import importlib.util
import inspect
import os
import sys
import tempfile
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

# The user's files run under this name and a number, which shadows no other module.
# ops.Distributed knows them by it, and sends their code to a cluster.
_PREFIX = "oplowrank_input_"

# Pickle sends a function as the name of its module, which a spawned worker imports. It finds this.
_STUB = """\
import sys
from oplowrank.cli.script import execute
sys.stdout = sys.stderr
execute({file!a}, sys.modules[__name__])
"""

_modules: dict[str, ModuleType] = {}  # by their files
_cleanup = ExitStack()


def load(path: str, name: str | None) -> Any:
    """The object of that name, or what it returns if it is a function or a class."""
    if name is None:
        raise ValueError(f"say which object of {path} is meant, as in {path}:A")
    module = _run(path)
    if not hasattr(module, name):
        found = [
            key
            for key, value in vars(module).items()
            if hasattr(value, "shape") and not inspect.ismodule(value)
        ]
        raise ValueError(f"{path} defines no {name!r}" + f", but {', '.join(found)}" * bool(found))
    thing = getattr(module, name)
    if inspect.isclass(thing) or (callable(thing) and not hasattr(thing, "shape")):
        try:
            inspect.signature(thing).bind()
        except TypeError:
            raise ValueError(
                f"{name} in {path} takes arguments. Name an operator, or a function without "
                "arguments that returns one: olr.from_function makes one of a product"
            ) from None
        return thing()
    return thing


def _run(path: str) -> Any:
    """Run a file once, with its folder on the path for imports as a script would have it."""
    Path(path).open("rb").close()
    file = os.path.abspath(path)
    if file not in _modules:
        name = f"{_PREFIX}{len(_modules)}"
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec is not None
        sys.modules[name] = _modules[file] = importlib.util.module_from_spec(spec)
        _cleanup.callback(sys.modules.pop, name, None)
        _offer_to_workers(name, file)
        sys.path.insert(0, os.path.dirname(file))
        try:
            execute(file, _modules[file])
        except SystemExit:
            raise ValueError(
                f"{path} exited while it was loaded: put what it does as a script under "
                "if __name__ == '__main__'"
            ) from None
    return _modules[file]


def execute(file: str, module: ModuleType) -> None:
    module.__file__ = file
    exec(compile(Path(file).read_bytes(), file, "exec"), vars(module))


def _offer_to_workers(name: str, file: str) -> None:
    """Make the module importable in the processes that we start, which inherit `sys.path`."""
    with suppress(OSError):  # without a folder to write in, all else still works
        folder = _cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        Path(folder, f"{name}.py").write_text(_STUB.format(file=file))
        sys.path.append(folder)


def forget() -> None:
    _modules.clear()
    _cleanup.close()


def place_of(error: BaseException) -> str | None:
    """The last line of the user's file that the error passed, if any."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [
        (f, line) for f, line in frames if str(f.f_globals.get("__name__")).startswith(_PREFIX)
    ]
    if not places:
        return None
    return f"{os.path.basename(places[-1][0].f_code.co_filename)}, line {places[-1][1]}"
