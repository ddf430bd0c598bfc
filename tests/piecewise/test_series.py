import copy
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import jaxcheb2 as jc
from tests.helpers import SKEW, UNIT, close, compilations, scatter
from tests.piecewise.gallery import cone, errors, kink, points

# No straight cut goes right through these.
PINWHEEL = np.array(
    [
        [(0.5, 1.5), (3, 2.1)],
        [(1.5, 2), (3, 0.3)],
        [(0.9, 2), (0.3, -1)],
        [(0.5, 0.9), (2.1, -1)],
        [(0.9, 1.5), (2.1, 0.3)],
    ]
)


def random(seed=0, shape=(), degree=(4, 5), boxes=PINWHEEL, **options):
    size = (*shape, len(boxes), degree[0] + 1, degree[1] + 1)
    return jc.Piecewise(np.random.default_rng(seed).normal(size=size), boxes, **options)


def owner(boxes, x, y):
    """By comparing with every box. Only the domain's own upper edges are closed."""
    low, high = np.sort(boxes).astype(x.dtype).T[..., None]
    top = high.max(1, keepdims=True)
    z = np.stack([x, y])[:, None]
    holds = ((low <= z) & ((z < high) | ((high == top) & (low < high)))).all(0)
    assert (holds.sum(0) == 1).all()
    return holds.argmax(0)


def reference(s, x, y, orders=(0, 0)):
    """By NumPy."""
    patch = owner(s.boxes, x, y)
    (x0, x1), (y0, y1) = np.moveaxis(s.boxes[patch], 0, 2)
    coeffs = np.moveaxis(np.asarray(s.coeffs)[..., patch, :, :], (-2, -1), (0, 1))
    for axis, order in enumerate(orders):
        coeffs = chebyshev.chebder(coeffs, order, axis=axis)
    u, v = 2 * (x - x0) / (x1 - x0) - 1, 2 * (y - y0) / (y1 - y0) - 1
    values = chebyshev.chebval(v, chebyshev.chebval(u, coeffs, False), False)
    return values * (2 / (x1 - x0)) ** orders[0] * (2 / (y1 - y0)) ** orders[1]


def halved(seed, count, depth):
    """Boxes from random cuts, the first of them into one corner."""
    rng, boxes = np.random.default_rng(seed), [np.array([[0.0, 3], [-1, 0]])]
    for k in range(count):
        box = boxes.pop(0 if k < depth else rng.integers(len(boxes)))
        axis, other = k % 2 if k < depth else rng.integers(2), box.copy()
        box[axis, 1] = other[axis, 0] = box[axis] @ ((0.5, 0.5), (0.3, 0.7))[k % 3 == 0]
        boxes = [box, *boxes, other] if axis == 0 else [other, *boxes, box]
    return np.array(boxes)


@given(st.integers(0, 2**32), st.integers(0, 400), st.integers(0, 120))
def test_every_point_finds_its_patch(dtype, seed, count, depth):
    boxes = halved(seed, count, depth)
    s = jc.Piecewise(np.arange(len(boxes))[:, None, None], boxes)
    x, y = points(s, 1000)
    np.testing.assert_array_equal(s(x, y), owner(boxes, x, y))


@pytest.mark.parametrize(
    ("count", "degree"), [(50, (4, 5)), (3000, (4, 5)), (3000, (30, 21))]
)
@pytest.mark.slow
def test_values_and_gradients_by_each_kernel(dtype, count, degree):
    s = random(shape=(2,), degree=degree)
    x, y = points(s, count)

    @jax.jit
    def run(s, x, y):
        values, pull = jax.vjp(lambda s, x, y: s(x, y), s, x, y)
        return values, pull(values)

    values, (back, dx, dy) = run(s, x, y)
    slack = 4 * max(degree) ** 2  # The boxes are rounded, and the series are steep.
    close(values, reference(s, x, y), slack)
    close(dx, (values * reference(s, x, y, (1, 0))).sum(0), slack)
    close(dy, (values * reference(s, x, y, (0, 1))).sum(0), slack)
    t = random(1, (2,), degree)
    terms = np.asarray(values) * reference(t, x, y)
    close((back.coeffs * t.coeffs).sum(), terms.sum(), slack, abs(terms).sum())


