"""Equations: the direct solver, GMRES, gradients, and the peers."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.numpy import cos, exp, pi, sin

import jaxcheb2 as jc
from jaxcheb2._equations.discretisation.collocation import (
    apply_jacobian,
    grid_for,
    linearise,
    residual_values,
)
from jaxcheb2._equations.problem.conditions import SIDES
from jaxcheb2._equations.problem.problem import pose
from jaxcheb2._equations.solvers.gmres import gmres
from jaxcheb2._equations.solvers.selection import (
    build_preconditioner,
    plan_linear_solver,
)

from .measure import check, fresh, race, table

FINE = np.linspace(-1, 1, 101)


def _waves(x, y):
    return sin(5 * pi * x) * sin(3 * pi * y)


def _poisson(a, degree):
    """a Δu = f, whose solution is the waves over a."""
    equation = lambda x, y, u: a * (u.xx + u.yy) + 34 * pi**2 * _waves(x, y)
    return jc.solve(equation, degree=degree)


def _truth(x, y):
    return exp(x * y) * sin(pi * x) * sin(2 * pi * y)


def _conductivity(x, y, a=1.0):
    return 2 + a * sin(3 * x * y)


def _source(x, y):
    def flux(axis):
        return lambda x, y: _conductivity(x, y) * jax.grad(_truth, axis)(x, y)

    return jax.grad(flux(0), 0)(x, y) + jax.grad(flux(1), 1)(x, y)


def _diffusion(a, x, y, u):
    drift = 3 * a * cos(3 * x * y) * (y * u.x + x * u.y)
    return _conductivity(x, y, a) * (u.xx + u.yy) + drift - _source(x, y)


def _variable(a, degree, **options):
    return jc.solve(functools.partial(_diffusion, a), degree=degree, **options)


def _error(p, truth):
    return float(abs(p.grid(FINE, FINE) - truth(FINE[:, None], FINE[None])).max())


def _bratu(a, degree):
    equation = lambda x, y, u: u.xx + u.yy + 6 * a * exp(u.value)
    return jc.solve(equation, ((0, 1), (0, 1)), degree=degree)


def _million():
    compiled = jax.jit(lambda a: _poisson(a, 1024))
    error = max(_error(p, _waves) for p in (compiled(1.0), _poisson(1.0, 1024)))
    check(error, 0, 1e-13)
    a, b, c, d, e = np.random.default_rng(0).normal(size=(5, 1023, 1023))
    four = lambda a, b, c, d, e: a @ (b @ c @ d) @ e
    in_jax = functools.partial(jax.jit(four), *map(jnp.asarray, (a, b, c, d, e)))
    times = race(
        lambda: compiled(1.0),
        in_jax,
        lambda: _poisson(1.0, 1024),
        lambda: four(a, b, c, d, e),
    )
    setup = "f = lambda a: jc.solve(lambda x, y, u: u.xx + u.yy + a, degree=1024)"
    rows = []
    for name, call, (ours, least) in (
        ("under `jit`", "jax.jit(f)", times[:2]),
        ("outside a trace", "f", times[2:]),
    ):
        first, _, peak = fresh(setup, f"jax.block_until_ready({call}(1.0))")
        rows.append((name, ours, least, ours / least, first, peak, f"{error:.0e}"))
    header = "Poisson, degree 1,024", "s", "four products, s", "ratio"
    table((*header, "first call, s", "peak MB", "error"), rows)


def _iterations():
    degrees, rows = (32, 64, 128, 256), []
    for name, equation in {
        "div((2 + sin 3xy) grad u)": functools.partial(_diffusion, 1.0),
        "the same with exp(2 sin 3xy), a contrast of 55": lambda x, y, u: (
            exp(2 * sin(3 * x * y))
            * (u.xx + u.yy + 6 * cos(3 * x * y) * (y * u.x + x * u.y))
            + 1
        ),
        "Δu + (100 + 50 sin(x + y)) u": lambda x, y, u: (
            u.xx + u.yy + (100 + 50 * sin(x + y)) * u.value + 1
        ),
    }.items():
        runs = [jc.solve(equation, degree=n, full_output=True) for n in degrees]
        check(runs[-2][0](0.3, 0.2), runs[-1][0](0.3, 0.2), 1e-10)
        rows.append((name, *(report.iterations for _, report in runs)))
    table(("iterations at degree", *map(str, degrees)), rows)


def _gradients():
    rows = []
    for name, solver, degree in (
        ("Poisson", _poisson, 64),
        ("Poisson", _poisson, 1024),
        ("variable coefficients", _variable, 32),
        ("variable coefficients", _variable, 128),
        ("Bratu", _bratu, 32),
    ):
        value = jax.jit(lambda a, f=solver, n=degree: (f(a, n).coeffs ** 2).sum())
        both = jax.jit(jax.value_and_grad(value))
        difference = (value(1 + 1e-5) - value(1 - 1e-5)) / 2e-5
        check(both(1.0)[1] / difference, 1, 1e-7)
        times = race(functools.partial(value, 1.0), functools.partial(both, 1.0))
        rows.append((name, degree, 1e3 * times[0], times[1] / times[0]))
    table(
        (
            "gradient in a coefficient",
            "degree",
            "solve, ms",
            "`value_and_grad` over it",
        ),
        rows,
    )


def _hps(order, levels):
    """The whole of jaxhps's solve, its last stage alone, and its error."""
    import jaxhps  # noqa: PLC0415 (it sets JAX's precision when imported)

    logging.disable(logging.WARNING)
    root = jaxhps.DiscretizationNode2D(xmin=-1.0, xmax=1.0, ymin=-1.0, ymax=1.0)
    domain = jaxhps.Domain(p=order, q=order - 2, root=root, L=levels)
    x, y = jnp.moveaxis(domain.interior_points, -1, 0)
    a, drift = _conductivity(x, y), 3 * cos(3 * x * y)
    posed = jaxhps.PDEProblem(
        domain,
        source=jnp.vectorize(_source)(x, y),
        D_xx_coefficients=a,
        D_yy_coefficients=a,
        D_x_coefficients=drift * y,
        D_y_coefficients=drift * x,
    )
    edge = jnp.zeros(len(domain.boundary_points))

    def whole():
        posed.reset()
        jaxhps.build_solver(posed)
        return jaxhps.solve(posed, edge)

    return whole, float(abs(whole() - _truth(x, y)).max())


