"""Running the user's Python file, for an input that is written as file.py:name."""

import importlib.util
import inspect
import os
import sys
import traceback
from pathlib import Path
from typing import Any

_MODULE = "oplowrank_input"  # the user's file runs under this name, which shadows no other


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
    if getattr(sys.modules.get(_MODULE), "__file__", None) != file:
        spec = importlib.util.spec_from_file_location(_MODULE, file)
        assert spec is not None
        sys.modules[_MODULE] = module = importlib.util.module_from_spec(spec)
        sys.path.insert(0, os.path.dirname(file))
        try:
            exec(compile(Path(file).read_bytes(), file, "exec"), vars(module))
        except SystemExit:
            raise ValueError(
                f"{path} exited while it was loaded: put what it does as a script under "
                "if __name__ == '__main__'"
            ) from None
    return sys.modules[_MODULE]


def forget() -> None:
    sys.modules.pop(_MODULE, None)


def place_of(error: BaseException) -> str | None:
    """The last line of the user's file that the error passed, if any."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [(f, line) for f, line in frames if f.f_globals.get("__name__") == _MODULE]
    if not places:
        return None
    return f"{os.path.basename(places[-1][0].f_code.co_filename)}, line {places[-1][1]}"
