"""The global minimum of a series on the closed square, by branch and bound.

1. The constant term is removed and the rest is scaled, so that the tolerance is
   relative to how much the series varies.
2. The bands of cells are searched, lowest bound first, with the bounding step of
   `minimum_bounds`. That finds the least value to within the tolerance.
3. Values fix the position of a smooth minimum only to about √eps. Newton's method,
   projected onto the square, polishes it.
4. Inside a trace, the value gets its derivatives from the envelope theorem, and the
   position from the implicit function theorem.

For a series of one variable, steps 2 and 3 are replaced by a comparison of its turning
points and ends, which `monotone` finds. A maximum is the minimum of the negative. The
search of a piecewise series uses the steps here, with its patches as the cells.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._runtime.differentiation import derivative_only, stop_gradient
from ..._runtime.jit import kernel
from ..._runtime.padding import padded
from ..._runtime.tracing import in_trace, loop, namespace, to_numpy
from ..interval import from_unit
from ..unit_square import evaluate_on_square, gradient_on_square, value_gradient_hessian
from .branch_and_bound import branch_and_bound
from .cells import CellBand, lower_bounds, search_bands
from .implicit import with_implicit_derivative
from .minimum_bounds import BestMinimum, examine_for_minimum
from .monotone import monotone_pieces

# Values that differ by less than this many eps of the series' scale count as equal. It
# must exceed the rounding error of a local model, or a flat valley could never be
# discarded. A larger one could miss the lowest of several similar minima.
# Test: test_many_nearly_equal_peaks.
VALUE_TOLERANCE_EPS = 24

# The points that polishing visits. Newton's method doubles the digits at each step, so
# this leaves some to spare.
# Test: test_many_nearly_equal_peaks.
_POLISH_STEPS = 6

# Near a minimum, values differ only by rounding. So polishing accepts a later point
# that is higher than the least by up to the tolerance divided by this.
# Empirical; no test pins its value.
_POLISH_SLACK_DIVISOR = 4

# The Hessian counts as singular, as it is along a valley, if the ratio of its
# eigenvalues is below eps to this power.
# Empirical; no test pins its value.
_SINGULAR_HESSIAN_EXPONENT = 0.75

# Outside a trace, outputs are searched one by one with kernels that all series share.
# For more than this many, a program of their own is quicker. It affects only speed.
_MAX_OUTPUTS_ONE_BY_ONE = 64


class _MinimumOnSquare(NamedTuple):
    """The least value, its point (u, v), and whether the search ran to its end."""

    value: Float[Array, "*outputs"]
    point: Float[Array, "*outputs 2"]
    finished: Bool[Array, "*outputs"]


def remove_constant_and_scale(
    coeffs: Float[Array, "n m"],
) -> tuple[Float[Array, "n m"], Array]:
    """The series less its constant term, over its largest term; and that scale."""
    xp = namespace(coeffs)
    coeffs = xp.where(xp.arange(coeffs.size).reshape(coeffs.shape) > 0, coeffs, 0)
    scale = abs(coeffs).max()
    scale = xp.where(scale > 0, scale, 1)
    return coeffs / scale, scale


def no_minimum_yet(tol: Float[Array, " c"]) -> BestMinimum:
    """The state at the start of a search, with a tolerance for each cell of a band."""
    # The fields are in NumPy, so that nothing is compiled to make them.
    infinity: Any = np.array(np.inf, tol.dtype)
    origin: Any = np.zeros(2, tol.dtype)
    first_cell: Any = np.int32(0)
    finished: Any = np.True_
    return BestMinimum(
        value=infinity,
        point=origin,
        cell=first_cell,
        tol=tol,
        cutoff=infinity,
        finished=finished,
    )


@kernel()
def minimise_on_band(best: BestMinimum, cells: CellBand) -> BestMinimum:
    """Improve on `best` within one band. If that is abandoned, so are the others."""
    best, finished = branch_and_bound(cells, examine_for_minimum, best)
    cutoff = jnp.where(finished, best.cutoff, -np.inf)
    return best._replace(finished=finished, cutoff=cutoff)


def _projected_newton_step(
    z: Array, gradient: Array, hessian: Array, right_side: Array
) -> Float[Array, " 2"]:
    """-H⁺ right_side, where H⁺ is the pseudo-inverse of the Hessian's free part.

    A variable is free unless it is on an edge and the series does not fall inwards. The
    pseudo-inverse takes no step along a direction in which the series is flat.
    """
    xp = namespace(z, right_side)
    is_free = (abs(z) < 1) | (z * gradient > 0)
    hessian = xp.where(is_free[:, None] & is_free[None], hessian, 0)
    (a, b), (_, d) = hessian
    determinant = a * d - b * b
    norm_squared = a * a + 2 * b * b + d * d
    min_ratio = float(np.finfo(z.dtype).eps) ** _SINGULAR_HESSIAN_EXPONENT
    has_full_rank = abs(determinant) > min_ratio * norm_squared
    # With full rank, the inverse is the adjugate over the determinant. With rank one,
    # the pseudo-inverse is the matrix itself over the square of its eigenvalue.
    matrix = xp.where(has_full_rank, xp.array([[d, -b], [-b, a]]), hessian)
    divisor = xp.where(
        has_full_rank, determinant, xp.where(norm_squared > 0, norm_squared, 1)
    )
    return -(matrix * right_side[None]).sum(1) / divisor


def polish_minimum(
    coeffs: Float[Array, "n m"], point: Float[Array, " 2"], tol: Float[Array, ""]
) -> tuple[Array, Float[Array, " 2"]]:
    """The least value that Newton's method meets, and the last point that is as low."""
    xp = namespace(coeffs)

    def newton_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, trial, accepted, least = carry
        value, gradient, hessian = value_gradient_hessian(coeffs, trial)
        accepted = xp.where(
            value <= least + tol / _POLISH_SLACK_DIVISOR, trial, accepted
        )
        step = _projected_newton_step(trial, gradient, hessian, right_side=gradient)
        trial = xp.clip(trial + step, -1, 1)
        return steps + 1, trial, accepted, xp.minimum(value, least)

    initial = (0, point, point, np.array(np.inf, coeffs.dtype))
    _, _, accepted, least = loop(
        lambda carry: carry[0] < _POLISH_STEPS, newton_step, initial
    )
    return least, accepted


