import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.polynomial import chebyshev, legendre

import jaxcheb2 as jc
from tests.helpers import (
    SKEW,
    SQUARE,
    close,
    random_series,
    reference,
    scatter,
    series,
    size,
)

# log₁₀ k of acetyl + O₂ → acetylperoxy, and its rates, from the tests of RMG-Py.
KINETICS = [
    [11.67723, 0.729281, -0.11984, 0.00882175],
    [-1.02669, 0.853639, -0.0323485, -0.027367],
    [-0.447011, 0.244144, 0.0559122, -0.0101723],
    [-0.128261, 0.0111596, 0.0281176, 0.00604353],
    [-0.0117034, -0.0235646, 0.00061009, 0.00401309],
    [0.0155433, -0.0136846, -0.00463048, -0.000261353],
]
RATES = [
    [2.29100e6, 2.58452e6, 2.57204e6],
    [1.10198e6, 2.04037e6, 2.57428e6],
    [4.37919e4, 2.36481e5, 8.57727e5],
    [5.20144e3, 4.10123e4, 2.50401e5],
]


def design(x, y, degree):
    return chebyshev.chebvander2d(np.asarray(x, float), np.asarray(y, float), degree)


def bending_rows(degree):
    """L with |L c|² the bending energy, by NumPy's Gauss quadrature."""
    t, w = legendre.leggauss(max(degree) + 1)
    rows = lambda n, k: (
        np.sqrt(w)[:, None]
        * chebyshev.chebval(t, chebyshev.chebder(np.eye(n + 1), k)).T
    )
    terms = [(2, 0, 1), (1, 1, 2**0.5), (0, 2, 1)]
    return np.concatenate(
        [s * np.kron(rows(degree[0], i), rows(degree[1], j)) for i, j, s in terms]
    )


@pytest.mark.slow
def test_weights_multiply_squared_residuals(dtype, rng):
    (x, y), w = scatter(), rng.uniform(0.1, 5, 200)
    z = rng.normal(size=(2, 200)) + 1j * rng.normal(size=(2, 200))
    p, report = jc.fit(x, y, z, (4, 3), SQUARE, weights=w, full_output=True)
    matrix = np.sqrt(w)[:, None] * design(x, y, (4, 3))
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


def test_a_fit_beyond_rounding_warns_and_still_matches_the_data(rng):
    x, y = rng.uniform(0, 1, (2, 3000))
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        p = jc.fit(x, y, np.exp(x * y), 15, SQUARE)
    close(p(x, y), np.exp(x * y), 40)


def test_three_points_with_auto_smoothing_give_their_plane(single):
    close(
        jc.fit([0, 1, 0], [0, 0, 1], [1, 2, 3], 4, smoothing="auto")(0.5, 0.5), 2.5, 20
    )


@given(series())
def test_a_polynomial_is_recovered_on_the_bounding_box(p):
    x, y = scatter(SKEW)
    q = jc.fit(x, y, p(x, y), p.degree)
    assert q.domain == ((0.5, 2), (-1, 3))
    close(q.coeffs, p.restrict(q.domain).coeffs, 20, size(p))


def test_total_degree(rng):
    (x, y), z = scatter(), rng.normal(size=200)
    used = (np.add.outer(range(5), range(4)) <= 3).ravel()
    expected = np.zeros(20)
    expected[used] = np.linalg.lstsq(design(x, y, (4, 3))[:, used], z)[0]
    close(jc.fit(x, y, z, (4, 3), total_degree=3).coeffs.ravel(), expected, 40)


@pytest.mark.parametrize("smoothing", [1e-6, 0.1, 1e4])
def test_smoothing_weighs_roughness_whatever_the_units(rng, smoothing):
    count = 12  # Fewer points than coefficients.
    (x, y), z, rows = scatter(count=count), rng.normal(size=count), bending_rows((5, 4))
    matrix = np.concatenate([design(x, y, (5, 4)), smoothing**0.5 * rows])
    c, _, _, sigma = np.linalg.lstsq(matrix, np.pad(z, (0, len(rows))))
    p = jc.fit(1e6 * x, 1e-6 * y, z, (5, 4), smoothing=smoothing)
    close(p.coeffs.ravel(), c, 20 * sigma[0] / sigma[-1])
    close(p.roughness(), ((rows @ p.coeffs.ravel()) ** 2).sum(), 100)


