"""Every example in the README, the manual and the docstrings prints as shown."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxcheb2 as jc

pytestmark = pytest.mark.default_compiler

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: "\n".join(blocks)
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (
        blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    )
}
DOCSTRINGS = {
    example.name: example
    for module in pkgutil.walk_packages(jc.__path__, "jaxcheb2.")
    for example in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if example.examples
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_page(name, tmp_path, monkeypatch, capsys):
    code = PAGES[name]
    if "jax_num_cpu_devices" in code:  # That can only be set in a new process.
        output = subprocess.check_output(
            [sys.executable, "-c", code], cwd=ROOT, text=True
        )
    else:
        monkeypatch.chdir(tmp_path)
        exec(code, {})
        output = capsys.readouterr().out
    assert output.splitlines() == re.findall(r"\)  # (.*)", code)


@pytest.mark.parametrize("name", DOCSTRINGS)
@pytest.mark.slow
def test_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DOCSTRINGS[name].globs = {"jax": jax, "jnp": jnp, "jc": jc}
    assert doctest.DocTestRunner(verbose=False).run(DOCSTRINGS[name]).failed == 0


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for pattern in r"::: jaxcheb2\.(\w+)\n", r"\n\| `(\w+)` \| \S":
        assert sorted(re.findall(pattern, page)) == sorted(jc.__all__)
