"""No LAPACK call of ours gets a batch on a CPU, where two at once can deadlock."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxcheb2 as jc
from jaxcheb2._kernels.backend import lapack
from tests.helpers import batched_lapack_calls, close, run_python

pytestmark = pytest.mark.default_compiler

RANDOM = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
MATRICES = RANDOM @ RANDOM.mT + 4 * np.eye(4)
RIGHT_SIDES = np.arange(8.0).reshape(4, 2)


def test_only_the_wrappers_call_lapack():
    direct = (
        r"\b(?:jnp|jax\.\w+|lax)\.linalg\b(?!\.norm)|from jax[.\w]* import .*linalg"
    )
    paths = Path(jc.__file__).parent.rglob("*.py")
    found = [p.name for p in paths if re.search(direct, p.read_text("utf-8"))]
    assert found == ["lapack.py"]


def apply_routines(module, a, b):
    upper = module.cholesky(a, upper=True)
    return (
        module.solve_triangular(upper, b, trans=1),
        module.cho_solve(upper, b),
        module.lu_solve(module.lu_factor(a), b),
        module.qr(a, mode="r") ** 2,
        module.svdvals(a) + module.eigvalsh(a)[::-1],
    )


class ScipyRoutines:
    """SciPy's routines, with the signatures of ours."""

    cholesky = np.linalg.cholesky
    qr = np.linalg.qr
    svdvals = np.linalg.svdvals
    eigvalsh = np.linalg.eigvalsh
    lu_factor = scipy.linalg.lu_factor
    lu_solve = scipy.linalg.lu_solve
    solve_triangular = scipy.linalg.solve_triangular
    cho_solve = lambda upper, b: scipy.linalg.cho_solve((upper, False), b)


def test_values_and_derivatives_under_nested_vmap(dtype):
    def f(t, a, module=lapack):
        results = apply_routines(
            module, a + t * np.eye(4, dtype=dtype), t * RIGHT_SIDES.astype(dtype)
        )
        return sum((r * r).sum() / 100**k for k, r in enumerate(results))

    both = lambda a: (jax.value_and_grad(f)(0.5, a), jax.jacfwd(f)(0.5, a))
    mapped = jax.jit(jax.vmap(jax.vmap(both)))
    assert batched_lapack_calls(mapped.lower(MATRICES)) == []
    (values, reverse), forward = mapped(MATRICES)
    exact = np.vectorize(lambda t, a: f(t, a, ScipyRoutines), signature="(),(n,n)->()")
    h = 1e-3
    near = [exact(0.5 + k * h, MATRICES) for k in (-2, -1, 1, 2)]
    central_difference = np.tensordot([1, -8, 8, -1], near, 1) / (12 * h)
    close(values, exact(0.5, MATRICES), 20)
    for slope in reverse, forward:
        close(slope, central_difference, 20 if dtype == "f4" else 20 / h)


def test_only_a_batch_of_matrices_on_a_cpu_becomes_a_loop():
    upper = np.triu(MATRICES[0, 0])
    solve = jax.jit(jax.vmap(lambda b: lapack.solve_triangular(upper, b), 1, 1))
    close(solve(RIGHT_SIDES), np.linalg.solve(upper, RIGHT_SIDES), 8)
    assert "while" not in solve.lower(RIGHT_SIDES).as_text()
    factor = jax.jit(jax.vmap(lapack.cholesky)).trace(MATRICES[0])
    assert "while" not in factor.lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in factor.lower().as_text()


def test_a_batched_call_is_detected():
    assert batched_lapack_calls(jax.jit(jnp.linalg.cholesky).lower(MATRICES))


@pytest.mark.jax_version
@pytest.mark.slow
def test_mapped_fits_and_solves_do_not_deadlock():
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxcheb2 as jc
from tests.helpers import close
jax.config.update("jax_enable_x64", True)
x, y = np.random.default_rng(0).uniform(-1, 1, (2, 8, 500))
fits = jax.jit(jax.vmap(lambda x, y: jc.fit(x, y, x**3 * y, 6)(0.5, 0.5)))

def advected(speed):
    return jc.solve(
        lambda x, t, u: u.y + speed * u.x,
        boundary=lambda x, t, u: u.value - (x - speed * t) ** 2,
        right=None, top=None, degree=12,
    )(0.5, 0.25)

solves = jax.jit(jax.vmap(lambda a: advected(a) - advected(2 * a)))
a = np.linspace(0.5, 1, 8)
for _ in range(100):
    close(fits(x, y), 0.0625, 1000)
    close(solves(a), (0.5 - a / 4) ** 2 - (0.5 - a / 2) ** 2, 1e4, scale=1)
"""
    run_python("-c", code)
