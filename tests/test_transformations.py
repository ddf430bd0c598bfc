"""Every row of the table in docs/transformations.md, under every transformation."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, batched_lapack_calls, close, random_series, scatter

BASE, CHANGE = (np.asarray(random_series(seed, (3, 2)).coeffs) for seed in (0, 1))
X, Y = scatter(SKEW, 30)
XS, YS = np.linspace(0.5, 2, 6), np.linspace(-1, 3, 5)
wave = lambda t: lambda x, y: jnp.sin(t * x + y / 2)
table = lambda t: wave(t)(XS[:, None], YS[None])
line = lambda t: jc.Cheb2(jnp.array([[t / 4, 1], [0.3, 0]]), SKEW)
box = lambda t: ((0.6, 1 + t), (t, 2))
HALVES = [((0.5, 2), (3, 1)), ((0.5, 2), (1, -1))]
patched = lambda p: jc.Piecewise(
    jc.stack([p, 1 - p / 2]).resize((3, 1)).resize(4).coeffs, HALVES
)


def errors(fit, x, *data, **options):
    report = fit(x, *data, full_output=True, **options)[1]
    return report.noise, report.stderr(x[4] / 2 + x[5] / 2, 1), report.covariance()


# Each takes a number t and a series p that depends on it.
OPERATIONS = {
    "Cheb2, Cheb2.zeros": lambda t, p: (
        jc.Cheb2(p.coeffs, box(t))(1, 1),
        jc.Cheb2.zeros(1) + t,
    ),
    "nodes, from_values": lambda t, p: (jc.nodes(3, box(t)), jc.from_values(table(t))),
    "interpolate": lambda t, p: jc.interpolate(wave(t), 5, box(t)),
    "approximate": lambda t, p: jc.approximate(wave(t), box(t), pad_to=24),
    "compose": lambda t, p: jc.compose(lambda z: jnp.exp(t * z), line(t), pad_to=24),
    "lagrange": lambda t, p: jc.lagrange(XS**t, YS, table(t)),
    "fit": lambda t, p: jc.fit(X**t, Y, wave(t)(X, Y), 2, weights=t + X, smoothing=t),
    "fit_grid": lambda t, p: jc.fit_grid(XS**t, YS, table(t), 2),
    "fit with robust=True": lambda t, p: jc.fit(
        X**t, Y, t * X + np.cos(50 * Y) / 9 + 99 * (np.arange(30) == 7), 1, robust=True
    ),
    "report.noise, report.stderr, report.covariance": lambda t, p: (
        errors(jc.fit, X**t, Y, wave(t)(X, Y), 1, weights=t + X, smoothing=t),
        errors(jc.fit, X**t, Y, wave(t)(X, Y), 2, smoothing=t / 99),
        errors(jc.fit_grid, XS**t, YS, table(t), 2),
    ),
    "solve": lambda t, p: jc.solve(
        lambda x, y, u: (1 + t * x) * u.xx + u.yy + p(x, y), box(t), degree=8
    ),
    "p(x, y), grid": lambda t, p: (p(1 + t, t), p.grid(t + XS / 2, YS)),
    "diff, gradient, hessian, laplacian": lambda t, p: (
        p.diff(1, 1),
        p.gradient(),
        p.hessian(),
        p.laplacian(),
    ),
    "divergence, curl": lambda t, p: (
        jc.divergence(jc.stack([p, p * p])),
        jc.curl(jc.stack([p, 2 * p])),
    ),
    "antiderivative, integral, mean": lambda t, p: (
        p.antiderivative(1, 1),
        p.integral(),
        p.integral(box(t)),
        p.mean(),
    ),
    "norm, inner, roughness": lambda t, p: (p.norm(), p.inner(line(t)), p.roughness()),
    "along, integral_over, Cheb1": lambda t, p: (
        p.along(x=1 + t).diff()(t),
        p.integral_over("y").integral(),
        (p.along(y=t) ** 2 / t).antiderivative().restrict((1, 1 + t)).norm(),
    ),
    "resize, restrict, alias": lambda t, p: (
        p.resize((1, 5)),
        p.restrict(box(t)),
        jc.alias(p, 1),
    ),
    "+, -, *, **, p / c": lambda t, p: (t - p * line(t) + p**3) / t,
    "stack, p[i], T, real, imag, conj": lambda t, p: (
        jc.stack([p, p * 1j * t])[1].conj().imag.T,
        p.real,
    ),
    "minimum, maximum": lambda t, p: (p.minimum(), p.maximum().value),
    "common_zeros": lambda t, p: jc.common_zeros(
        line(t), jc.Cheb2([[0], [1]], SKEW) - t / 2, size=1
    ),
    "Cheb1.minimum, Cheb1.maximum": lambda t, p: (
        p.along(x=1).minimum(),
        p.along(x=1).maximum(),
    ),
    "Cheb1.roots": lambda t, p: line(t).along(x=1).roots(size=1),
    "parseval_gap, compare_derivatives": lambda t, p: (
        jc.parseval_gap(wave(t), p),
        jc.compare_derivatives(wave(t), p),
    ),
    "error_bound, coefficient_bounds": lambda t, p: (
        jc.error_bound(4, t, 1, t),
        jc.coefficient_bounds(3, t, 2)[2:],
    ),
    "Piecewise, s(x, y), s.grid": lambda t, p: (
        patched(p)(1 + t, t),
        patched(p).grid(t + XS / 2, YS),
    ),
    "s.resample": lambda t, p: patched(p).resample(
        lambda x, y: abs(y - 1) * p(x, y) + t * x
    ),
    "s.diff, s.gradient, s.hessian, s.laplacian": lambda t, p: (
        patched(p).diff(1, 1),
        patched(p).hessian(),
        patched(p).laplacian(),
    ),
    "s.integral, s.mean, s.norm, s.inner": lambda t, p: (
        patched(p).integral(),
        patched(p).integral(box(t)),
        patched(p).mean(),
        patched(p).norm(),
        patched(p).inner(patched(p * p)),
    ),
    "s.minimum, s.maximum": lambda t, p: (
        patched(p).minimum(),
        patched(p).maximum().value,
    ),
    "arithmetic and s[i] on patches": lambda t, p: (
        (t - patched(p) ** 2 * jnp.array([1, 1j]) / t)[1].imag,
        patched(p) / (0 * patched(p) + t),
    ),
}


def test_the_documented_table_is_the_tested_one():
    page = (Path(__file__).parents[1] / "docs" / "transformations.md").read_text(
        "utf-8"
    )
    rows = re.findall(r"^\| (.*?) \| yes \| yes \| yes \| yes \|", page, re.MULTILINE)
    assert [row.replace("`", "") for row in rows] == list(OPERATIONS)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_jit_vmap_jvp_and_grad(name):
    def f(t):
        result = OPERATIONS[name](t, jc.Cheb2(BASE + t * t * CHANGE, SKEW))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result)])

    def derivatives(t):
        value, linear = jax.linearize(f, t)
        weights = jnp.cos(jnp.arange(len(value)))
        forward, (reverse,) = linear(1.0), jax.linear_transpose(linear, t)(weights)
        return value, forward, reverse, weights @ forward

    h = 1e-3
    t = 0.7 + h * np.arange(-2, 3)
    lowered = jax.jit(jax.vmap(derivatives)).lower(t)
    assert batched_lapack_calls(lowered) == []
    results = lowered.compile()(t)
    values, forward, reverse, expected = map(np.asarray, results)
    slope, scale = np.array([1, -8, 0, 8, -1]) @ values / (12 * h), np.abs(values).max()
    # A difference quotient loses a factor 1/h to rounding, and about as much to h⁴.
    close(forward[2], slope, 500 / h, scale)
    close(reverse, expected, 500, scale)


U, V = jc.Cheb2([[0], [1]]), jc.Cheb2([[0, 1]])
bowl = lambda t: (U - t**3) ** 2 + V**2 + t**3
# Each is t³, by way of a search or a solver.
CUBES = {
    "place": lambda t: bowl(t).minimum().x,
    "height": lambda t: bowl(t).minimum().value,
    "root": lambda t: (t * U - t**4).along(y=0).roots(size=1)[0],
    "zero": lambda t: jc.common_zeros(t * U - t**4, V, size=1)[0, 0],
    "fit": lambda t: jc.fit(t * X, Y, t**4 * X, 1, ((-1, 1), (-1, 3))).coeffs[1, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CUBES)
def test_second_derivatives_through_a_scan(name):
    scanned = lambda t: jax.lax.map(CUBES[name], t[None])[0]
    close(jax.jit(jax.hessian(scanned))(0.5), 3, 200)
