"""Imports point one way: from the lower layers of the package to the upper ones, with no circle."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("core", "linalg", "blocks", "equations", "distributions", "processes", "chains", "queues"),
    *("simulation", "optimize", "fitting", "files", "planning", "sweeps", "plots", "cli"),
    "__main__",
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted([*ROOT.glob("jaxmc/**/*.py"), *ROOT.glob("jaxmc/*/__init__.pyi")])
}


def imports(module, tree):
    """The modules that a file imports anywhere, also in a function or under TYPE_CHECKING."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = f"{module}.{node.module}" if node.level else node.module
            parts = [f"{source}.{alias.name}" for alias in node.names]
            found |= {part if part in TREES else source for part in parts}
    return found


GRAPH = {module: imports(module, tree) & TREES.keys() for module, tree in TREES.items()}


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_no_module_imports_from_a_higher_layer():
    edges = [(module, used) for module, uses in GRAPH.items() for used in uses if used != "jaxmc"]
    assert [(module, used) for module, used in edges if layer(used) > layer(module)] == []


def test_there_is_no_circle_of_imports():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(TREES)


def test_the_guard_sees_an_import_that_only_a_type_checker_makes():
    tree = ast.parse("if TYPE_CHECKING:\n    from jaxmc.queues.queue import Queue")
    graph = GRAPH | {"jaxmc.queues.model": imports("jaxmc.queues.model", tree)}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_no_two_classes_have_one_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_touches_the_garbage_collector():
    assert [module for module, tree in TREES.items() if "gc" in imports(module, tree)] == []
