import inspect

import operators as ops
import oplowrank as olr

MODULES = [olr, olr.sketches, olr.preconditioners, olr.plot, olr.testing, ops, ops.gallery]


def public_callables():
    for module in MODULES:
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(item):
                methods = inspect.getmembers(item, inspect.isfunction)
                yield from (f for name, f in methods if name == "__init__" or name[0] != "_")
            elif callable(item):
                yield item


def test_help_spells_out_no_type_alias():
    """A module that lacks ``from __future__ import annotations`` shows ArrayLike in 500 letters."""
    signatures = {f.__qualname__: str(inspect.signature(f)) for f in public_callables()}
    assert len(signatures) > 100
    assert not {name: s for name, s in signatures.items() if "numpy." in s or len(s) > 600}
