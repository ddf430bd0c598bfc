"""Series among JAX's other libraries, and under its other modes."""

import os
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, SQUARE, close, random_series, reference, scatter, size

pytestmark = pytest.mark.slow

P, (X, Y) = random_series(0, (3, 2)), scatter(SKEW, 30)
XS, YS = np.linspace(0.5, 2, 6), np.linspace(-1, 3, 5)
ZERO = jc.Cheb2.zeros((3, 2), SKEW)


def test_a_foreign_operand_gets_its_turn():
    class Foreign:
        __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = lambda *_: "mine"

    f = Foreign()
    assert {P + f, P - f, P * f, P / f, P**f} == {"mine"}
    with pytest.raises(TypeError, match="unsupported operand"):
        P + None


def test_optimistix():
    residual = lambda p, _: (
        jnp.exp(p(X, Y) / 9) - np.exp(reference(P, X, Y) / 9).astype(float)
    )
    solver = optimistix.LevenbergMarquardt(1e-14, 1e-14)
    close(optimistix.least_squares(residual, solver, ZERO).value.coeffs, P.coeffs, 200)
    halve = lambda p, _: (p + P) / 2
    solver = optimistix.Newton(1e-14, 1e-14)
    close(optimistix.fixed_point(halve, solver, ZERO).value.coeffs, P.coeffs, 8)


@pytest.mark.jax_version
@pytest.mark.parametrize(
    "solver", [lineax.LU(), lineax.GMRES(1e-14, 1e-14)], ids=["LU", "GMRES"]
)
def test_lineax(solver):
    apply = lambda p: p + p.diff(x=1) / 9
    operator = lineax.FunctionLinearOperator(apply, jax.eval_shape(lambda: ZERO))
    close(lineax.linear_solve(operator, apply(P), solver).value.coeffs, P.coeffs, 100)


@pytest.mark.jax_version
def test_diffrax():
    drift = diffrax.ODETerm(lambda t, p, _: p.diff(x=1).resize(p.degree))
    path = diffrax.diffeqsolve(drift, diffrax.Tsit5(), 0, 0.25, 0.05, P).ys
    close(path(1.0, 2.0), [reference(P, 1.25, 2.0)], 40, size(P))


def exported(f, *specs):
    return jax.export.deserialize(
        jax.export.export(jax.jit(f))(*specs).serialize()
    ).call


@pytest.mark.parametrize("degree", [5, 20, (70, 60)])
def test_export_with_any_number_of_points(degree):
    p = random_series(0, np.broadcast_to(degree, 2))
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    loss = lambda c, x, y: jc.Cheb2(c, SKEW)(x, y).sum()
    call = exported(
        lambda x, y: (p(x, y), jax.grad(loss)(p.coeffs, x, y)), points, points
    )
    x, y = scatter(SKEW, 20_000 if degree == 20 else 7)
    values, gradient = call(x, y)
    close(values, reference(p, x, y), 40, size(p))
    close((gradient * p.coeffs).sum(), values.sum(), 40, size(p) * len(x))


@pytest.mark.jax_version
def test_export_of_a_grid_and_of_a_mesh():
    a, b = jax.export.symbolic_shape("a, b")
    spec = lambda *shape: jax.ShapeDtypeStruct(shape, float)
    x, y = np.meshgrid(XS, YS, indexing="ij")
    close(exported(P.grid, spec(a), spec(b))(XS, YS), reference(P, x, y), 8, size(P))
    close(
        exported(jax.vmap(P), spec(a, b), spec(a, b))(x, y),
        reference(P, x, y),
        8,
        size(P),
    )


@pytest.mark.jax_version
def test_checks_on_static_values_leave_no_callback():
    part, held = ((1, 2), (0, 1)), jnp.array(2.0)
    boxed = jc.Cheb2(P.coeffs, jnp.array(SKEW))

    def uses(p):
        line = p.along(y=0.5)
        return (
            (p / 2, p / held, p / np.ones(2), p.restrict(part), p.integral(part)),
            (p + boxed, p(1.0, 2.0, outside="raise"), line(1.0, outside="raise")),
            p(1, 2) * jc.lagrange([0, 1], [0, 1], np.eye(2))(0.5, 0.5),
        )

    assert "callback" not in str(jax.make_jaxpr(uses)(P))
    for bad in (
        lambda p: p / 0,
        lambda p: p.integral(SQUARE),
        lambda p: p(9.0, 0.0, outside="raise"),
    ):
        with pytest.raises(ValueError, match=r"zero|outside"):
            jax.make_jaxpr(bad)(P)


