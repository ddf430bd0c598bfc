import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize, special

import jaxcheb2 as jc
from tests.helpers import SKEW, SQUARE, UNIT, close
from tests.piecewise.gallery import OPTION, call, checked, cone, errors, kink, network


@pytest.mark.parametrize("breaks", [None, ([0.3], [])])
def test_a_kink_along_an_axis(dtype, breaks):
    s = checked(kink, SQUARE, (0.3, 0.1), breaks=breaks)
    assert s.coeffs.dtype == dtype and len(s.boxes) <= 4
    close(s.integral(), 1.8344067468812144, 8)
    close(s.diff(x=1)(np.array([0.29999, 0.30001]), 0.0), [-1, 1], 2000)


@pytest.mark.parametrize("breaks", [None, ([0.3], [])])
def test_a_jump_along_an_axis(dtype, breaks):
    s = jc.piecewise(lambda x, y: np.sign(x - dtype.type(0.3)) + y, breaks=breaks)
    sides = np.nextafter(dtype.type(0.3), np.array([0, 1], dtype))
    close(s(sides, 0.5), [-0.5, 1.5], 8)
    close(s.integral(), -1.2, 8)
    assert len(s.boxes) <= 4


@pytest.mark.parametrize("step", [np.floor, np.ceil])
def test_on_a_jump_the_series_takes_the_upper_side(dtype, step):
    s = jc.piecewise(lambda x, y: step(x) + 0 * y, ((0, 10), (0, 1)))
    close(s(np.arange(1.0, 10), 0.5), step(np.arange(1.5, 10)), 4)


@pytest.mark.slow
def test_a_jump_is_placed_at_the_number_that_was_typed(dtype, rng):
    for _ in range(6):
        digits, power = rng.integers(1, 1000), rng.integers(-8, 5)
        place = dtype.type(f"{rng.choice([-1, 1]) * digits}e{power}")
        domain = place + abs(place) * rng.uniform(0.2, 2, 2) * [-1, 1], (0, 1)
        for step in np.greater, np.greater_equal:
            f = lambda x, y, step=step, place=place: step(x, place) + y
            s = jc.piecewise(f, domain)
            below = np.nextafter(place, dtype.type(-np.inf))
            close(s(np.array([below, place]), 0.5), [0.5, 1.5], 8)


def test_jumps_at_zero_and_on_an_edge(dtype):
    s = jc.piecewise(lambda x, y: np.sign(x) + 4 * (y > 0), ((-1, 2), (0, 1)))
    close(s(np.array([-1e-30, 1e-30]), 1e-30), [3, 5], 4)
    assert len(s.boxes) == 2


@pytest.mark.slow
def test_crossing_kinks_and_jumps_do_not_multiply(rng):
    knots = np.sort(np.r_[-1, 1, rng.uniform(-1, 1, 5)])
    table = interpolate.RegularGridInterpolator((knots, knots), rng.normal(size=(7, 7)))
    assert len(checked(lambda x, y: table((x, y)), rtol=1e-12).boxes) < 200
    stairs = jc.piecewise(lambda x, y: np.floor(5 * x) + np.floor(3 * y), UNIT)
    close(stairs.integral(), 3, 16)
    assert len(stairs.boxes) < 40


def test_a_singular_edge():
    s = checked(lambda x, y: np.sqrt(x) * np.cos(y), UNIT, rtol=1e-12)
    assert len(s.boxes) < 100
    close(s.integral(), 0.5609806565385976, 1e-12 / 2**-52)


@pytest.mark.parametrize("place", [0.3, 1.0])
def test_a_cusp_is_matched_at_every_float(dtype, place):
    place, steps = dtype.type(place), np.arange(300) * np.finfo(dtype).eps / 4
    near = [(z, 0.5) for z in place - steps]
    checked(lambda x, y: np.sqrt(abs(x - place)) * np.cos(y), UNIT, *near)


@pytest.mark.parametrize("tip", [(0.0, 0.0), (0.3, -0.2)])
@pytest.mark.slow
def test_a_cone(dtype, tip):
    s = checked(lambda x, y: np.hypot(x - tip[0], y - tip[1]), SQUARE, tip)
    close(np.array(s.minimum()), [0, *tip], 200, 1)
    if tip == (0, 0):
        close(s.integral(), 3.0607828658568508, 16)


