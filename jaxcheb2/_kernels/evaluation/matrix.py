"""Evaluation as V(u)ᵀ A V(v), by matrix products: for few points or many outputs."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..basis import einsum, vandermonde
from ..blocks import WIDE_TABLE
from .mode import Job, Plan

EXTRAPOLATES = True

# The entries in one block's tables on a CPU: about what a core's cache holds.
_TABLE = 2**18


def plan(job: Job) -> Plan:
    """The cost and blocking of `evaluator`."""
    k, n, m = job.shape
    if not job.cpu:
        return Plan(job.points * k * n * m, WIDE_TABLE // (k * m + n))
    each = job.dtype.itemsize / 8 * (1.1 * n + 1.3 * k * m + 0.022 * k * n * m)
    return Plan(job.points * each, min(max(_TABLE // (k * m + n), 256), 4096))


transpose_plan = plan


def evaluator(
    coeffs: Float[Array, "k n m"], job: Job
) -> Callable[[Array, Array], Array]:
    """The function from points (u, v) to the k series' values."""
    _, n, m = job.shape

    def evaluate(u: Float[Array, " p"], v: Float[Array, " p"]) -> Float[Array, "k p"]:
        terms = (
            einsum("kij,ip->jkp", coeffs, vandermonde(u, n))
            * vandermonde(v, m)[:, None]
        )
        # XLA's own sum over this axis is several times slower in float32.
        return einsum("j,jkp->kp", jnp.ones(m, u.dtype), terms)

    return evaluate


def accumulator(
    job: Job,
) -> tuple[Array, Callable[..., Array], Callable[[Array], Array]]:
    """The transpose of `evaluator`: a zero, a step that adds points, and a finish."""
    k, n, m = job.shape

    def add(total: Array, w: Float[Array, "k p"], u: Array, v: Array) -> Array:
        weighted = w[:, None] * vandermonde(v, m)[None]
        return total + einsum("kjp,ip->kji", weighted, vandermonde(u, n))

    return jnp.zeros((k, m, n), job.dtype), add, lambda total: total.mT
