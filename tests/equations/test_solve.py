"""`solve` from end to end, and its arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.equations.gallery import (
    COMMON,
    RARER,
    bratu,
    laplacian,
    torsion,
    value,
)
from tests.helpers import UNIT, compilations

CASES = [*COMMON, *(pytest.param(name, marks=pytest.mark.slow) for name in RARER)]


@pytest.mark.parametrize("name", CASES)
def test_smooth_solutions(name, dtype):
    case = (COMMON | RARER)[name]
    p, report = case.solve(full_output=True)
    (error, size), eps = case.error(p), np.finfo(dtype).eps
    assert report.converged is True
    assert report.degree == p.degree
    assert np.finfo(p.coeffs.dtype).dtype == dtype
    assert error <= (4000 if dtype == np.float64 else 400) * eps * size
    assert error <= 2 * report.error <= 20_000 * eps * size


def test_a_new_degree_or_number_compiles_nothing():
    jc.solve(bratu(1.5), UNIT, degree=12)
    with compilations() as names:
        jc.solve(bratu(2.5), ((0, 1), (0, 2)), degree=(17, 40))
    assert names == []


def test_outside_and_progress(capsys):
    p = jc.solve(torsion, rtol=1e-4, outside="clip", progress=True)
    assert p(2, 0) == p(1, 0)
    assert "solving" in capsys.readouterr().err
    assert jnp.isnan(jc.solve(torsion, degree=8)(2, 0))


@pytest.mark.parametrize(
    ("equation", "options", "error", "match"),
    [
        (laplacian, {"top": None}, ValueError, "order 2 in y.*needs two conditions"),
        (lambda x, y, u: u.y - u.xx, {}, ValueError, "order 1 in y.*top=None"),
        (lambda x, y, u: u.yy, {}, ValueError, "order 0 in x.*no conditions"),
        (laplacian, {"left": lambda x, y, u: (u.value, u.x)}, ValueError, "left has 2"),
        (lambda x, y, u: x, {}, ValueError, "equation does not depend on u"),
        (laplacian, {"left": lambda x, y, u: y}, ValueError, "left does not depend"),
        (lambda x, y, u: (u.xx, u.yy), {}, ValueError, "one residual"),
        (lambda x, y, u: u.xx == 1, {}, TypeError, "return a - b"),
        (lambda x, y, u: None, {}, TypeError, "must return a scalar"),
        (lambda x, y, u: u - 1, {}, TypeError, "u.value - g"),
        (lambda x, y, u: u.t, {}, AttributeError, "u has the scalars"),
        (lambda x, y, u: u.xx + np.sin(x), {}, TypeError, "written with jax.numpy"),
        (laplacian, {"top": 1.0}, TypeError, "top is 1.0"),
        (laplacian, {"boundary": lambda x, y: x}, TypeError, r"boundary.*\(x, y, u\)"),
        (lambda x, y, u: u.xx + u.yy + jnp.log(x), {}, ValueError, "equation.*finite"),
        (laplacian, {"top": lambda x, y, u: u.y - 1 / (y - 1)}, ValueError, "top cond"),
        (lambda x, y, u: u.xx + u.yy + jnp.log(u.value), {}, ValueError, "guess="),
        (torsion, {"degree": 8, "max_degree": 8}, ValueError, "Leave out max_degree"),
        (torsion, {"degree": 3}, ValueError, "between 4 and 2,048"),
        (torsion, {"degree": 10**6}, ValueError, "between 4 and 2,048"),
        (torsion, {"rtol": 1e-20}, ValueError, "below the rounding error"),
        (torsion, {"guess": np.ones(3)}, ValueError, "guess must be"),
        (torsion, {"outside": "wrap"}, ValueError, "outside must be"),
        (
            lambda x, y, u: u.x + u.y,
            {"top": None, "right": None, "degree": 2000},
            ValueError,
            "limit is 6,600 coefficients",
        ),
    ],
)
def test_bad_input(equation, options, error, match):
    with pytest.raises(error, match=match):
        jc.solve(equation, **options)


def test_a_trace_needs_a_degree():
    scaled = lambda a: jc.solve(lambda x, y, u: u.xx + u.yy + a, boundary=value).mean()
    for transform in jax.jit, jax.grad:
        with pytest.raises(ValueError, match="Pass degree="):
            transform(scaled)(1.0)
