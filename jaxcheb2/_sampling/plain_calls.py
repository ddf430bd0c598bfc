"""Plain calls of a user's function, and the comparison of faster ways with them.

A *plain call* passes f two numbers, and its result is what f means. f's program, or a
call with whole arrays, can give something else without any error. f may catch the
exception that a tracer causes, print its argument for another program, or draw a random
number, and `np.max([x, y])` means something else for arrays. So those two ways are spot
checked against plain calls before they are used.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._inputs.containers import as_numbers
from .._inputs.precision import default_float

# A callback that is given a number of calls or of points, for a budget or a bar.
OnCount = Callable[[int], Any]

# What plain Python raises where NumPy would give NaN, as for math.log(0) and 1 / 0.
MATH_ERRORS = ArithmeticError, ValueError

# Two ways to compute f agree if they differ by at most this many eps of its largest
# value.
# Empirical; no test pins its value.
_MAX_DIFFERENCE_IN_EPS = 16

# Libraries often have other code for arrays than for numbers, and the two may differ in
# a few more digits. So in that comparison, eps counts as no less than this.
# Empirical; no test pins its value.
_MIN_ARRAY_CALL_EPS = 1e-13

# The places of the spot checks, as fractions of a grid's sides. A check of n points
# takes the first n, so the list covers the grid ever more finely.
_CHECK_POSITIONS = np.concatenate(
    [
        # One point in each quarter, off the lines of symmetry.
        [[0.29, 0.66], [0.79, 0.38], [0.6, 0.87], [0.41, 0.16]],
        # The corners.
        [[0, 0], [0, 1], [1, 0], [1, 1]],
        # A low-discrepancy (Kronecker) sequence, which makes 64 points in all. Its
        # steps are 1/ρ and 1/ρ², where ρ is the plastic number.
        np.outer(np.arange(1, 57), [0.7548776662, 0.5698402910]) % 1,
    ]
)


def ignore_count(count: int) -> None:
    """The `OnCount` that does nothing."""


def not_finite_error(point: tuple[float, float], value: Any) -> ValueError:
    """The error for a sample that is NaN or infinite."""
    return ValueError(
        f"f is not finite at (x, y) = ({point[0]}, {point[1]}), where it gives "
        f"{value}. Choose a domain on which f is smooth and finite, its edges "
        "included. If f has a limit there, jc.piecewise finds it."
    )


# Plain calls.


def _results_at(
    f: Callable[..., Any], x: Any, y: Any, on_progress: OnCount
) -> list[Any]:
    results = []
    # f may write its arguments out, so they should print as 0.5, not np.float64(0.5).
    with np.printoptions(legacy="1.25"):
        for point in zip(x, y, strict=True):
            results.append(f(*point))
            on_progress(1)
    return results


def _stack(results: list[Any]) -> Inexact[np.ndarray, "*out p"]:
    return np.moveaxis(as_numbers(results, "The result of f"), 0, -1)


def stack_with_gaps(
    results: list[Any], default_shape: tuple[int, ...]
) -> Inexact[np.ndarray, "*out p"]:
    """The results as one array, with NaN in place of each None.

    The NaNs take the shape of the other results, or `default_shape` if there are none.
    """
    shapes = (np.shape(value) for value in results if value is not None)
    shape = next(shapes, default_shape)
    # An array of NaNs is in float32, so that it does not widen the other results.
    nan = np.full(shape, np.nan, np.float32) if shape else np.nan
    return _stack([nan if value is None else value for value in results])


def call_pointwise(
    f: Callable[..., Any], x: Any, y: Any, on_progress: OnCount = ignore_count
) -> Inexact[np.ndarray, "*out p"]:
    """f at the points (x[i], y[i]), by one plain call for each."""
    return _stack(_results_at(f, x, y, on_progress))


def call_pointwise_with_nan(
    f: Callable[..., Any],
    x: Any,
    y: Any,
    on_progress: OnCount = ignore_count,
    *,
    default_shape: tuple[int, ...],
) -> Inexact[np.ndarray, "*out p"]:
    """`call_pointwise`, with NaN where f raises one of the `MATH_ERRORS`."""

    def value_or_none(x: float, y: float) -> Any:
        try:
            return f(x, y)
        except MATH_ERRORS:
            return None

    results = _results_at(value_or_none, x, y, on_progress)
    return stack_with_gaps(results, default_shape)


def call_traceable_pointwise(
    f: Callable[..., Any], x: Float[np.ndarray, " p"], y: Float[np.ndarray, " p"]
) -> Inexact[np.ndarray, "*out p"]:
    """`call_pointwise` for a function that JAX can trace.

    Such a function may use what only a JAX array has, such as `x.at`. So if it refuses
    NumPy's numbers, it is called again with JAX's.
    """
    try:
        return call_pointwise(f, x, y)
    except Exception:
        xs, ys = ([jnp.asarray(a, default_float()) for a in z] for z in (x, y))
        return call_pointwise(f, xs, ys)


# Spot checks.


@functools.lru_cache(64)
def entries_to_check(shape: tuple[int, ...], count: int) -> Int[np.ndarray, "2 count"]:
    """The rows and the columns of up to `count` distinct entries of a grid."""
    last_entry = np.array(shape[-2:]) - 1
    entries = np.rint(_CHECK_POSITIONS[:count] * last_entry).astype(int)
    distinct = dict.fromkeys(map(tuple, entries.tolist()))
    return np.array(list(distinct)).T


def rounding_tolerance(
    values: Inexact[np.ndarray, "*out a b"], eps: float
) -> Float[np.ndarray, "*out 1"]:
    """For each output, the difference that is put down to rounding."""
    size = np.abs(values).max((-2, -1), where=np.isfinite(values), initial=0)
    return _MAX_DIFFERENCE_IN_EPS * eps * size[..., None]


def mismatches(
    a: Inexact[np.ndarray, "*out p"],
    b: Inexact[np.ndarray, "*other_out p"],
    tolerance: Float[np.ndarray, "*out 1"],
) -> Bool[np.ndarray, " p"]:
    """The points at which some output differs by more than its tolerance.

    Two values that are both not finite count as equal.
    """
    if a.shape != b.shape:
        return np.ones(a.shape[-1], bool)
    same: Any = (abs(a - b) <= tolerance) | ~(np.isfinite(a) | np.isfinite(b))
    return ~same.reshape(-1, a.shape[-1]).all(0)


def try_call_with_arrays(
    f: Callable[..., Any],
    x: Float[np.ndarray, " p"],
    y: Float[np.ndarray, " p"],
    checked: Int[np.ndarray, " few"],
    reference: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Inexact[np.ndarray, "*out p"] | None:
    """f at all the points by one call, or None if that fails or gives other values.

    Args:
        f: The function.
        x: The first coordinates.
        y: The second coordinates.
        checked: The indices of the points at which the result is checked.
        reference: Computes f at those points by plain calls.
    """
    try:
        # f gets copies, since it may change its arguments in place.
        values = as_numbers(f(x.copy(), y.copy()), "The result of f")
    except Exception:
        return None
    if values.shape[-1:] != x.shape:
        return None
    # This makes a copy, in which integers and flags have become floats.
    values = values * 1.0
    eps = max(float(np.finfo(values.dtype).eps), _MIN_ARRAY_CALL_EPS)
    tolerance = rounding_tolerance(values[..., None], eps)
    expected = reference(x[checked], y[checked])
    is_wrong = mismatches(values[..., checked], expected, tolerance).any()
    return None if is_wrong else values
