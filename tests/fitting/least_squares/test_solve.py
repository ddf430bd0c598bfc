"""The solvers at a fixed degree, against dense least squares in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.fitting.helpers import bending_rows, design_matrix
from tests.helpers import SQUARE, close, random_series, reference, scatter, size


@pytest.mark.slow
def test_weights_multiply_squared_residuals(dtype, rng):
    (x, y), w = scatter(), rng.uniform(0.1, 5, 200)
    z = rng.normal(size=(2, 200)) + 1j * rng.normal(size=(2, 200))
    p, report = jc.fit(x, y, z, (4, 3), SQUARE, weights=w, full_output=True)
    matrix = np.sqrt(w)[:, None] * design_matrix(x, y, (4, 3))
    c, squares, _, sigma = np.linalg.lstsq(matrix, (np.sqrt(w) * z).T)
    close(p.coeffs, c.T.reshape(2, 5, 4), 40)
    close(report.residual, np.sqrt(squares / w.sum()), 20)
    close(report.condition, sigma[0] / sigma[-1], 40)
    assert report.smoothing == 0


@pytest.mark.parametrize(
    "inside",
    [
        lambda x, y: x**2 + y**2 < 1,
        lambda x, y: (x < 0) | (y < 0),
        lambda x, y: (x > 0) & (y > 0),
    ],
    ids=["disc", "L", "corner"],
)
@pytest.mark.slow
def test_as_accurate_as_qr_where_data_cover_little(dtype, rng, inside):
    degree = 9 if dtype == np.float64 else 4
    x, y = rng.uniform(-1, 1, (2, 30_000)).astype(dtype)
    x, y = x[inside(x, y)][:6000], y[inside(x, y)][:6000]
    truth = random_series(0, (degree, degree), SQUARE)
    z = reference(truth, x, y).astype(dtype)
    p, report = jc.fit(x, y, z, degree, SQUARE, full_output=True)
    close(p(x, y), z, 20, size(truth))
    close(p.coeffs, truth.coeffs, 20 * float(report.condition))


@pytest.mark.parametrize("smoothing", [1e-6, 0.1, 1e4])
def test_smoothing_weighs_roughness_whatever_the_units(rng, smoothing):
    count = 12  # Fewer points than coefficients.
    (x, y), z, rows = scatter(count=count), rng.normal(size=count), bending_rows((5, 4))
    matrix = np.concatenate([design_matrix(x, y, (5, 4)), smoothing**0.5 * rows])
    c, _, _, sigma = np.linalg.lstsq(matrix, np.pad(z, (0, len(rows))))
    p = jc.fit(1e6 * x, 1e-6 * y, z, (5, 4), smoothing=smoothing)
    close(p.coeffs.ravel(), c, 20 * sigma[0] / sigma[-1])
    close(p.roughness(), ((rows @ p.coeffs.ravel()) ** 2).sum(), 100)


@pytest.mark.slow
def test_weights_of_an_interpolating_fit_have_zero_gradient():
    value = lambda w: jc.fit([0, 0, 1, 1], [0, 1, 0, 1], [1, 2, 3, 5], 1, weights=w)(
        0.3, 0.4
    )
    close(jax.grad(value)(jnp.ones(4)), 0, 8, 5)


@pytest.mark.slow
def test_derivatives_match_a_dense_solve(rng):
    table = lambda z: jnp.stack([z**0, z, 2 * z**2 - 1, 4 * z**3 - 3 * z], -1)

    def dense(x, y, z, w):
        q, r = jnp.linalg.qr(
            jnp.einsum("p,pi,pj->pij", w**0.5, table(x), table(y)).reshape(40, 16)
        )
        return jnp.kron(table(0.02), table(0.05)) @ jnp.linalg.solve(
            r, q.T @ (w**0.5 * z)
        )

    ours = lambda x, y, z, w: jc.fit(x, y, z, 3, SQUARE, weights=w)(0.02, 0.05)
    both = lambda f: jax.jit(lambda a: jax.jvp(jax.grad(lambda a: f(*a)), (a,), (a,)))
    actual, expected = both(ours), both(dense)
    for spread in 1.0, 0.15:  # By the normal equations, and by QR.
        x, y = spread * rng.uniform(-1, 1, (2, 40))
        args = x, y, rng.normal(size=40), rng.uniform(1, 2, 40)
        for a, b in zip(
            *map(jax.tree.leaves, (actual(args), expected(args))), strict=True
        ):
            close(a, b, 200 * np.linalg.cond(design_matrix(x, y, (3, 3))))


@pytest.mark.parametrize("holes", ["none", "few", "most"])
@pytest.mark.slow
def test_a_table_is_fitted_as_its_points_are(dtype, rng, holes):
    x, y = rng.permutation(np.linspace(-1, 1, 40)), np.linspace(1, -1, 30)
    xs, ys = np.meshgrid(x, y, indexing="ij")
    values = np.exp(xs + 1j * ys) + 0.01 * rng.normal(size=(2, 40, 30))
    active = {"none": xs < 2, "few": xs**2 + ys**2 > 0.1, "most": xs + ys < -0.4}[holes]
    degree = (7, 6) if dtype == np.float64 else (4, 3)
    matrix = design_matrix(xs[active], ys[active], degree)
    c, squares, _, sigma = np.linalg.lstsq(matrix, values[:, active].T)
    weights = None if holes == "none" else active
    table = np.where(active, values, np.nan)
    p, report = jc.fit_grid(
        x, y, table, degree, SQUARE, weights=weights, full_output=True
    )
    close(p.coeffs.reshape(2, -1), c.T, 20 * sigma[0] / sigma[-1])
    close(report.residual, np.sqrt(squares / active.sum()), 100, np.abs(c).max())


@pytest.mark.parametrize("upper_end", [1, 9], ids=["gram", "qr"])
@pytest.mark.slow
def test_more_points_than_one_block(rng, upper_end):
    x, y = rng.uniform(-1, 1, (2, 2**17 + 777))
    z, w = rng.normal(size=len(x)) + x * y, rng.uniform(0, 2, len(x))
    domain = None if upper_end == 1 else ((-1, upper_end),) * 2
    p, report = jc.fit(x, y, z, 3, domain, weights=w, full_output=True)
    a = design_matrix(x, y, (3, 3))
    c, squares, _, _ = np.linalg.lstsq(np.sqrt(w)[:, None] * a, np.sqrt(w) * z)
    close(p(x, y), a @ c, 20 * float(report.condition))
    close(report.residual, np.sqrt(squares[0] / w.sum()), 100)
    assert p.domain == (domain or ((x.min(), x.max()), (y.min(), y.max())))
