import ast
import graphlib
import importlib.util
from pathlib import Path

import jaxcheb2 as jc

DEPTH = {"_series": 1, "_adaptive": 2, "_kernels": 3, "_inputs": 4, "_checks": 4}


def imports():
    """For each module of the package, the ones that it imports."""
    root, graph = Path(jc.__file__).parent, {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        package = ".".join(parts[:-1])
        found = graph[".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [a.name for a in node.names]
                found.update(
                    importlib.util.resolve_name("." * node.level + name, package)
                    for name in names
                )
    return graph


def test_imports_run_one_way():
    graph = imports()
    depth = lambda module: DEPTH.get([*module.split("."), ""][1], 0)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    assert [(a, b) for a in graph for b in graph[a] if depth(b) < depth(a)] == []
