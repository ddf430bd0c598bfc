"""The quotient of two series."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._kernels.algebra import common_degree
from .._kernels.jets import at
from .._kernels.transform import on_product_grid
from .._runtime.errors import USE_X64, ConvergenceError, require
from .._runtime.jit import numpy_or_jit
from .._runtime.padding import degree_of, padded, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, traced
from .._sampling import Program
from .construct import adapt
from .options import read_options

_WITH_OPTIONS = "jc.compose(jnp.divide, p, q, ...)"
# A series can be wrong by tens of eps of its largest value. Below this, all is noise.
_ROUNDINGS = 64


@numpy_or_jit()
def divided(a: Array, b: Array) -> Array:
    """a / b, whatever the user has set for the promotion of ranks and types."""
    a, b = namespace(a, b).broadcast_arrays(a, b)
    return a / b


@numpy_or_jit()
def _vanishes(coeffs: Inexact[Array, "*out n m"]) -> Bool[Array, ""]:
    """Whether any output's samples change sign, or come within rounding of zero."""
    values, _ = on_product_grid(coeffs, coeffs)  # Twice as fine as it needs.
    least = lambda a: a.min((-2, -1))
    noise = _ROUNDINGS * jnp.finfo(values.dtype).eps * -least(-abs(values))
    touches = least(abs(values)) <= noise
    crosses = not jnp.iscomplexobj(values) and (least(values) < 0) & (
        least(-values) < 0
    )
    return (touches | crosses).any()


def quotient(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """a / b: exact if b is constant, and otherwise adaptive."""
    if degree_of(b) == (0, 0):
        zero = ((b if traced(b) else np.asarray(b)) == 0).any()
        return divided(
            require(a, zero, "Division by zero. The divisor must not vanish."), b
        )
    if in_trace(a, b):
        raise ValueError(
            "Inside jit, grad or vmap, division by a series needs a fixed degree. "
            f"Write {_WITH_OPTIONS} with pad_to=degree."
        )
    precise = f", or {USE_X64}" if np.finfo(b.dtype).bits < 64 else ""
    if _vanishes(b):
        raise ValueError(
            "The divisor crosses or touches zero, to within its rounding error, so the "
            f"quotient has no series. Restrict both to where it does not{precise}."
        )
    top, bottom = (to_device(padded(c)) for c in (a, b))
    f = Program(lambda u, v: divided(at(top, u, v), at(bottom, u, v)))
    square = np.array([[-1.0, 1.0], [-1.0, 1.0]])
    coeffs, report = adapt(f, square, read_options(), False, lambda c: c)  # pyright: ignore[reportArgumentType]
    if not report.converged:
        raise ConvergenceError(
            f"The quotient did not converge (error about {report.error:.1e}): the "
            "divisor reaches zero, or comes so close that its rounding error matters. "
            f"Restrict both to where it does not, or write {_WITH_OPTIONS} with a "
            f"looser rtol{precise}."
        )
    # Along an axis on which neither varies, any further terms are rounding errors.
    return resize(
        coeffs,
        tuple(
            n if varies else 0
            for n, varies in zip(degree_of(coeffs), common_degree(a, b), strict=True)
        ),
    )