line = lambda t: jc.Cheb2(jnp.array([[t, 1], [0.3, 0]]))
wave = lambda t: lambda x, y: jnp.sin(t * x + y)
# Each passes its check at t = 0.5, and fails it at t = 9.
CHECKED = {
    "convergence": lambda t: jc.approximate(wave(t), pad_to=16).integral(),
    "finite": lambda t: jc.approximate(
        lambda x, y: jnp.log(5 + x - t), pad_to=32, full_output=True
    )[0](0, 0),
    "derivative": lambda t: jc.approximate(
        lambda x, y: (t - 9) * jnp.cos(t * t * x), pad_to=16
    )(0, 0),
    "outside": lambda t: P(t, 0.0, outside="raise"),
    "domain": lambda t: jc.Cheb2(
        P.coeffs * t, ((0, 9 - jax.lax.stop_gradient(t)), (0, 1))
    )(0, 0),
    "same domain": lambda t: (
        line(t) + jc.Cheb2([[1]], ((-1, 1 + (t > 1) * 1.0), (-1, 1)))
    ).mean(),
    "subdomain": lambda t: P.integral(((1, t + 1), (0, 1))),
    "division": lambda t: (P / (t - 9)).mean(),
    "fit's points": lambda t: jc.fit(X, Y, jnp.where(t > 1, np.nan, X) + t, 1)(1, 1),
    "fit's table": lambda t: jc.fit_grid(
        XS + (t > 1), YS, t * np.ones((6, 5)), 1, SKEW
    )(1, 1),
    "fit's rank": lambda t: jc.fit(X, jnp.where(t > 1, X, Y), t * X, 1, SKEW)(1, 1),
    "zeros": lambda t: jc.common_zeros(line(t / 9), (t < 1) * line(0.0).T, size=2)[
        0, 0
    ],
}


@pytest.mark.parametrize("name", CHECKED)
def test_errors_as_nan(monkeypatch, name):
    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    f = CHECKED[name]
    both = jax.vmap(lambda t: (*jax.value_and_grad(f)(t), jax.jacfwd(f)(t)))
    t = np.array([0.5, 9])
    results = np.array(exported(both, t)(t))  # Export refuses callbacks.
    assert np.isfinite(results[:, 0]).all()
    assert np.isnan(results[:, 1]).all()


def test_the_persistent_cache_is_hit(tmp_path):
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxcheb2 as jc
x, y = np.random.default_rng(0).random((2, 30))
area = lambda a: jc.approximate(lambda x, y: jnp.cos(a * x * y), pad_to=16).integral()
def pipeline(a):
    return area(a) + jc.fit(a * x, y, x, 1).mean()