@given(
    st.tuples(*[st.floats(-1, 1)] * 2),
    st.sampled_from([0.5, 1.0, 1.5]),
    st.sampled_from([1e-3, 1e-4, 1e-6]),
)
@pytest.mark.slow
def test_a_sharp_point_anywhere(tip, power, rtol):
    f = lambda x, y: np.hypot(x - tip[0], y - tip[1]) ** power
    error, size = errors(jc.piecewise(f, rtol=rtol), f, tip)
    assert error.max() <= 3 * rtol * size.max()


@pytest.mark.slow
def test_oblique_kinks(dtype):
    on_it = [(y + 0.1, y) for y in np.linspace(-1, 0.9, 2000)]
    checked(lambda x, y: abs(x - y - 0.1), SQUARE, *on_it, rtol=1e-4)
    checked(network, rtol=1e-3)


@given(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9), st.floats(0.03, 0.2))
@pytest.mark.slow
def test_a_feature_that_only_probes_see(a, b, radius):
    f = lambda x, y: np.maximum(radius - abs(x - a) - abs(y - b), 0) + x
    error, size = errors(jc.piecewise(f, rtol=3e-3), f, (a, b))
    assert error.max() <= 9e-3 * size.max()


@pytest.mark.parametrize("centre", [(0.003, -0.2), (0.52, 0.497)])
def test_a_narrow_peak_that_spills_over_a_cut(centre):
    f = lambda x, y: 1 + np.exp(-3e4 * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))
    near = centre + np.random.default_rng(0).normal(0, 0.015, (3000, 2))
    checked(f, SQUARE, centre, *near, rtol=1e-9)


def test_nan_on_an_edge_a_line_or_a_point(dtype):
    s = checked(lambda x, y: x * np.log(x) + y, UNIT)
    close(s.integral(), 0.25, 32)
    close(s(0.0, 0.5), 0.5, 96, 1)
    for domain in SQUARE, UNIT, ((0, 30), (-1, 1)):
        s = jc.piecewise(lambda x, y: np.sin(x * y) / (x * y), domain)
        close(s(np.array([0, 0, 0.7]), np.array([0, 0.4, 0])), np.ones(3), 96)
    close(checked(lambda x, y: np.sin(5 * (x - y)) / (x - y))(0.5, 0.5), 5, 96)
    close(checked(lambda x, y: cone(x, y) * np.log(cone(x, y)))(0.3, -0.2), 0, 96, 1)
    jump = jc.piecewise(lambda x, y: (x - 0.375) / abs(x - 0.375))
    close(jump.integral(), -1.5, 16)


def test_a_jump_that_meets_a_nan(dtype):
    for nan in (lambda x, y: np.sin(y) / y), lambda x, y: cone(x, y) / cone(x, y):
        f = lambda x, y, nan=nan: np.sign(x - dtype.type(0.3)) + nan(x, y)
        s = jc.piecewise(f, ((-1, 1), (-0.2, 1)), breaks=([], [0]))
        close(s(np.array([0.2999, 0.3001]), 0.0), [0, 2], 96)
        assert len(s.boxes) < 20


def test_python_errors_count_as_nan():
    s = jc.piecewise(
        lambda x, y: [x * math.log(x), math.sin(y) / float(y)], UNIT, rtol=1e-8
    )
    close(s(0.0, 0.0), [0, 1], 3e-8 / 2**-52)


def test_a_formula_that_cancels_near_its_nan():
    s = jc.piecewise(lambda x, y: (1 - np.cos(x)) / x**2 + y, UNIT, rtol=1e-9)
    close(s(0.0, 0.0), 0.5, 3e-9 / 2**-52, 1.5)


@pytest.mark.parametrize(
    "hidden", [lambda x: abs(x - 1e-3), lambda x: np.exp(-1e6 * x), lambda x: x**0.2]
)
def test_nothing_hides_beside_a_nan_edge(hidden):
    near = [(x, 0.5) for x in np.geomspace(1e-40, 0.01, 200)]
    checked(lambda x, y: np.sin(x) / x + hidden(x), UNIT, *near, rtol=1e-6)


@pytest.mark.parametrize("nan_edge", [False, True])
def test_an_early_pulse_on_a_wide_range(dtype, nan_edge):
    f = lambda t, k: t * np.exp(-k * t) * (t / t if nan_edge else 1)
    early = [(t, 1.5) for t in np.geomspace(1e-3, 30, 50)]
    s = checked(f, ((0, 1e6), (1, 2)), *early)
    close(s(1.0, 1.0), 1 / np.e, 32)
    assert len(s.boxes) < 60