@pytest.mark.slow
def test_auto_smoothing_minimises_the_cross_validation_score(dtype, rng):
    count = 60 if dtype == np.float64 else 400  # Fewer points than terms, and more.
    x, y = scatter(count=count)
    z = np.sin(2 * x + y) + 0.1 * rng.normal(size=count)
    _, report = jc.fit(x, y, z, 9, smoothing="auto", full_output=True)
    a, rows = design(x, y, (9, 9)), bending_rows((9, 9))

    def score(smoothing):
        hat = a @ np.linalg.solve(a.T @ a + smoothing * rows.T @ rows, a.T)
        return ((z - hat @ z) ** 2).sum() / (count - np.trace(hat)) ** 2

    assert score(float(report.smoothing)) <= 1.005 * min(
        map(score, np.geomspace(1e-7, 1e3, 60))
    )


def test_integer_meshes_with_square_weights():
    x, y = np.meshgrid(range(5), range(5))
    close(jc.fit(x, y, x + y, 0, weights=np.ones((5, 5), int)).coeffs, [[4]], 4)


def test_data_as_users_have_them():
    xs, ys = np.arange(5), np.arange(4)
    f = lambda x, y: x**3 - 2 * x * y**2
    x, y = (a.ravel() for a in np.meshgrid(xs, ys, indexing="ij"))
    expected = jc.fit(x * 1.0, y * 1.0, f(x, y) * 1.0, 2)
    frame = pd.DataFrame({"x": x, "y": y, "z": f(x, y)}, index=np.arange(20)[::-1])
    junk = lambda a, value=99: np.append(a, value)
    hidden = lambda a: np.ma.masked_array(junk(a), np.arange(21) == 20)
    meshes = [
        np.meshgrid(xs, ys, indexing=i, sparse=s)
        for i in ("ij", "xy")
        for s in (False, True)
    ]
    forms = [
        (x.tolist(), y.tolist(), f(x, y).tolist()),
        (frame.x, frame.y, frame.z),
        (frame.x.astype("Int64"), frame.y.astype("Float64"), frame.z.astype(object)),
        (junk(x), junk(y), hidden(f(x, y))),
        (hidden(x), junk(y), junk(f(x, y))),
        (jnp.array(x), jnp.array(y), jnp.array(f(x, y))),
        *[(a, b, f(a, b)) for a, b in meshes],
    ]
    fits = [jc.fit(*form, 2) for form in forms]
    fits.append(
        jc.fit(
            junk(x, np.nan),
            junk(y),
            junk(f(x, y), np.nan),
            2,
            weights=junk(np.ones(20), 0),
        )
    )
    for p in fits:
        assert p.domain == expected.domain
        close(p.coeffs, expected.coeffs, 20)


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
            close(a, b, 200 * np.linalg.cond(design(x, y, (3, 3))))


@pytest.mark.slow
def test_untraced_points_give_a_static_domain_under_jit():
    x, y = scatter(SKEW)
    p = jax.jit(jax.vmap(lambda a: jc.fit(x, y, a * x * y, 1)))(jnp.arange(3.0))
    close(p(1, 2), [0, 2, 4], 20)


