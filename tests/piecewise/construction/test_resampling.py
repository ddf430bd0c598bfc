"""Other functions on the patches of a series, outside a trace and inside."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxcheb2 as jc
from tests.helpers import SKEW, SQUARE, UNIT, close
from tests.piecewise.gallery import OPTION_DOMAIN, call_price, cone, errors, kink

price = lambda v: lambda k, t: call_price(k, t, v, jnp, jax.scipy.special.ndtr)


@pytest.mark.parametrize(
    ("f", "domain", "options"),
    [
        (kink, SKEW, {}),
        (cone, SQUARE, {}),
        (lambda x, y: np.sign(x - 0.3) * y, SQUARE, {}),
        (lambda x, y: np.sqrt(1 - x) * x * np.log(x), UNIT, {}),
        (lambda x, y: (np.exp(x) - 1) / x, UNIT, {"rtol": 1e-4}),
        (special.kv, ((0, 5), (0.1, 20)), {"rtol": 1e-4, "relative": True}),
    ],
)
def test_f_itself_gives_the_same_series(dtype, f, domain, options):
    s = jc.piecewise(f, domain, **options)
    close(s.resample(f).coeffs, s.coeffs, 64)


@pytest.mark.slow
def test_other_outputs_and_tolerances():
    s = jc.piecewise(kink, rtol=1e-10, outside="clip")
    g = lambda x, y: np.stack([kink(x, y) * y, 1j * np.exp(x)])
    t = s.resample(g, rtol=1e-8)
    assert (t.shape, t.outside) == ((2,), "clip") and t.boxes is s.boxes
    assert errors(t, g)[0].max() < 3e-8 * np.e
    wave = lambda x, y: np.cos(5 * x)
    with pytest.raises(jc.ConvergenceError, match="looser rtol"):
        s.resample(wave)
    assert errors(s.resample(wave, atol=1e-4), wave)[0].max() < 3e-4


@pytest.mark.parametrize("shift", [1e-7, 1e-3, 0.2])
def test_a_kink_that_has_moved_is_refused(shift):
    with pytest.raises(jc.ConvergenceError, match="not resolved"):
        jc.piecewise(kink).resample(lambda x, y: kink(x + shift, y))


def test_g_may_jump_on_a_cut(dtype):
    s = jc.piecewise(kink)
    t = s.resample(lambda x, y: np.sign(x - dtype.type(0.3)) * np.cos(y))
    close(t.integral(), -1.2 * np.sin(1), 16)


def test_nan_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        jc.piecewise(kink).resample(lambda x, y: np.sqrt(x))


@pytest.mark.slow
def test_a_gradient(dtype):
    s = jc.piecewise(kink)
    area = lambda a: s.resample(lambda x, y: abs(x - 0.3) * jnp.cos(a * y)).integral()
    close(jax.jit(jax.grad(area))(1.0), 2.18 * (np.cos(1) - np.sin(1)), 32)


@pytest.mark.slow
def test_greeks_down_to_expiry(dtype):
    rtol = 1e-10 if dtype == np.float64 else 1e-5
    s = jc.piecewise(price(0.2), OPTION_DOMAIN, rtol=rtol)
    k, t = np.array([1.0, 1.0, 0.9, 1.2, 1.1]), np.array([0, 1e-4, 0.5, 2, 0])
    vega = jax.jit(jax.jacrev(lambda v: s.resample(price(v))(k, t)))(0.2)
    with np.errstate(all="ignore"):
        d = np.nan_to_num(-np.log(k) / (0.2 * np.sqrt(t))) + 0.1 * np.sqrt(t)
        close(vega, stats.norm.pdf(d) * np.sqrt(t), 100 * rtol / np.finfo(dtype).eps)


@pytest.mark.slow
def test_the_derivative_in_the_place_of_a_tip():
    s = jc.piecewise(cone, rtol=1e-10)
    volume = lambda a: s.resample(lambda x, y: jnp.hypot(x - a, y + 0.2)).integral()
    exact, _ = integrate.quad(lambda y: cone(-1, y) - cone(1, y), -1, 1)
    close(jax.grad(volume)(0.3), exact, 1e-8 / 2**-52)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "differentiate", "message"),
    [
        (lambda a, x: jnp.cos(30 * x + a), False, "g is not resolved"),
        (lambda a, x: jnp.sqrt(x + a), False, "not finite"),
        (lambda a, x: jnp.exp(a * jnp.cos(30 * x)), True, "not its derivative"),
        # This is NaN beyond the edge, which must not hide the unresolved derivative.
        (lambda a, x: a * jnp.sqrt(x + 1) ** 4 * jnp.cos(30 * x), True, "not its"),
    ],
)
def test_faults_inside_a_trace(g, differentiate, message):
    s = jc.piecewise(kink)
    value = lambda a: s.resample(lambda x, y: g(a, x))(0.3, 0.2)
    with pytest.raises(Exception, match=message):
        jax.jit(jax.grad(value) if differentiate else value)(0.0).block_until_ready()
