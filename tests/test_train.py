import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, UNIT, close, random_series, scatter

# A loss that is a square fixes its minimiser to about √eps, unless its residual is 0.
ROOT_EPS = np.finfo(float).eps ** 0.5


@pytest.mark.slow
def test_a_nonlinear_loss(dtype):
    target, (x, y) = 0.2 * random_series(0, (3, 2)), scatter(SKEW)
    data = jnp.exp(target(x, y))
    loss = lambda p: jnp.mean((jnp.exp(p(x, y)) - data) ** 2)
    p, history = jc.train(jc.Cheb2.zeros((3, 2), SKEW), loss, steps=200)
    close(p.coeffs, target.coeffs, 100)
    assert history.shape == (200,)
    close(history[0], loss(0 * p), 8)


def test_values_and_gradients_together():
    # Twenty points give thirty coefficients only with the help of their gradients.
    target, (x, y) = random_series(0), scatter(SKEW, 20)
    jet = lambda p: jc.stack([p, *p.gradient()])(x, y)
    data = jet(target)
    p, _ = jc.train(
        jc.Cheb2.zeros((5, 4), SKEW), lambda p: jnp.mean((jet(p) - data) ** 2)
    )
    np.testing.assert_allclose(p.coeffs, target.coeffs, 0, ROOT_EPS)


@pytest.mark.slow
def test_poisson_problem_by_its_residual():
    exact = lambda x, y: jnp.sin(np.pi * x) * jnp.sin(np.pi * y)
    x, y = jc.nodes(16, UNIT)
    source, ends = -2 * np.pi**2 * exact(x[:, None], y[None]), np.array([0.0, 1.0])

    def loss(p):
        edges = jnp.mean(p.grid(ends, y) ** 2) + jnp.mean(p.grid(x, ends) ** 2)
        return jnp.mean((p.laplacian().grid(x, y) - source) ** 2) + 100 * edges

    p, _ = jc.train(jc.Cheb2.zeros(12, UNIT), loss)
    # The terms beyond degree 12 are 1e-12, and the Laplacian magnifies them.
    np.testing.assert_allclose(p(*scatter(UNIT)), exact(*scatter(UNIT)), 0, ROOT_EPS)


@pytest.mark.slow
def test_a_physical_parameter_through_approximate():
    def heat(diffusivity):
        kernel = lambda x, y: (
            jnp.exp(-(x**2 + y**2) / (4 * diffusivity)) / (4 * np.pi * diffusivity)
        )
        return jc.approximate(kernel, pad_to=40).integral()

    measured = jax.scipy.special.erf(1 / (2 * 0.3**0.5)) ** 2
    log_d, _ = jc.train(
        jnp.array(-1.0), lambda log_d: (heat(jnp.exp(log_d)) - measured) ** 2, steps=15
    )
    close(jnp.exp(log_d), 0.3, 100)


def test_weight_decay_does_not_move_the_domain():
    optimizer, p = optax.adamw(1e-2, weight_decay=0.1), jc.Cheb2.zeros(2, SKEW)

    def step(carry, _):
        p, state = carry
        updates, state = optimizer.update(
            jax.grad(lambda p: (p(1, 2) - 1) ** 2)(p), state, p
        )
        return (optax.apply_updates(p, updates), state), None

    (p, _), _ = jax.lax.scan(step, (p, optimizer.init(p)), length=1000)
    assert p.domain == SKEW
    assert abs(p(1, 2) - 1) < 0.01


def test_any_optimizer_any_model_and_progress(capsys):
    class Model(eqx.Module):
        series: jc.Cheb2
        name: str

    model = Model(jc.Cheb2([[0j]]), "kept")
    loss = lambda model: abs(model.series(0, 0) - (1 + 2j)) ** 2
    model, _ = jc.train(model, loss, optimizer=optax.sgd(0.25), steps=60, progress=True)
    close(model.series.coeffs, [[1 + 2j]], 4)
    assert model.name == "kept"
    assert "60/60" in capsys.readouterr().err