@pytest.mark.slow
def test_forms_of_points():
    s = random(shape=(2,)) * (1 + 2j)
    x, y = scatter(SKEW, 12)
    table = reference(s, x.repeat(5), np.tile(y[:5], 12)).reshape(2, 12, 5)
    close(s.grid(x, y[:5]), table, 50)
    close(s(float(x[7]), float(y[3])), table[:, 7, 3], 50, abs(table).max())
    close(s(list(x), y[4]), table[..., 4], 50)
    assert s(x[:0], 1).shape == (2, 0)
    with pytest.raises(ValueError, match="grid"):
        s(x, y[:5])


@pytest.mark.slow
def test_outside_the_domain():
    s, x = random(), np.array([0.5, 0.4, np.inf, np.nan])
    edge, beyond = (
        s(0.5, 0.0),
        jc.Cheb2(s.coeffs[3], s.boxes[3])(0.4, 0.0, outside="extrapolate"),
    )
    for outside, expected in {
        "nan": [edge, np.nan, np.nan, np.nan],
        "clip": [edge, edge, s(2.0, 0.0), np.nan],
        "extrapolate": [edge, beyond, np.nan, np.nan],
    }.items():
        np.testing.assert_allclose(s(x, 0.0, outside=outside), expected, 100 * 2**-52)
    with pytest.raises(ValueError, match="3 of the points"):
        random(outside="raise")(x, 0.0)
    for outside in "nan", "clip":
        total = lambda s, x, outside=outside: jnp.nansum(s(x, 0.0, outside=outside))
        back, slopes = jax.jit(jax.grad(total, (0, 1)))(s, x)
        close(slopes, [s.diff(x=1)(0.5, 0.0), 0, 0, 0], 100)
        assert np.isfinite(back.coeffs).all()


def test_an_end_missed_by_rounding_on_a_tiny_patch():
    s = jc.piecewise(lambda x, y: np.sqrt(x) + y, UNIT)
    close(s(0.3 - 0.1 - 0.2, 0.5), 0.5, 96, 2)


def test_derivatives(dtype):
    s = random()
    x, y = points(s, 50)
    xx, xy, yy = (reference(s, x, y, orders) for orders in ((2, 0), (1, 1), (0, 2)))
    close(s.gradient()(x, y), [reference(s, x, y, k) for k in ((1, 0), (0, 1))], 100)
    close(s.hessian()(x, y), [[xx, xy], [xy, yy]], 100)
    close(s.laplacian()(x, y), xx + yy, 100)
    assert not s.diff(y=10**9).coeffs.any()


@pytest.mark.slow
def test_integrals_and_norms(dtype):
    s, t = random(shape=(2,)), random(1)
    parts = lambda s: [
        jc.Cheb2(s.coeffs[..., k, :, :], box) for k, box in enumerate(s.boxes)
    ]
    whole = sum(p.integral() for p in parts(s))
    close(s.integral(), whole, 20)
    close(s.integral(SKEW), whole, 40)
    close(s.mean(), whole / -6, 20)
    close(s.norm(), np.sqrt(sum(p.norm() ** 2 for p in parts(s))), 20)
    close((s * 1e30).norm(), s.norm() * 1e30, 20)
    close(s.inner(t), sum(map(jc.Cheb2.inner, parts(s), parts(t))), 40)
    with pytest.raises(ValueError, match="outside the domain"):
        s.integral(((0, 1), (0, 1)))