def _minimum_2d(coeffs: Float[Array, "n m"]) -> _MinimumOnSquare:
    coeffs = padded(coeffs)
    bounds = to_numpy(lower_bounds(coeffs))
    # The bounds are of the series and of its negative, so the least bounds its size.
    tol = VALUE_TOLERANCE_EPS * float(np.finfo(coeffs.dtype).eps) * -bounds.min()
    best = no_minimum_yet(namespace(bounds).full(bounds.shape[-1], tol))
    best = to_numpy(search_bands((coeffs,), bounds[0], minimise_on_band, best))
    value, point = polish_minimum(coeffs, best.point, tol)
    return _MinimumOnSquare(value=value, point=point, finished=best.finished)


def _minimum_1d(coeffs: Float[Array, "n 1"]) -> _MinimumOnSquare:
    xp = namespace(coeffs)
    pieces = monotone_pieces(coeffs[:, 0], noise=coeffs.dtype.type(0))
    # Only the turning points and ±1 are candidates. Another end of a piece, if it is
    # within √eps of the minimum, could have the lower value by rounding.
    starts_at_edge = pieces.ends[0] == -1
    stops_at_turn_or_edge = pieces.turns | (pieces.ends[1] == 1)
    is_candidate = xp.stack([starts_at_edge, stops_at_turn_or_edge])
    best = xp.where(is_candidate, pieces.values, np.inf).argmin()
    point = xp.stack([pieces.ends.ravel()[best], xp.zeros((), coeffs.dtype)])
    value, _, _ = value_gradient_hessian(padded(coeffs), point)
    return _MinimumOnSquare(value=value, point=point, finished=xp.asarray(True))


