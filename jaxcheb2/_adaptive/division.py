"""The quotient of two series."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._checks import USE_X64, ConvergenceError, in_trace, require, traced
from .._compile import kernel
from .._kernels.algebra import degree_of
from .._kernels.jets import at
from .._kernels.transform import to_values
from .construct import adapt
from .options import read_options
from .program import Program

_WITH_OPTIONS = "jc.compose(jnp.divide, p, q, ...)"


@kernel()
def _divide(a: Array, b: Array) -> Array:
    return jnp.divide(*jnp.broadcast_arrays(a, b))


def quotient(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """a / b: exact if b is constant, and otherwise adaptive."""
    n, m = degree_of(b)
    if n == m == 0:
        zero = ((b if traced(b) else np.asarray(b)) == 0).any()
        return _divide(
            require(a, zero, "Division by zero. The divisor must not vanish."), b
        )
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
    precise = f", or {USE_X64}" if np.finfo(b.dtype).bits < 64 else ""
    if vanishes.any():
        raise ValueError(
            "The divisor crosses or touches zero, to within its rounding error, so the "
            f"quotient has no series. Restrict both to where it does not{precise}."
        )
    f = Program(lambda u, v: _divide(at(a, u, v), at(b, u, v)))
    square = np.array([[-1.0, 1.0], [-1.0, 1.0]])
    coeffs, report = adapt(f, square, read_options(), strict=False)  # pyright: ignore[reportArgumentType]
    if not report.converged:
        raise ConvergenceError(
            f"The quotient did not converge (error about {report.error:.1e}): the "
            "divisor reaches zero, or comes so close that its rounding error matters. "
            f"Restrict both to where it does not, or write {_WITH_OPTIONS} with a "
            f"looser rtol{precise}."
        )
    return coeffs
