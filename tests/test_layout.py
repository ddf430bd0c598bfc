import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import jaxcheb2 as jc

ROOT = Path(jc.__file__).parent
DEPTH = {"_series": 1, "_adaptive": 2, "_sampling": 3, "_kernels": 4}
DEPTH |= {"_inputs": 5, "_runtime": 6}


def imports():
    """For each module of the package, the ones that it imports."""
    graph = {}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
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


def test_no_module_reaches_for_the_underscored_members_of_another():
    for path in ROOT.rglob("*.py"):
        source = path.read_text("utf-8")
        nodes = list(ast.walk(ast.parse(source)))
        imported = [
            a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names
        ]
        attributes = [n for n in nodes if isinstance(n, ast.Attribute)]
        read = [n.attr for n in attributes if isinstance(n.ctx, ast.Load)]
        stored = [
            n.attr
            for n in attributes
            if isinstance(n.ctx, ast.Store) and ast.unparse(n.value) == "self"
        ]
        declared = re.findall(r"def (\w+)|^ +(\w+): ", source, re.M)
        known = {"_replace", *stored, *(name for names in declared for name in names)}
        private = {name for name in imported + read if re.match("_[a-z]", name, re.I)}
        assert private <= known, path
