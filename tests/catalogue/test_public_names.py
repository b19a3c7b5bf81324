"""The catalogue uses nothing private of oplowrank, and the linter would notice if it did."""

import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
faults = runpy.run_path(str(ROOT / ".ci" / "private-names.py"))["faults"]


def test_the_catalogue_uses_only_the_protocol():
    assert not list(faults(ROOT / "operators"))


@pytest.mark.parametrize(
    ("member", "name"),
    [
        ("def _samples(self, requests): ...", "_samples"),
        ("_is_sketch = True", "_is_sketch"),
        ("def _matmat(self, X): return super()._apply(X)", "_apply"),
        ("def _own(self): self._hermitian = True", "_hermitian"),
        ("def f(self, M): return getattr(M, '_scale')", "_scale"),
    ],
)
def test_a_private_name_is_found(member, name, tmp_path):
    (tmp_path / "module.py").write_text(f"class A(olr.LinearOperator):\n    {member}\n")
    (fault,) = faults(tmp_path)
    assert f":2: {name} is private" in fault
