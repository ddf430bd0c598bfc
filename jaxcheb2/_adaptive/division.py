"""The quotient of two series."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._checks import ConvergenceError, in_trace, require
from .._kernels.algebra import degree_of
from .._kernels.jets import at
from .._kernels.transform import to_values
from .construct import adapt
from .options import read_options

_WITH_OPTIONS = "jc.compose(jnp.divide, p, q, ...)"


def quotient(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """a / b: exact if b is constant, and otherwise adaptive."""
    n, m = degree_of(b)
    if n == m == 0:
        a = require(a, (b == 0).any(), "Division by zero. The divisor must not vanish.")
        return jnp.divide(*jnp.broadcast_arrays(a, b))
    if in_trace(a, b):
        raise ValueError(
            "Inside jit, grad or vmap, division by a series needs a fixed degree. "
            f"Write {_WITH_OPTIONS} with pad_to=degree."
        )
    values = np.asarray(to_values(b, (2 * n + 16, 2 * m + 16)))
    size = np.abs(values)
    vanishes = size.min((-2, -1)) <= np.finfo(b.dtype).eps * size.max((-2, -1))
    if np.isrealobj(values):
        vanishes |= (values.min((-2, -1)) < 0) & (values.max((-2, -1)) > 0)
    if vanishes.any():
        raise ValueError(
            "The divisor crosses or touches zero, so the quotient has no series. "
            "Restrict both to a part of the domain where it does not."
        )

    def f(u: Array, v: Array) -> Array:
        parts = (at(c, u, v) for c in (a, b))
        return jnp.divide(*jnp.broadcast_arrays(*parts))

    square = np.array([[-1.0, 1.0], [-1.0, 1.0]])
    coeffs, report = adapt(f, square, read_options(), strict=False)  # pyright: ignore[reportArgumentType]
    if not report.converged:
        raise ConvergenceError(
            f"The quotient did not converge (error about {report.error:.1e}): the "
            "divisor reaches zero or comes very close. Restrict both to where it does "
            f"not, or write {_WITH_OPTIONS} with a looser rtol."
        )
    return coeffs
