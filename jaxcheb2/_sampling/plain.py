"""Calls of a user's function with plain numbers, which define it.

A trace of f, or a call with whole arrays, is only a short cut. f may catch the error
that a tracer causes, print its argument, or draw a random number, and `np.max([x, y])`
means something else for arrays. So a short cut is first compared with plain calls.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .._inputs.containers import as_numbers
from .._inputs.precision import default_float

# What plain Python raises where NumPy would give NaN, as for math.log(0) and 1 / 0.
MATH_ERRORS = ArithmeticError, ValueError

# Where short cuts are checked, as shares of a grid's sides: a point in each quarter,
# the corners, and then a sequence that spreads evenly, by the plastic number's powers.
_SPOTS = np.concatenate(
    [
        [[0.29, 0.66], [0.79, 0.38], [0.6, 0.87], [0.41, 0.16]],
        [[0, 0], [0, 1], [1, 0], [1, 1]],
        np.outer(np.arange(1, 57), [0.7548776662, 0.5698402910]) % 1,
    ]
)


@functools.lru_cache(64)
def spots(shape: tuple[int, ...], count: int) -> Int[np.ndarray, "2 count"]:
    """The rows and columns of up to `count` entries that stand for a grid."""
    entries = np.rint(_SPOTS[:count] * (np.array(shape[-2:]) - 1)).astype(int)
    return np.array(list(dict.fromkeys(map(tuple, entries.tolist())))).T


def _results(
    f: Callable[..., Any], x: Any, y: Any, advance: Callable[[int], Any]
) -> list[Any]:
    results = []
    # Let a NumPy number print as Python's does, in case f writes it out.
    with np.printoptions(legacy="1.25"):
        for point in zip(x, y, strict=True):
            results.append(f(*point))
            advance(1)
    return results


def _stacked(results: list[Any]) -> Inexact[np.ndarray, "*out p"]:
    return np.moveaxis(as_numbers(results, "The result of f"), 0, -1)


def one_by_one(
    f: Callable[..., Any], x: Any, y: Any, advance: Callable[[int], Any] = int
) -> Inexact[np.ndarray, "*out p"]:
    """f at each point. `advance` hears of every call."""
    return _stacked(_results(f, x, y, advance))


def stacked_with_gaps(
    results: list[Any], shape: tuple[int, ...]
) -> Inexact[np.ndarray, "*out p"]:
    """The results, with NaN for None. That has `shape`, unless they show their own."""
    shape = next((np.shape(value) for value in results if value is not None), shape)
    nan = np.full(shape, np.nan, np.float32) if shape else np.nan
    return _stacked([nan if value is None else value for value in results])


def leniently(
    shape: tuple[int, ...],
    f: Callable[..., Any],
    x: Any,
    y: Any,
    advance: Callable[[int], Any] = int,
) -> Inexact[np.ndarray, "*out p"]:
    """`one_by_one`, with NaN where f raises one of the `MATH_ERRORS`."""

    def attempt(x: float, y: float) -> Any:
        try:
            return f(x, y)
        except MATH_ERRORS:
            return None

    return stacked_with_gaps(_results(attempt, x, y, advance), shape)


def not_finite(point: tuple[float, float], value: Any) -> ValueError:
    """The error for such a sample."""
    return ValueError(
        f"f is not finite at (x, y) = ({point[0]}, {point[1]}), where it gives "
        f"{value}. Choose a domain on which f is smooth and finite, its edges "
        "included. If f has a limit there, jc.piecewise finds it."
    )


def as_reference(
    f: Callable[..., Any], x: Float[np.ndarray, " p"], y: Float[np.ndarray, " p"]
) -> Inexact[np.ndarray, "*out p"]:
    """`one_by_one` for a function that JAX can trace, and which may need JAX arrays."""
    try:
        return one_by_one(f, x, y)
    except Exception:
        xs, ys = ([jnp.asarray(a, default_float()) for a in z] for z in (x, y))
        return one_by_one(f, xs, ys)


def rounding(
    values: Inexact[np.ndarray, "*out a b"], eps: float
) -> Float[np.ndarray, "*out 1"]:
    """The difference between two ways to compute f that is not worth a second look."""
    size = np.abs(values).max((-2, -1), where=np.isfinite(values), initial=0)
    return 16 * eps * size[..., None]


def differ(a: np.ndarray, b: np.ndarray, slack: np.ndarray) -> Bool[np.ndarray, " p"]:
    """The points at which any output differs by more than its slack."""
    if a.shape != b.shape:
        return np.ones(a.shape[-1], bool)
    same: Any = (abs(a - b) <= slack) | ~(np.isfinite(a) | np.isfinite(b))
    return ~same.reshape(-1, a.shape[-1]).all(0)


def all_at_once(
    f: Callable[..., Any],
    x: Float[np.ndarray, " p"],
    y: Float[np.ndarray, " p"],
    checked: Int[np.ndarray, " few"],
    plainly: Callable[..., np.ndarray],
) -> Inexact[np.ndarray, "*out p"] | None:
    """f by one call with arrays, if it agrees with `plainly` where it is `checked`."""
    try:
        values = as_numbers(f(x.copy(), y.copy()), "The result of f")
    except Exception:
        return None
    if values.shape[-1:] != x.shape:
        return None
    values = values * 1.0
    # Libraries often have other code for arrays, which may differ in a few more digits.
    eps = max(float(np.finfo(values.dtype).eps), 1e-13)
    slack = rounding(values[..., None], eps)
    wrong = differ(values[..., checked], plainly(x[checked], y[checked]), slack)
    return None if wrong.any() else values