@pytest.mark.slow
def test_the_integral_over_a_part():
    s = jc.piecewise(kink, breaks=([0.3], [0.0]))
    area = lambda a, b: s.integral(((-0.5, a), (b, -1)))
    exact = lambda a, b: (
        (0.32 + (a - 0.3) * abs(a - 0.3) / 2) * (np.sin(-1) - np.sin(b))
    )
    both = jax.jit(jax.value_and_grad(area, (0, 1)))
    for a, b in (0.7, 0.5), (0.1, 0.0), (1.0, 1.0), (-0.9, -1.0):
        value, (_, slope) = both(a, b)
        close(value, exact(a, b), 16, 1)
        close(slope, -np.cos(b) * (0.32 + (a - 0.3) * abs(a - 0.3) / 2), 16, 1)


@pytest.mark.slow
def test_extrema():
    s = random(shape=(2,), degree=(5, 5))
    parts = [jc.Cheb2(s.coeffs[:, k], box) for k, box in enumerate(s.boxes)]
    for method, best in ("minimum", np.argmin), ("maximum", np.argmax):
        each = np.array([getattr(p, method)() for p in parts])
        close(
            np.array(getattr(s, method)()), each[best(each[:, 0], 0), :, [0, 1]].T, 200
        )
    assert np.isnan((s * np.nan).minimum().value).all()
    with pytest.raises(TypeError, match="real"):
        (s * 1j).minimum()


@pytest.mark.slow
def test_a_minimum_far_below_the_maximum():
    f = lambda x, y: np.exp(80 * ((x - 0.3) ** 2 + (y - 0.6) ** 2)) * 1e-20
    value, *place = jc.piecewise(f, UNIT, rtol=1e-10, relative=True).minimum()
    assert (
        abs(value / 1e-20 - 1) < 3e-10
        and abs(np.array(place) - [0.3, 0.6]).max() < 1e-6
    )


@pytest.mark.slow
def test_a_minimum_along_a_kink():
    found = jc.piecewise(lambda x, y: abs(x - y - 0.1), rtol=1e-3).minimum()
    assert abs(found.value) < 6e-3 and abs(found.x - found.y - 0.1) < 1e-2


@pytest.mark.slow
def test_arithmetic(dtype):
    s, t = random(shape=(2,)), random(1, outside="raise")
    x, y = points(s, 50)
    a, b, weights = reference(s, x, y), reference(t, x, y), np.array([2.0, 3.0])
    close((1 - s * t + t**2 / 4 - (-s))(x, y), 1 - a * b + b**2 / 4 + a, 200)
    close((weights * s + 1j).conj().imag(x, y), -np.ones_like(a), 4)
    close((weights * t)[::-1].real(x, y), weights[::-1, None] * b, 100)
    assert (s + t).outside == "raise" and (s * 2).coeffs.dtype == dtype
    assert [part.shape for part in s] == [(), ()] and s[:, None].shape == (2, 1)


@pytest.mark.slow
def test_quotients():
    s = jc.piecewise(lambda x, y: 9 + kink(x, y), rtol=1e-8)
    x, y = points(s, 50)
    close(
        (s[None] / (s + 1) + s**-1)(x, y),
        [1 - 1 / (10 + kink(x, y)) + 1 / (9 + kink(x, y))],
        1e8,
    )
    with pytest.raises(jc.ConvergenceError, match=r"jc\.piecewise"):
        1 / (s - 9.5)


@pytest.mark.slow
def test_a_quotient_does_not_inherit_atol(dtype):
    f = lambda x, y: 1e6 * (x + 1.01)
    s, eps = jc.piecewise(f, atol=1e-3), np.finfo(dtype).eps
    rtol = max(eps ** (2 / 3), 1024 * eps)  # The limit of the default tolerance.
    for q, exact in [
        (1 / s, lambda x, y: 1 / f(x, y)),
        ((1e-12 * s) ** -1, lambda x, y: 1e12 / f(x, y)),
    ]:
        error, size = errors(q, exact)
        assert error.max() <= 3 * rtol * size.max()
    for divisor in s - 1e6, s - 1e4, (s / 1e6 - 1) ** 2:
        with pytest.raises(jc.ConvergenceError, match="divisor is zero near"):
            1 / divisor