@pytest.mark.slow
@pytest.mark.parametrize(("length", "frequency"), [(1e3, 50), (1e4, 20), (1e4, 100)])
def test_a_damped_oscillation_is_not_taken_for_rounding(dtype, length, frequency):
    f = lambda t, a: 1 + a * np.exp(-t) * np.sin(frequency * t)
    early = [(t, 2.0) for t in np.geomspace(1e-3, 10, 100)]
    checked(f, ((0, length), (1, 2)), *early, rtol=1e-3)


def test_a_black_box_is_scanned_towards_its_edges_at_little_cost(dtype):
    f = jc.blackbox(lambda k, t: -t * math.exp(k * t))
    s, report = jc.piecewise(f, ((1, 2), (-2e4, 0)), rtol=1e-3, full_output=True)
    assert abs(s(1.0, -1.0) * np.e - 1) <= 3e-3 and report.samples < 6000
    f = jc.blackbox(lambda x, y: math.exp(x * y))
    _, report = jc.piecewise(f, UNIT, rtol=1e-4, full_output=True)
    assert report.samples <= 1.15 * (14**2 + 1.6 * 8**2)


def test_a_pulse_in_a_corner():
    f = lambda x, y: 1 + x * y * np.exp(-x - y)
    checked(f, ((0, 1e6), (0, 1e5)), (1, 1), (0.3, 4), rtol=1e-4)


def test_a_formula_that_is_only_rounding_near_an_edge_is_not_followed(dtype):
    def f(x, y):
        x = np.asarray(x, dtype)  # For small x the formula gives 0, and not 1/2.
        return np.where(x == 0, 0.5, (1 - np.cos(x)) / x**2) + y

    s = jc.piecewise(f, UNIT, rtol=1e-3)
    error, size = errors(s, lambda x, y: np.sinc(x / 2 / np.pi) ** 2 / 2 + y)
    assert len(s.boxes) == 1 and error.max() <= 3e-3 * size.max()


@pytest.mark.parametrize("kind", ["NaN edge", "mended edge", "diagonal"])
def test_the_default_tolerance_allows_for_cancellation(dtype, kind):
    def f(x, y):
        x, y = np.asarray(x, dtype), np.asarray(y, dtype)
        if kind == "diagonal":
            return (x - y) / np.log(x / y)
        at_zero = np.nan if kind == "NaN edge" else 1
        return np.where(x == 0, at_zero, (np.exp(x) - 1) / x) * np.cos(y)

    exact, domain = lambda x, y: special.exprel(x) * np.cos(y), UNIT
    if kind == "diagonal":
        exact = lambda x, y: y * special.exprel(np.log1p((x - y) / y))
        domain = (1, 2), (1, 2)
    s, report = jc.piecewise(f, domain, full_output=True)
    error, size = errors(s, exact, (domain[0][0], domain[1][0]))
    assert report.converged and report.patches <= 4
    # The nearest nodes are a thousandth of a side from where the formula is 0/0.
    assert error.max() <= min(
        1000 * np.finfo(dtype).eps * size.max(), 10 * report.error
    )


@pytest.mark.slow
def test_an_edge_with_a_noisier_formula_of_its_own(dtype):
    f = lambda a, x: special.betainc(np.asarray(a), 0.5, x)
    s = jc.piecewise(f, ((0.5, 5), (0, 1)))
    assert len(s.boxes) < 500
    x = np.r_[np.geomspace(1e-20, 0.5, 8), 1 - np.geomspace(1e-15, 0.3, 12)].astype(
        dtype
    )
    for a in 0.5, 0.75, 4.0:
        with mpmath.workdps(40):
            exact = [mpmath.betainc(a, 0.5, 0, z, regularized=True) for z in x.tolist()]
        close(s(a, x), np.array(exact, float), 96)


def test_an_option_down_to_expiry(dtype):
    rtol = 1e-10 if dtype == np.float64 else 1e-5
    s = checked(call, OPTION, *[(1, t) for t in np.geomspace(1e-30, 1, 60)], rtol=rtol)
    close(
        s(np.array([0.7, 1, 1.3]), 0.0),
        [0.3, 0, 0],
        1.5 * rtol / np.finfo(dtype).eps,
        1,
    )