def _minimum_of_one_output(coeffs: Float[Array, "n m"], line: bool) -> _MinimumOnSquare:
    """Steps 1 to 3. If any coefficient is not finite, the value and point are NaN."""
    xp = namespace(coeffs)
    is_finite = xp.isfinite(coeffs)
    scaled, scale = remove_constant_and_scale(xp.where(is_finite, coeffs, 0))
    found = _minimum_1d(scaled) if line else _minimum_2d(scaled)
    value = coeffs[0, 0] + scale * found.value
    return found._replace(
        value=xp.where(is_finite.all(), value, np.nan),
        point=xp.where(is_finite.all(), found.point, np.nan),
    )


@with_implicit_derivative
def _differentiable_point(
    change: Array, coeffs: Array, z: Float[Array, " 2"]
) -> Float[Array, " 2"]:
    """The free part of the gradient stays zero, so H dz = -(gradient of `change`)."""
    _, scale = remove_constant_and_scale(stop_gradient(coeffs))
    _, gradient, hessian = value_gradient_hessian(coeffs.at[0, 0].set(0) / scale, z)
    right_side = evaluate_on_square(gradient_on_square(change), *z) / scale
    return _projected_newton_step(z, gradient, hessian, right_side)


@jax.custom_jvp
def _differentiable_value(
    coeffs: Array, z: Array, value: Float[Array, ""]
) -> Float[Array, ""]:
    return value


@_differentiable_value.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: the minimum changes as the series does at a fixed point."""
    coeffs, z, value = primals
    # Higher derivatives differentiate this rule, so its value needs derivatives too.
    value = value + derivative_only(evaluate_on_square(coeffs, *z))
    return value, evaluate_on_square(tangents[0], *z)


def with_minimum_derivatives(
    coeffs: Float[Array, "n m"], value: Float[Array, ""], z: Float[Array, " 2"]
) -> tuple[Array, Array]:
    """The value and point of a minimum, with their derivatives in the coefficients."""
    z = _differentiable_point(coeffs, z)
    return _differentiable_value(coeffs, z, value), z


def _to_domain(
    found: _MinimumOnSquare, ends: Any, shape: tuple[int, ...]
) -> tuple[Array, ...]:
    """The result of `minimum`, from the minima of a flat list of outputs."""
    x, y = from_unit(found.point.T, ends[:, None])
    value, x, y = (part.reshape(shape) for part in (found.value, x, y))
    return value, x, y, found.finished.all()


@kernel("line")
def _minimum_in_trace(coeffs: Array, ends: Array, line: bool) -> tuple[Array, ...]:
    def search(output: Float[Array, "n m"]) -> _MinimumOnSquare:
        found = _minimum_of_one_output(stop_gradient(output), line)
        value, point = with_minimum_derivatives(output, found.value, found.point)
        return found._replace(value=value, point=point)

    found = jax.lax.map(search, coeffs.reshape(-1, *coeffs.shape[-2:]))
    return _to_domain(found, ends, coeffs.shape[:-2])


def minimum(
    coeffs: Float[Array, "*out n m"], ends: Float[Array, "2 2"], line: bool
) -> tuple[Array, ...]:
    """Each output's least value, its x and its y; and whether every search finished.

    If `line` is true, the series depends on x alone.
    """
    shape = coeffs.shape[:-2]
    if in_trace(coeffs, ends) or not 0 < np.prod(shape) <= _MAX_OUTPUTS_ONE_BY_ONE:
        return _minimum_in_trace(coeffs, ends, line)
    outputs = np.asarray(coeffs).reshape(-1, *coeffs.shape[-2:])
    minima = [_minimum_of_one_output(output, line) for output in outputs]
    stacked_fields: Any = map(np.stack, zip(*minima, strict=True))
    return _to_domain(_MinimumOnSquare(*stacked_fields), ends, shape)