@pytest.mark.slow
def test_a_quotient_stays_on_the_same_patches_if_it_can():
    f = lambda x, y: 3 + np.sin(3 * x * y)
    s = jc.piecewise(f, atol=1e-5)
    for t in s + 1 / s, jax.jit(lambda s: s + 1 / s)(s):
        assert errors(t, lambda x, y: f(x, y) + 1 / f(x, y))[0].max() <= 3e-5


@pytest.mark.slow
def test_an_unresolved_quotient_in_a_trace_names_a_remedy_that_works(single):
    f = lambda x, y: 1 + 25 * x**2 + y
    s = jc.piecewise(f, ((0, 1), (0, 1)))
    with pytest.raises(Exception, match=r"quotient .* not resolved.*s\.resample"):
        jax.block_until_ready(jax.jit(lambda s: 1 / s)(s))
    q = jax.jit(lambda s: s.resample(lambda x, y: 1 / s(x, y), rtol=1e-2, atol=0))(s)
    assert errors(q, lambda x, y: 1 / f(x, y))[0].max() <= 3e-2


@pytest.mark.slow
def test_a_quotient_on_new_patches_keeps_jumps_and_a_pointwise_tolerance():
    f = lambda x, y: x - 0.499 + (y >= 0.3)
    s = jc.piecewise(
        lambda x, y: 1 + f(x, y), SKEW, rtol=1e-9, atol=1e-9, relative=True
    )
    q = 1 / (s - 1)
    error, size = errors(q, lambda x, y: 1 / f(x, y), (0.5, 0.3), (0.5, 0.2999))
    assert len(q.boxes) > len(s.boxes) and q.domain == SKEW
    assert (error <= 3e-9 * size).all()


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda s: s + jc.piecewise(cone, SKEW, rtol=0.01), ValueError, "resample"),
        (lambda s: s * jc.Cheb2([[1]], SKEW), TypeError, "resample"),
        (lambda s: jc.Cheb2([[1]], SKEW) - s, TypeError, "resample"),
        (lambda s: jc.Cheb2([[1]], SKEW) / s, TypeError, "resample"),
        (lambda s: s**0.5, TypeError, "jc.piecewise"),
        (lambda s: s / 0, ValueError, "zero"),
        (lambda s: s[None, None] * np.ones(3) + np.ones(2), ValueError, "broadcast"),
        (lambda s: s[0], IndexError, "scalar"),
        (list, TypeError, "scalar"),
        (lambda s: s.restrict(UNIT), AttributeError, "jc.piecewise"),
        (lambda s: s.along(x=1), AttributeError, "Evaluate"),
        (lambda s: jc.compose(jnp.exp, s), TypeError, "jc.piecewise"),
        (lambda s: jc.common_zeros(s, s), TypeError, "patch k"),
        (lambda s: jc.stack([s, s]), TypeError, "resample"),
        (lambda s: jc.Piecewise(s.coeffs[1:], s.boxes), ValueError, "each box"),
        (lambda s: jc.Piecewise(s.coeffs[:4], s.boxes[:4]), ValueError, "gap"),
        (lambda s: jc.Piecewise(s.coeffs, s.boxes[[0, 1, 2, 3, 3]]), ValueError, "gap"),
        (lambda s: jc.Piecewise(s.coeffs, s.boxes * np.nan), ValueError, "gap"),
        (lambda s: jc.Piecewise(s.coeffs, s.boxes[:, 0]), ValueError, "shape"),
    ],
)
def test_what_it_does_not_offer_says_what_to_do(use, error, message):
    with pytest.raises(error, match=message):
        use(random())


