"""Imports go one way, in every file of the package."""

import ast
import graphlib
from pathlib import Path

import smcjax

PACKAGE = Path(smcjax.__file__).parent
# A folder may import from itself and from those before it.
ORDER = """_version _core _numerics dist resampling _storage _model _optimize proposals moves
gradients filters _likelihood _plan _tasks _fit smoothers models diagnostics estimation batch
datasets plot __init__ cli __main__""".split()  # noqa: SIM905
FILES = sorted(PACKAGE.rglob("*.py"))


def file_of(name):
    path = PACKAGE.parent.joinpath(*name.split("."))
    return next((p for p in (path / "__init__.py", path.with_suffix(".py")) if p.is_file()), None)


def imported(path):
    """The package's files that `path` imports, also inside functions and for types alone."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (file_of(a.name) for a in node.names if a.name.startswith("smcjax"))
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            if node.module.startswith("smcjax"):
                for alias in node.names:
                    yield file_of(f"{node.module}.{alias.name}") or file_of(node.module)


def rank(path):
    return ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))


def test_imports_point_only_towards_the_core():
    wrong = [
        (path, other) for path in FILES for other in imported(path) if rank(other) > rank(path)
    ]
    assert not [" imports ".join(str(p.relative_to(PACKAGE)) for p in pair) for pair in wrong]


def test_no_imports_go_in_a_circle():
    graph = {path: set(imported(path)) for path in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)