def test_a_wide_range(dtype):
    rtol = 1e-10 if dtype == np.float64 else 1e-4
    s = jc.piecewise(special.kv, ((0, 10), (0.001, 50)), rtol=rtol, relative=True)
    error, size = errors(s, special.kv)
    assert (error <= 3 * rtol * size).all()
    known = 1.857945548390401e38, 0.4210244382407083, 3.410167749789496e-23
    ratios = s(np.array([10, 0, 0]), np.array([0.001, 1, 50])) / np.array(known)
    assert abs(ratios - 1).max() <= 3 * rtol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "domain"),
    [
        (lambda x, y: x * y, ((1e-6, 1), (1e-6, 1))),
        (lambda x, y: np.exp(30j * x - 50 * y), UNIT),
        (lambda p, t: p / (287 * t), ((1, 1e7), (200, 2000))),
    ],
)
def test_a_range_too_wide_for_one_patchs_rounding(f, domain):
    s = jc.piecewise(f, domain, rtol=1e-6, relative=True, max_patches=400)
    error, size = errors(s, f)
    assert (error <= 3e-6 * size).all()


def test_a_relative_tolerance_near_zeros():
    f = lambda x, y: np.exp(-40 * y) * (x - 0.3)
    error, size = errors(jc.piecewise(f, UNIT, rtol=1e-6, atol=1e-18, relative=True), f)
    assert (error <= 3 * (1e-6 * size + 1e-18)).all()
    with pytest.raises(jc.ConvergenceError, match=r"reaches zero near .*0\.[23].*atol"):
        jc.piecewise(f, UNIT, rtol=1e-6, relative=True)


@pytest.mark.slow
def test_special_functions_and_solvers():
    checked(special.gammainc, ((0.5, 5), (0, 10)), rtol=1e-10)

    def colebrook(reynolds, roughness):
        g = lambda z: z + 2 * math.log10(roughness / 3.7 + 2.51 * z / reynolds)
        return optimize.brentq(g, 1, 30, xtol=1e-14) ** -2

    s = jc.piecewise(colebrook, ((4e3, 1e8), (0, 0.05)), rtol=1e-5)
    for point in (4e3, 0), (1e8, 0), (1e5, 1e-4), (3e6, 0.02):
        assert abs(s(*point) - colebrook(*point)) <= 3e-5 * 0.077


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_papers_even_example(rtol):
    checked(lambda x, y: np.cos(10 * x * y * y) + np.exp(-x * x), rtol=rtol)


@pytest.mark.parametrize("k", [14, 22, 28, 30, 44, 60])
def test_a_polynomial_that_aliases_to_a_constant(k):
    for rtol in 1e-4, 1e-9:
        checked(lambda x, y: special.eval_chebyt(k, x) + 0 * y, rtol=rtol)


@pytest.mark.slow
def test_jax_outputs_each_get_their_accuracy(dtype):
    f = lambda x, y, xp=jnp: xp.stack(
        [abs(x - 1) * xp.exp(3j * y), 1e-20 * xp.sqrt(abs(y)) + 0j]
    )
    s = jc.piecewise(f, SKEW)
    assert s.shape == (2,) and s.domain == SKEW and s.coeffs.shape[1] == len(s.boxes)
    assert (np.diff(s.boxes[:, 1]) < 0).all()
    for k in 0, 1:
        error, size = errors(s[k], lambda x, y, k=k: f(x, y, np)[k])
        assert error.max() <= 96 * np.finfo(dtype).eps * size.max()


def test_the_degree_follows_the_tolerance_and_the_function():
    wave = lambda k: lambda x, y: np.cos(k * x * y)
    degree = lambda k, rtol: jc.piecewise(wave(k), rtol=rtol).degree[0]
    assert degree(1, 1e-4) < degree(1, 1e-9) < degree(1, 1e-13)
    assert degree(1, 1e-4) < degree(150, 1e-4)


def test_the_default_tolerance_allows_for_rounding_in_f():
    f = lambda x, y: np.cos(60 * x * y + 300)
    s, report = jc.piecewise(f, UNIT, full_output=True)
    assert report.converged and errors(s, f)[0].max() <= 3 * report.error < 3e-12


def test_a_far_domain_in_single_precision(single):
    checked(lambda x, y: np.sin(x - 1000) * abs(y - 0.1), ((1000.1, 1003), (-1, 1)))


