"""Fail if the catalogue uses a private name of oplowrank in a way that ruff's SLF001 misses.

Those ways are an override, an attribute of `self` that is inherited, and a name in a string.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

from oplowrank import LinearOperator

ROOT = Path(__file__).parent.parent
HOOKS = {"_matmat", "_rmatmat", "_matmat_and_rmatmat", "_entries"}  # see docs/operators.md


def members(tree: ast.AST) -> Iterator[tuple[int, str]]:
    """The line and the name of each attribute that is used, and of each that a class defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr
        elif isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    yield member.lineno, member.name
                elif isinstance(member, ast.Assign | ast.AnnAssign):
                    names = (n for n in ast.walk(member) if isinstance(n, ast.Name))
                    yield from ((n.lineno, n.id) for n in names if isinstance(n.ctx, ast.Store))


def strings(tree: ast.AST) -> Iterator[tuple[int, str]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.lineno, node.value


def parsed(folder: Path) -> dict[Path, ast.AST]:
    return {path: ast.parse(path.read_text("utf-8")) for path in sorted(folder.rglob("*.py"))}


def faults(folder: Path) -> Iterator[str]:
    inherited = set(dir(LinearOperator(float, (1, 1))))
    ours = {name for tree in parsed(ROOT / "oplowrank").values() for _, name in members(tree)}
    for path, tree in parsed(folder).items():
        for uses, forbidden in [(members(tree), inherited), (strings(tree), inherited | ours)]:
            for line, name in uses:
                private = name.startswith("_") and not name.endswith("__") and name not in HOOKS
                if private and name in forbidden:
                    yield f"{path}:{line}: {name} is private to oplowrank"


if __name__ == "__main__":
    sys.exit("\n".join(faults(ROOT / "operators")) or None)
