"""The rules of the package's layout, which docs/architecture.md gives."""

import ast
import collections
import graphlib
import importlib.util
import re
from pathlib import Path

import jaxcheb2 as jc
from benchmarks.calibration import equations, fits, functions

ROOT = Path(jc.__file__).parent
TESTS = Path(__file__).parent
# How far each folder is below the capabilities. Imports may not go up.
DEPTH = {"_series": 1, "_adaptive": 2, "_sampling": 3, "_kernels": 4}
DEPTH |= {"_inputs": 5, "_runtime": 6}
FAMILIES = {
    "approximate": functions.PLAIN,
    "blackbox": functions.BLACK_BOX,
    "piecewise": functions.PIECEWISE,
    "relative": functions.RELATIVE,
    "fit": fits.FAMILIES,
    "solve": equations.FAMILIES,
}


def text_of(folder):
    """All the Python source under a folder."""
    return "\n".join(path.read_text("utf-8") for path in folder.rglob("*.py"))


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


def test_no_two_classes_share_a_name():
    names = re.findall(r"^ *class _?(\w+)[(:]", text_of(ROOT), re.M)
    assert [name for name, n in collections.Counter(names).items() if n > 1] == []


def test_each_folder_lists_its_files():
    for index in ROOT.glob("*/**/__init__.py"):
        docstring = ast.get_docstring(ast.parse(index.read_text("utf-8")))
        listed = set(re.findall(r"`(\w+)", docstring))
        present = {path.stem for path in index.parent.glob("[a-z]*.py")}
        present |= {path.parent.name for path in index.parent.glob("*/__init__.py")}
        assert present <= listed, index


def test_the_architecture_names_what_exists():
    page = (TESTS.parent / "docs" / "architecture.md").read_text("utf-8")
    tour = page.partition("## Checks")[0]
    paths = "\n".join(
        f"/{path.with_suffix('').as_posix()}/" for path in ROOT.rglob("*")
    )
    words = set(re.findall(r"\w+", text_of(ROOT)))
    named = re.findall(r"`([\w/]+?)/?`", tour)
    assert len(named) > 100
    missing = [n for n in named if f"/{n}/" not in paths and n not in words]
    assert [name for name in missing if not (TESTS.parent / name).exists()] == []


def test_thresholds_cite_families_that_exist():
    lines = re.findall(r"# Calibration: (.*)", text_of(ROOT))
    cited = {name for line in lines for name in line.rstrip(".").split(", ")}
    known = {f"{kind}/{name}" for kind, group in FAMILIES.items() for name in group}
    assert cited and cited - known == set()


def test_the_source_cites_tests_that_exist():
    cited = set(re.findall(r"\btest_\w+", text_of(ROOT)))
    known = set(re.findall(r"def (test_\w+)", text_of(TESTS)))
    known |= {path.stem for path in TESTS.rglob("*.py")}
    assert cited and cited - known == set()