def test_f_is_not_called_outside_the_domain_in_single_precision(single):
    def f(x, y):
        assert 0.1 <= x <= 0.3 and 0.7 <= y <= 1.1
        return abs(x - 0.2) + math.sqrt(0.3 - x) * math.sqrt(1.1 - y) + (y > 0.7)

    s = jc.piecewise(jc.blackbox(f), ((0.1, 0.3), (1.1, 0.7)), rtol=1e-2)
    for t in s, s.resample(jc.blackbox(f)):
        assert abs(t(0.3, 0.9) - f(0.3, 0.9)) <= 3e-2 * f(0.1, 0.71)


def test_a_margin_stays_inside_the_domain_in_single_precision(single):
    def f(x, y):
        assert (np.asarray(y) <= 0.3).all()
        return np.sin(x) / x * np.where(y > 0.29999997, np.nan, y)

    close(jc.piecewise(f, ((0, 1), (0.1, 0.3)))(0.0, 0.3), 0.3, 96)


def test_an_f_that_underflows_everywhere_is_refused(single):
    with pytest.raises(ValueError, match="beyond the range of float32"):
        jc.piecewise(lambda x, y: 1e-60 * np.asarray(x))


def test_values_may_underflow_in_a_part_of_the_domain(single):
    f = lambda x, y: np.exp(-1000 * x)
    error, size = errors(jc.piecewise(f, UNIT, rtol=1e-4, atol=1e-30, relative=True), f)
    assert (error <= 3 * (1e-4 * size + 1e-30)).all()


def test_a_stray_value_on_an_edge_does_not_set_the_scale():
    smooth = lambda x, y: np.cos(20 * x * y)
    s = jc.piecewise(lambda x, y: np.where(x == 0, 1e9, smooth(x, y)), UNIT, rtol=1e-8)
    assert errors(s, smooth)[0].max() <= 3e-8


def test_constants():
    for value in 0, 3:
        s = jc.piecewise(lambda x, y, value=value: value, relative=True)
        assert len(s.boxes) == 1 and s(0.2, 0.1) == value


def test_a_generation_is_one_call():
    sizes = []

    def f(x, y):
        sizes.append(np.size(np.asarray(x)))
        return np.cos(40 * x * y)

    _, report = jc.piecewise(f, rtol=1e-10, full_output=True)
    batches = [size for size in sizes if size > 1]
    assert sum(batches) == report.samples and len(batches) < report.patches / 10


@pytest.mark.slow
def test_series_combine_through_a_new_one():
    s, t = jc.piecewise(kink, rtol=1e-8), jc.piecewise(cone, rtol=1e-8)
    both = jc.piecewise(lambda x, y: jnp.exp(s(x, y)) * t(x, y), rtol=1e-7)
    error, size = errors(both, lambda x, y: np.exp(kink(x, y)) * cone(x, y))
    assert error.max() <= 3e-7 * size.max()


def test_a_progress_bar(capsys):
    _, report = jc.piecewise(kink, progress=True, full_output=True)
    assert f"{report.samples}/{report.samples}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"breaks": [0.3, 0.5]}, ValueError, r"\(xs, ys\)"),
        ({"breaks": 0.3}, ValueError, r"\(xs, ys\)"),
        ({"breaks": ([], [7])}, ValueError, "y = 7 is not in"),
        ({"breaks": ([np.nan], [])}, ValueError, "not in"),
        ({"breaks": ([0, 0.5], [0]), "max_patches": 5}, ValueError, "make 6 patches"),
        ({"breaks": [np.linspace(-1, 1, 10**5)] * 2}, ValueError, "breaks alone"),
        (
            {"breaks": [np.linspace(-1, 1, 1400)] * 2},
            ValueError,
            "too large for memory",
        ),
        ({"max_patches": 0}, ValueError, "at least 1"),
        ({"max_patches": 1.5}, TypeError, "integer"),
        ({"max_samples": 50}, ValueError, "too few"),
        ({"rtol": 1e-17}, ValueError, "below the rounding"),
        ({"rtol": -1}, ValueError, "negative"),
        ({"outside": "zero"}, ValueError, "outside must be"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jc.piecewise(kink, **options)


def test_inside_a_trace_it_points_to_resample():
    with pytest.raises(ValueError, match=r"s\.resample"):
        jax.grad(lambda a: jc.piecewise(lambda x, y: a * x).integral())(1.0)
