"""A slice of the calibration benchmark, and tests that it can find a fault."""

import warnings

import numpy as np
import pytest

import jaxcheb2 as jc
from benchmarks.calibration import equations, fits, functions, results
from benchmarks.calibration.trial import Rating, Result, Truth, attempt, judge
from tests.helpers import UNIT

SEEDS = range(4)

kink = lambda x, y: abs(x - 0.3) + y
wave = lambda x, y: np.cos(100 * x) + y


def ratings(family):
    return {result.rating for result in results(family, SEEDS)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        pytest.param(functions.PLAIN["wave"], id="a wave"),
        pytest.param(functions.BLACK_BOX["peak"], id="a black box's peak"),
        pytest.param(functions.PIECEWISE["jump"], id="a jump"),
        pytest.param(functions.RELATIVE["power law"], id="a power law"),
        pytest.param(fits.FAMILIES["clustered"], id="clustered points"),
        pytest.param(fits.FAMILIES["robust with counts"], id="counts"),
        pytest.param(equations.FAMILIES["boundary layer"], id="a boundary layer"),
    ],
)
def test_what_is_in_scope_is_right(family):
    assert ratings(family) == {Rating.RIGHT}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kink", "cusp"])
def test_a_rough_black_box_is_right_or_refused(name):
    assert Rating.WRONG not in ratings(functions.BLACK_BOX[name])


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jc.blackbox], ids=["plain", "black box"])
@pytest.mark.parametrize(
    ("f", "advice", "follow"),
    [
        (kink, "use jc.piecewise", lambda f: jc.piecewise(f, UNIT, rtol=1e-2)),
        (kink, "loosen rtol", lambda f: jc.approximate(f, UNIT, rtol=1e-2)),
        (wave, "raise max_degree", lambda f: jc.approximate(f, UNIT, max_degree=128)),
    ],
)
def test_the_advice_of_approximate_works(wrap, f, advice, follow):
    with pytest.raises(jc.ConvergenceError, match=advice):
        jc.approximate(wrap(f), UNIT, max_degree=32)
    x, y = np.random.default_rng(0).random((2, 1000))
    assert abs(follow(wrap(f))(x, y) - f(x, y)).max() < 1e-2 * abs(f(x, y)).max()


@pytest.mark.slow
def test_a_pole_is_not_called_noise(rng):
    for place in 0.3, *rng.uniform(-0.9, 0.9, 6):
        pole = lambda x, y, place=place: 1 / (np.asarray(x) - place) + y
        with pytest.raises(jc.ConvergenceError, match="a pole, keep the domain clear"):
            jc.approximate(pole, max_degree=256)


@pytest.mark.parametrize(
    ("spike", "estimate", "rating"),
    [(2e-4, 1e-4, "RIGHT"), (4e-4, 1e-4, "WRONG"), (2e-4, 1e-5, "WRONG")],
)
def test_a_narrow_error_is_seen(spike, estimate, rating):
    f = lambda x, y: 1 + spike * (np.hypot(x - 0.3, y - 0.6) < 1e-4)
    report = jc.PiecewiseReport(True, estimate, (0, 0), 1, 1, np.zeros((0, 2, 2)))
    result = judge(lambda x, y: 1, report, 1, Truth(f, UNIT, (0.3, 0.6)), rtol=1e-4)
    assert result.rating.name == rating


def test_a_warning_counts_as_a_refusal():
    def trial():
        warnings.warn("The fit may be poor.", stacklevel=1)
        return Result(Rating.WRONG)

    assert attempt(trial).rating is Rating.REFUSED