def test_bad_losses():
    p = jc.Cheb2.zeros(1)
    with pytest.raises(TypeError, match="scalar"):
        jc.train(p, lambda p: p.coeffs)
    with pytest.raises(ValueError, match="not finite"):
        jc.train(p, lambda p: p(2, 0), optimizer=optax.sgd(0.1), steps=3)


def test_lbfgs_stops_once_converged_and_reuses_its_evaluations():
    calls, target = [], random_series(0, (1, 1))

    def loss(p):
        jax.debug.callback(lambda: calls.append(1))
        return 1 + ((p - target).coeffs ** 2).sum()

    p, history = jc.train(0 * target, loss)
    jax.effects_barrier()
    close(p.coeffs, target.coeffs, 8)
    assert history.shape == (1000,)
    assert (history[10:] == 1).all()
    assert len(calls) < 80
    jc.train(p, loss)  # A start at the minimum is no cause for a warning.


@pytest.mark.slow
def test_lbfgs_warns_far_from_convergence(dtype):
    xs, ys = jc.nodes(24, UNIT)
    source = -2 * np.pi**2 * np.outer(np.sin(np.pi * xs), np.sin(np.pi * ys))

    def loss(u):
        edge = u.grid(UNIT[0], ys) ** 2 + u.grid(xs, UNIT[1]).T ** 2
        return jnp.mean((u.laplacian().grid(xs, ys) - source) ** 2) + edge.mean()

    with pytest.warns(RuntimeWarning, match="not converged"):
        u, _ = jc.train(jc.Cheb2.zeros(20, UNIT), loss, steps=300)
    assert abs(u(0.5, 0.5) - 1) > 0.1


def test_a_domain_that_drifts_warns():
    p = jc.Cheb2([[0.0], [1.0]], ((jnp.array(0.0), jnp.array(1.0)), (0, 1)))
    fit = lambda p: jc.train(
        p, lambda p: p(0.7, 0) ** 2, optimizer=optax.sgd(0.01), steps=3
    )
    with pytest.warns(RuntimeWarning, match=r"domain.*np.asarray\(p.domain\)"):
        fit(p)
    assert fit(jc.Cheb2(p.coeffs, np.asarray(p.domain)))[0].domain == UNIT


SGD = optax.sgd(0.2)
ASCENT = optax.chain(optax.contrib.normalize(), optax.sgd(1e-5))
OPTIMIZERS = {
    "multi_transform": optax.multi_transform(
        {"a": SGD}, lambda p: jax.tree.map(lambda _: "a", p)
    ),
    "lookahead": optax.lookahead(SGD, 3, 0.5),
    "sam": optax.contrib.sam(SGD, ASCENT),
    "opaque sam": optax.contrib.sam(SGD, ASCENT, opaque_mode=True),
    "sophia": optax.contrib.sophia(
        optax.cosine_decay_schedule(0.05, 300), b1=0.5, weight_decay=0
    ),
    "polyak": optax.polyak_sgd(),
    "lbfgs, then more": optax.chain(optax.lbfgs(), optax.scale(0.5)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers_with_needs_of_their_own(name):
    target = jc.Cheb2([[1, 2]])
    loss = lambda p: ((p - target).coeffs ** 2).sum()
    p, _ = jc.train(0 * target, loss, optimizer=OPTIMIZERS[name], steps=300)
    np.testing.assert_allclose(p.coeffs, target.coeffs, 0, 1e-3)


def test_labels_that_are_a_series_get_advice():
    p = jc.Cheb2([[1.0]])
    optimizer = optax.multi_transform({"a": SGD}, jax.tree.map(lambda _: "a", p))
    with pytest.raises(TypeError, match="lambda p: labels"):
        jc.train(p, lambda p: p.mean(), optimizer=optimizer)


def test_the_gradient_of_training():
    loss = lambda a: lambda p: (p.mean() - a) ** 2
    end = lambda a: jc.train(jc.Cheb2([[0.0]]), loss(a), optimizer=SGD, steps=2)[
        0
    ].mean()
    close(jax.grad(end)(1.0), 1 - 0.6**2, 8)
