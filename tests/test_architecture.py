"""The source has no import circle, and its objects keep out of each other's private names."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "src"
MOST_REACHES = 60


@cache
def modules():
    names = {
        path: ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
        for path in SOURCE.rglob("*.py")
    }
    return {name: ast.parse(path.read_text(encoding="utf-8")) for path, name in names.items()}


def imported(tree):
    """Every module named in an import, wherever it stands: in a function, or for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules() else node.module


def reaches(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            names = [] if ast.unparse(node.value) in ("self", "cls", "super()") else [node.attr]
        elif isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            names = [str(getattr(node.args[1], "value", ""))]
        else:
            continue
        for name in names:
            if name.startswith("_") and not name.endswith("__"):
                yield f"line {node.lineno}: {name}"


def test_no_module_is_in_an_import_circle():
    graph = {name: set(imported(tree)) & modules().keys() for name, tree in modules().items()}
    order = list(TopologicalSorter(graph).static_order())  # its error names any circle
    assert order.index("mortalitymodels.grid") < order.index("mortalitymodels.cli")


def test_private_names_are_seldom_reached_into():
    found = [f"{name}, {each}" for name, tree in modules().items() for each in reaches(tree)]
    assert len(found) <= MOST_REACHES, "\n".join(found)


def test_the_counts_see_what_they_should():
    tree = ast.parse("def f():\n import os\n self._a, x._b, self.c._d, getattr(x, '_e'), x.__f__")
    assert sorted(each[-2:] for each in reaches(tree)) == ["_b", "_d", "_e"]
    assert list(imported(tree)) == ["os"]