def test_each_method_of_cheb2_is_there_or_has_advice():
    for name in set(dir(jc.Cheb2)) - set(dir(jc.Piecewise)) - {"zeros"}:
        if not name.startswith("_"):
            with pytest.raises(AttributeError, match="patch k"):
                getattr(random(), name)


def test_it_is_an_immutable_value():
    s = random()
    assert jax.tree.leaves(s) == [s.coeffs] and not s.boxes.flags.writeable
    for twin in random(), pickle.loads(pickle.dumps(s)), copy.deepcopy(s):
        assert twin == s and hash(twin) == hash(s)
    assert s != random(1) and s != random(boxes=PINWHEEL + 1)
    assert repr(s).startswith("Piecewise(patches=5, degree=(4, 5), domain=((0.5, 2.0),")


@pytest.mark.slow
def test_it_trains_with_no_filter():
    start, target = random(0, degree=(1, 1)), random(1, degree=(1, 1))
    x, y = points(start, 200)
    loss = lambda s: ((s(x, y) - target(x, y)) ** 2).mean()
    optimizer = optax.adam(0.1)

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (eqx.apply_updates(carry[0], updates), state), None

    (s, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=600)
    close(s.coeffs, target.coeffs, 1e-8 / 2**-52)


@pytest.mark.slow
def test_new_patches_compile_nothing():
    def use(f):
        s = jc.piecewise(f, rtol=1e-4)
        return s(0.1, 0.2), s.grid([0.1, 0.2], [0.3]), (2 * s + s).diff(y=1).integral()

    use(cone)
    with compilations() as names:
        use(lambda x, y: cone(y, 2 * x))
    assert not names


@pytest.mark.slow
def test_transformations_without_jit_of_a_series_that_is_not_traced():
    s = random(shape=(2,))
    slope = jax.grad(lambda a: (a * s / 2 + a)[1].integral())(3.0)
    close(slope, s[1].integral() / 2 - 6, 20)
    close(jax.vmap(lambda k: s[k].mean())(np.array([1, 0])), s.mean()[::-1], 20)
    close(jax.jacfwd(s)(1.0, 0.0), s.diff(x=1)(1.0, 0.0), 100)
    strip = lambda b: s.integral(((0.5, b), (3, 2.5)))
    close(
        jax.jacrev(strip)(1.0),
        jc.Cheb2(s.coeffs[:, 0], s.boxes[0]).along(x=1).integral((3, 2.5)),
        100,
    )


def test_a_call_keeps_no_series_alive():
    s = random()
    s(1.0, 1.0)
    coeffs = weakref.ref(s.coeffs)
    del s
    gc.collect()
    assert coeffs() is None


@pytest.mark.jax_version
@pytest.mark.slow
def test_second_derivatives_and_stacks_under_vmap():
    s = random(shape=(3,))
    x, y = points(s, 3)
    second = jax.jit(jax.vmap(jax.hessian(lambda s, x, y: s(x, y), 1)))(s, x, y)
    close(second, np.diagonal(reference(s, x, y, (2, 0))), 100)
    slope = lambda s, x, y: jax.grad(lambda s: s(x, y))(s).coeffs
    mixed = jax.jit(jax.vmap(jax.jacfwd(slope, 1)))(s, x, y)
    close(
        (mixed * s.coeffs).sum((1, 2, 3)), np.diagonal(reference(s, x, y, (1, 0))), 100
    )
    close(jax.jit(s)(x, y), reference(s, x, y), 100)


@pytest.mark.slow
def test_a_smooth_minimum_on_a_cut_has_a_derivative():
    bowl = lambda a: lambda x, y: (x - a) ** 2 + abs(y - 0.3)
    s = jc.piecewise(bowl(0), breaks=([0.0], [0.3]))
    close(jax.jit(jax.grad(lambda a: s.resample(bowl(a)).minimum().x))(0.0), 1, 15**4)