T = np.linspace(0, 1, 50)
U = np.cos(37 * T) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit(T, 0.3 * T + 1, T, 2), "one line"),
        (lambda: jc.fit(T, 0.3 * T + 1, T, 2, smoothing=1), "one line"),
        (lambda: jc.fit(T, 0 * T, T, 2), "one line"),
        (lambda: jc.fit(T, 0 * T, T, 2, SQUARE), "one line"),
        (lambda: jc.fit(np.cos(6 * T), np.sin(6 * T), T, 2), "curve"),
        (lambda: jc.fit(T.round(), U, T, 2), "distinct"),
        (
            lambda: jc.fit(
                np.tile([0, 0.3, 1], 40_000), np.tile(U, 2400), np.ones(120_000), (3, 2)
            ),
            "distinct",
        ),
        (lambda: jc.fit(T / 9, T / 7, T, 2, SQUARE), "one line"),
        (lambda: jc.fit(T, U, T, 7), r"fewer points .*\(50\) than the 64"),
        (lambda: jc.fit(T, U, np.where(T > 0.95, np.nan, T), 2), "3 of the values NaN"),
        (
            lambda: jc.fit(np.where(T > 0.95, np.inf, T), U, T, 2),
            "3 of the points with x or y",
        ),
        (lambda: jc.fit(T, U, T, 2, ((0, 0.95), (0, 1))), "3 of the points outside"),
        (lambda: jc.fit(T, U, T, 2, weights=T - 0.01), "1 of the weights negative"),
        (lambda: jc.fit(T, U, T, 2, weights=T[1:]), "weights has shape"),
        (lambda: jc.fit(T, U, np.ones((50, 2)), 2), "transposed"),
        (lambda: jc.fit(T, U[1:], T, 2), "fit_grid"),
        (lambda: jc.fit([], [], [], 2), "no points"),
        (lambda: jc.fit(T, U, T, 1000, smoothing=1), "limit is 4,096"),
        (lambda: jc.fit(T, U, T, 2, smoothing=-1), "smoothing"),
        (lambda: jc.fit(T, U, T, 2, smoothing="gcv"), "auto"),
        (lambda: jc.fit_grid(T, T[:9], np.ones((9, 50)), 2), "transposed"),
        (lambda: jc.fit_grid(T, T[:2], np.ones((50, 2)), 2), "fewer points"),
        (lambda: jc.fit_grid(T.round(), T, np.ones((50, 50)), 2), "distinct"),
        (lambda: jc.lagrange([0, 1, 1], [0, 1], np.ones((3, 2))), "repeated"),
    ],
)
def test_bad_data(dtype, call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_bad_data_under_jit():
    fit = eqx.filter_jit(lambda *data: jc.fit(*data[:3], 2, SQUARE, weights=data[3]))
    for data, message in [
        ((T, U, T + np.nan, 1 + T), "NaN"),
        ((T + 1, U, T, 1 + T), "outside"),
        ((T, U, T, T - 0.5), "negative"),
        ((T, T, T, 1 + T), "one line"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            fit(*data)


@pytest.mark.parametrize("holes", ["none", "few", "most"])
@pytest.mark.slow
def test_a_table_is_fitted_as_its_points_are(dtype, rng, holes):
    x, y = rng.permutation(np.linspace(-1, 1, 40)), np.linspace(1, -1, 30)
    xs, ys = np.meshgrid(x, y, indexing="ij")
    values = np.exp(xs + 1j * ys) + 0.01 * rng.normal(size=(2, 40, 30))
    live = {"none": xs < 2, "few": xs**2 + ys**2 > 0.1, "most": xs + ys < -0.4}[holes]
    degree = (7, 6) if dtype == np.float64 else (4, 3)
    matrix = design(xs[live], ys[live], degree)
    c, squares, _, sigma = np.linalg.lstsq(matrix, values[:, live].T)
    weights = None if holes == "none" else live
    table = np.where(live, values, np.nan)
    p, report = jc.fit_grid(
        x, y, table, degree, SQUARE, weights=weights, full_output=True
    )
    close(p.coeffs.reshape(2, -1), c.T, 20 * sigma[0] / sigma[-1])
    close(report.residual, np.sqrt(squares / live.sum()), 100, np.abs(c).max())


def test_a_smoothed_table(rng):
    x, y, values = T[:9], T[:7], rng.normal(size=(9, 7)) + 9 * np.sin(40 * T[:7])
    p = jc.fit_grid(x, y, values, 9, smoothing="auto")
    q = jc.fit(*np.meshgrid(x, y, indexing="ij"), values, 9, smoothing="auto")
    close(p.coeffs, q.coeffs, 1000)


def test_kinetics_table():
    p = jc.Cheb2(KINETICS, ((1 / 300, 1 / 2000), (-2, 2)))
    rates = 10 ** p.grid(1 / np.array([300, 500, 1000, 1500]), [-1, 0, 1]) / 1e6
    np.testing.assert_allclose(rates, RATES, 5e-6)
    x, y = 1 / np.linspace(300, 2000, 20), np.linspace(-2, 2, 9)
    close(jc.fit_grid(x, y, p.grid(x, y), p.degree, p.domain).coeffs, KINETICS, 40)


def test_lagrange_on_any_grid(dtype):
    p = random_series(0, (4, 2), shape=(2,))
    x, y = np.array([1, 2, 0.5, 0.75, 1.5]), np.array([3, 0, -1])
    q, points = jc.lagrange(x, y, p.grid(x, y)), scatter(SKEW)
    close(q(*points), reference(p, *points), 20, size(p))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_lagrange_warns_of_40_equispaced_points(wrap):
    build = wrap(lambda x: jc.lagrange(x, [0, 1], np.ones((40, 2))))
    close(build(jc.nodes(39)[0])(0.3, 0.3), 1, 20)
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        jax.block_until_ready(build(np.linspace(0, 1, 40)))


@pytest.mark.parametrize("reach", [1, 9], ids=["gram", "qr"])
@pytest.mark.slow
def test_more_points_than_one_block(rng, reach):
    x, y = rng.uniform(-1, 1, (2, 2**17 + 777))
    z, w = rng.normal(size=len(x)) + x * y, rng.uniform(0, 2, len(x))
    domain = None if reach == 1 else ((-1, reach),) * 2
    p, report = jc.fit(x, y, z, 3, domain, weights=w, full_output=True)
    a = design(x, y, (3, 3))
    c, squares, _, _ = np.linalg.lstsq(np.sqrt(w)[:, None] * a, np.sqrt(w) * z)
    close(p(x, y), a @ c, 20 * float(report.condition))
    close(report.residual, np.sqrt(squares[0] / w.sum()), 100)
    assert p.domain == (domain or ((x.min(), x.max()), (y.min(), y.max())))