def _differences(n):
    """The five-point scheme on n² inner points, and its error."""
    z, h = np.linspace(-1, 1, n + 2, retstep=True)
    inner, middle = z[1:-1], (z[1:] + z[:-1]) / 2
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n)) / h
    same, matrix = scipy.sparse.eye_array(n), 0
    for parts, (x, y) in (
        ((step, same), (middle, inner)),
        ((same, step), (inner, middle)),
    ):
        slope = scipy.sparse.kron(*parts)
        a = np.asarray(_conductivity(x[:, None], y[None])).reshape(-1)
        matrix = matrix - slope.T @ scipy.sparse.diags_array(a) @ slope
    x, y = (a.reshape(-1) for a in np.meshgrid(inner, inner, indexing="ij"))
    source, matrix = np.asarray(jax.vmap(_source)(x, y)), matrix.tocsc()
    run = lambda: scipy.sparse.linalg.spsolve(matrix, source, "MMD_AT_PLUS_A")
    return run, float(abs(run() - _truth(x, y)).max())


def beside_peers():
    degree = next(n for n in range(12, 64) if _error(_variable(1.0, n), _truth) < 1e-9)
    ours = jax.jit(lambda a: _variable(a, degree))
    entries = {
        f"`solve`, degree {degree}": (lambda: ours(1.0), _error(ours(1.0), _truth))
    }
    for levels in 1, 2, 3:  # For each depth, the lowest order that will do.
        runs = ((order, _hps(order, levels)) for order in range(18 - 3 * levels, 30))
        order, found = next(run for run in runs if run[1][1] < 1e-9)
        entries[f"jaxhps, {4**levels} leaves of order {order}"] = found
    for n in 127, 1023:
        entries[f"SciPy's finite differences, {n}²"] = _differences(n)
    times = race(*(run for run, _ in entries.values()))
    rows = [
        (name, f"{error:.0e}", 1e3 * time, time / times[0])
        for (name, (_, error)), time in zip(entries.items(), times, strict=True)
    ]
    table(("div((2 + sin 3xy) grad u) = f", "error", "ms", "over ours"), rows)


def _against_lineax():
    """The same preconditioned system, by each GMRES."""
    import lineax  # noqa: PLC0415

    sides = dict.fromkeys(SIDES, ("boundary", lambda x, y, u: u.value))
    ends = np.array([[-1.0, 1.0]] * 2)
    equation = functools.partial(_diffusion, 1.0)
    problem = pose(equation, sides, ends, has_complex_guess=False)
    grid = grid_for(problem, (32, 32))
    system = linearise(problem, grid, None)
    plan = plan_linear_solver(problem, grid.degree)
    preconditioner = build_preconditioner(system, grid, plan)
    b = jnp.asarray(-preconditioner(grid, residual_values(system)))
    apply = lambda z: preconditioner(grid, apply_jacobian(system, grid, z))

    def theirs(restart, b):
        solver = lineax.GMRES(rtol=1e-14, atol=1e-14, restart=restart)
        return lineax.linear_solve(
            lineax.FunctionLinearOperator(apply, b), b, solver
        ).value

    runs = {"ours": jax.jit(lambda b: gmres(apply, b, 1e-15).solution)}
    for restart in 8, 20, 127:
        runs[f"lineax, restart={restart}"] = jax.jit(functools.partial(theirs, restart))
    for run in runs.values():
        check(_error(jc.Cheb2(run(b)), _truth), 0, 1e-13)
    times = race(*(functools.partial(run, b) for run in runs.values()))
    rows = [(name, 1e3 * t, t / times[0]) for name, t in zip(runs, times, strict=True)]
    table(("GMRES at degree 32", "ms", "over ours"), rows)


def costs():
    _million()
    _iterations()
    _gradients()
    _against_lineax()
