"""Pickles name classes and functions by module, so their former paths must resolve.

The sample was written by commit a59947c. It has every public name, the bound methods
that can be pickled, two fits with their reports, four errors and a black box.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import close

# Where public names were before that commit.
EARLIER_PATHS = {
    "_approximate": ["compose"],
    "_fields": ["common_zeros", "curl", "divergence", "stack"],
    "_fit": ["FitReport", "fit", "fit_grid", "lagrange"],
    "_fitting.fit": ["FitReport", "lagrange"],
    "_train": ["train"],
    "_training.train": ["train"],
}


@pytest.fixture(scope="module")
def sample():
    return pickle.loads((Path(__file__).parent / "data/a59947c.pickle").read_bytes())


def test_every_public_name_opens(sample):
    assert len(sample["functions"]) == 34
    for name, value in sample["functions"].items():
        assert value is getattr(jc, name)


@pytest.mark.parametrize("module", EARLIER_PATHS)
def test_earlier_paths_open(module):
    for name in EARLIER_PATHS[module]:
        # This is what protocol 0 writes for a class or a function.
        written = f"cjaxcheb2.{module}\n{name}\n.".encode()
        assert pickle.loads(written) is getattr(jc, name)


def test_bound_methods_open(sample):
    methods = sample["methods"]
    for (_, name), method in methods.items():
        assert method.__func__ is getattr(method.__self__, name).__func__
    # The series are 1 + 2y + 3x + 4xy, 1 + 2x and |x| + y.
    close(methods["p", "diff"](1, 1).coeffs, [[4]], 1)
    close(methods["line", "conj"]().coeffs, [1, 2], 1)
    close(methods["s", "conj"]()(-0.5, 0.25), 0.75, 8)


@pytest.mark.parametrize("name", ["auto", "grid"])
def test_a_fit_keeps_its_standard_errors(sample, name):
    _, report = sample[name]
    close(report.stderr(0.25, 0.5), sample[f"{name} stderr"], 16)


def test_errors_keep_their_best_series(sample):
    reports = {
        "approximate": jc.Report,
        "piecewise": jc.PiecewiseReport,
        "solve": jc.SolveReport,
    }
    for name, report_type in reports.items():
        error = sample[f"{name} error"]
        assert type(error) is jc.ConvergenceError
        assert type(error.report) is report_type and not error.report.converged
        assert np.isfinite(jax.tree.leaves(error.series)[0]).all()
    assert isinstance(sample["size error"], ValueError)


def test_a_black_box_opens(sample):
    assert sample["composed"](3.0, 4.0) == 5
