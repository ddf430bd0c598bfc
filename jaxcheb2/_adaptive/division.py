"""The quotient of two series.

Division by a constant scales the coefficients. Any other quotient is not a polynomial,
so it is approximated adaptively, at the default tolerance. The divisor is first sampled
for zeros: otherwise a pole would be refused only after refinement to the degree limit.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from .._kernels.algebra import common_degree
from .._kernels.transform import on_product_grid
from .._kernels.unit_square import evaluate_on_square
from .._runtime.errors import USE_X64, ConvergenceError, require
from .._runtime.jit import numpy_or_jit
from .._runtime.padding import degree_of, padded, resize
from .._runtime.placement import to_device
from .._runtime.tracing import in_trace, namespace, traced
from .._sampling import Program
from .construct import Report, adapt
from .options import read_options

# The operator takes no options, so messages point to this call, which does.
_DIVISION_WITH_OPTIONS = "jc.compose(jnp.divide, p, q, ...)"

# A divisor counts as zero where it is below this many eps of its largest value. A
# series can be wrong by tens of eps of that value, so nothing smaller is significant.
# Test: test_division_errors.
_ZERO_THRESHOLD_IN_EPS = 64


@numpy_or_jit()
def divided(a: Array, b: Array) -> Array:
    """a / b entry by entry, whatever the user has set for rank and type promotion."""
    a, b = namespace(a, b).broadcast_arrays(a, b)
    return a / b


@numpy_or_jit()
def _has_zero(coeffs: Inexact[Array, "*out n m"]) -> Bool[Array, ""]:
    """Whether any output's samples change sign, or come within rounding of zero."""
    # The grid for the series' square is twice as fine as the series itself needs.
    values, _ = on_product_grid(coeffs, coeffs)
    minimum = lambda a: a.min((-2, -1))
    largest = -minimum(-abs(values))
    threshold = _ZERO_THRESHOLD_IN_EPS * jnp.finfo(values.dtype).eps * largest
    touches_zero = minimum(abs(values)) <= threshold
    changes_sign = False
    if not jnp.iscomplexobj(values):
        changes_sign = (minimum(values) < 0) & (minimum(-values) < 0)
    return (touches_zero | changes_sign).any()


def _approximate_quotient(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> tuple[Inexact[Array, "*out n m"], Report]:
    """Approximate a / b on [-1, 1]². The coefficients do not depend on the domain."""
    # At standard degrees, most quotients have the same trace and share compiled code.
    dividend = to_device(padded(a))
    divisor = to_device(padded(b))
    f = Program(
        lambda u, v: divided(
            evaluate_on_square(dividend, u, v), evaluate_on_square(divisor, u, v)
        )
    )
    square = np.array([[-1.0, 1.0], [-1.0, 1.0]])
    return adapt(
        f,
        square,  # pyright: ignore[reportArgumentType]
        read_options(),
        build=lambda coeffs: coeffs,
        must_converge=False,
    )


def quotient(
    a: Inexact[Array, "*#out _ _"], b: Inexact[Array, "*#out _ _"]
) -> Inexact[Array, "*out n m"]:
    """The coefficients of a / b: exact if b is constant, and otherwise adaptive."""
    if degree_of(b) == (0, 0):
        is_zero = ((b if traced(b) else np.asarray(b)) == 0).any()
        a = require(a, is_zero, "Division by zero. The divisor must not vanish.")
        return divided(a, b)
    if in_trace(a, b):
        raise ValueError(
            "Inside jit, grad or vmap, division by a series needs a fixed degree. "
            f"Write {_DIVISION_WITH_OPTIONS} with pad_to=degree."
        )
    or_use_x64 = f", or {USE_X64}" if np.finfo(b.dtype).bits < 64 else ""
    if _has_zero(b):
        raise ValueError(
            "The divisor crosses or touches zero, to within its rounding error, so the "
            f"quotient has no series. Restrict both to where it does not{or_use_x64}."
        )
    coeffs, report = _approximate_quotient(a, b)
    if not report.converged:
        raise ConvergenceError(
            f"The quotient did not converge (error about {report.error:.1e}): the "
            "divisor reaches zero, or comes so close that its rounding error matters. "
            f"Restrict both to where it does not, or write {_DIVISION_WITH_OPTIONS} "
            f"with a looser rtol{or_use_x64}."
        )
    # Along an axis on which neither operand varies, further terms are only rounding.
    degrees = zip(degree_of(coeffs), common_degree(a, b), strict=True)
    return resize(coeffs, tuple(n if operands > 0 else 0 for n, operands in degrees))