jax.jit(pipeline)(1.0)
"""
    env = os.environ | {
        "EQX_ON_ERROR": "nan",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_LOG_COMPILES": "1",
    }
    for _ in range(2):
        run = subprocess.run(
            [sys.executable, "-c", code],
            env=env,
            capture_output=True,
            text=True,
            check=True,
            cwd=Path(__file__).parents[1],
        )
    assert "cache hit for 'jit_pipeline'" in run.stderr


def tour():
    """Valid uses of everything. Each gives a finite result."""
    real = lambda a: jnp.asarray(a, float)
    f, x, y = lambda x, y: jnp.sin(x * y / 3), real(X), real(Y)
    p = jc.approximate(f, SKEW)
    c = jc.approximate(lambda x, y: jax.lax.complex(x * y, x), SKEW)
    one = p.along(x=1)
    yield p, c, jc.interpolate(f, 3, SKEW), jc.from_values(np.eye(3, dtype=int))
    for q in p, c:
        yield q(x, y), q(1, 2), q(jnp.array([1]), np.float32(2)), q.grid(XS, YS)
        yield (
            q(x, y, outside="raise"),
            q(9, 9, outside="clip"),
            q.hessian(),
            q.laplacian(),
        )
        yield (
            q.antiderivative(1, 1),
            q.integral(),
            q.integral(((1, 2), (0, 1))),
            q.mean(),
        )
        yield (
            q.norm(),
            q.inner(p),
            q.roughness(),
            q.trim(),
            q.integral_over("x").integral(),
        )
        yield (
            1 - q * p + q**2 / 2,
            q * 1j,
            q * jnp.arange(2),
            q / (2 + p),
            jc.stack([p, q]),
        )
        yield q.along(y=0).diff()(1), jc.alias(q, 2), q.T.conj(), jc.curl(q.gradient())
        yield jax.grad(lambda q, x: abs(q(x, y)).sum(), (0, 1))(q, x)
    yield (
        jc.compose(jnp.exp, p),
        p.minimum(),
        jc.common_zeros(p - 0.5, p.diff(x=1) - 0.4),
    )
    yield (
        one.roots(),
        jc.common_zeros(line(0.0) ** 2, line(0.1).T),
        jc.parseval_gap(f, p),
    )
    yield jc.compare_derivatives(f, p), jc.error_bound(4, 1, 1, 2), jc.nodes(3, SKEW)
    junk = np.where(X > 1.9, np.nan, X)
    yield jc.fit(
        X, Y, junk * 1j, 2, weights=X <= 1.9, smoothing="auto", full_output=True
    )
    yield (
        jc.fit_grid(XS, YS, np.ones((6, 5)), 2),
        jc.lagrange([0, 1], [0, 1], np.eye(2)),
    )
    yield jc.train(
        jc.Cheb2.zeros(1, SKEW), lambda p: (p(x, y) - 1).var() + p(1, 1) ** 2, steps=60
    )
    yield jax.grad(lambda t: jc.approximate(wave(t), pad_to=20).norm())(0.5)
    yield jax.grad(lambda t: jc.fit(t * x, y, x, 1)(1, 1) + line(t).maximum().value)(
        0.5
    )
    yield jax.jit(
        jax.grad(lambda t: jc.approximate(wave(t), ((0, t), (0, 1)), pad_to=16).mean())
    )(0.5)
    yield jax.grad(lambda t: line(t).along(x=0).roots(size=1)[0])(0.5)


def test_strict_promotion_and_debug_nans(dtype):
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        results = list(tour())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision(single, half):
    p = jax.tree.map(lambda a: (a / 9).astype(half), random_series(0, (40, 40)))
    exact, (x, y) = jc.Cheb2(p.coeffs, SKEW), scatter(SKEW, 2000)
    close(p(x, y), reference(exact, x, y), 60, size(exact))
    rounded = p(jnp.asarray(x, half), 1.0)
    assert rounded.dtype == half
    expected = exact(jnp.asarray(x, half).astype(float), 1.0)
    assert abs(rounded - expected).max() <= jnp.finfo(half).eps * abs(expected).max()
    for use in jc.Cheb2.norm, jc.Cheb2.integral, lambda p: (p * p).diff(x=1)(1, 1):
        assert use(p) == use(exact)


def test_leaf_files_take_the_domain_from_the_template(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "p.eqx", P)
    assert (
        eqx.tree_deserialise_leaves(tmp_path / "p.eqx", jc.Cheb2.zeros((3, 2))).domain
        == SQUARE
    )


@pytest.mark.jax_version
def test_patches_are_exported_for_any_number_of_points():
    s = jc.piecewise(lambda x, y: np.hypot(x - 0.3, y), rtol=1e-4)
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    both = jax.jit(jax.value_and_grad(lambda x, y: s(x, y).sum()))
    data = jax.export.export(both)(points, points).serialize()
    for count in 3, 20_001:
        x = np.linspace(0.29, 0.31, count)
        value, slope = jax.export.deserialize(data).call(x, 0 * x)
        close(value, s(x, 0.0).sum(), 200)
        close(slope, s.diff(x=1)(x, 0.0), 1e5)  # Rounding, over a patch's width.


def test_patches_in_the_debugging_modes(dtype):
    g = lambda a: lambda x, y: jnp.sqrt(x) * jnp.cos(a * y)

    def use(s, a):
        t = s.resample(g(a))
        part = t.integral(((0.25, 1), (0, 0.5)))
        return (2 * t - 1).diff(y=1)(0.25, 0.5) + part + t.mean() + 0 * t.norm()

    exact = -np.sin(0.5) + 7 / 12 * np.sin(0.5) + 2 / 3 * np.sin(1)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        s = jc.piecewise(g(1), ((0, 1), (0, 1)))
        close(use(s, 1.0), exact, 1000)
        close(jax.jit(jax.value_and_grad(use, 1))(s, dtype.type(1))[0], exact, 1000)
        close(s.maximum().value, 1, 100)
    with jax.disable_jit():
        close(s(0.25, 0.0), 0.5, 100)
    half = jax.tree.map(lambda a: a.astype(jnp.bfloat16), s)
    close(half(0.25, 0.0).astype(np.float32), 0.5, 2**18)
    close(half.integral(), 2 / 3 * np.sin(1), 2**17)
