"""The one place where calls outside a trace are padded to standard shapes.

JAX compiles a program for every shape, and every new function has a new degree. So
outside a trace a series of modest size is taken to the host, padded with zeros to a
rung of a short ladder, run through the kernel of that rung, and cut back. A NumPy array
is the sign of this path. Any JAX array, whether traced, large or sharded, takes the
other: it stays where it is, and the kernel is compiled for its exact shape.
"""

import functools
import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ._checks import in_trace, namespace, traced
from ._compile import fetch, kernel

# The first rung holds the product of two series of degree 64. Work at that size takes
# milliseconds at most, a hundredth of compiling it.
RUNGS = 128, 256, 384, 512, 768, 1024, 1280
# With more outputs, the zeros would cost more than they save.
MOST_OUTPUTS = 16
# Scattered points go in batches of these sizes, and only up to this many in all.
_BATCHES, MOST_POINTS = (64, 1024), 2**14
# Patches come in these numbers, while they have at most so many coefficients in all.
_PATCHES, _MOST_PADDED = (512, 4096, 16384), 2**23
# A fit takes all its points at once.
_FIT_POINTS = 512, 4096
# Up to this degree, a call at one point skips the padding. So many series wait for one.
SHORT, _MOST_RESIDENT = 32, 32


def rung(degree: int) -> int:
    """The standard degree that holds this one."""
    return next((n for n in RUNGS if n >= degree), degree)


def count_rung(count: int, entries: int) -> int:
    """The standard number, above `count`, of patches with that many entries each."""
    fits = (n for n in _PATCHES if n > count and n * entries <= _MOST_PADDED)
    return next(fits, count)


def is_placed(array: Any) -> bool:
    """Whether it is an untraced JAX array that the user has placed on some devices."""
    return isinstance(array, jax.Array) and not traced(array) and array.committed


def is_modest(array: Array | np.ndarray, axes: int) -> bool:
    """Whether an untraced array, with that many axes of terms, may be padded."""
    split = array.ndim - axes
    outputs, terms = math.prod(array.shape[:split]), max(array.shape[split:], default=1)
    whole = not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1
    return whole and 0 < outputs <= MOST_OUTPUTS and terms <= RUNGS[-1] + 1


def to_host(array: Array, axes: int, *company: Any) -> Any:
    """The array in NumPy, if it is modest, and neither it nor its company is traced."""
    stays = in_trace(array, company) or not is_modest(array, axes)
    return array if stays else np.asarray(array)


def to_device(tree: Any, like: Any = None) -> Any:
    """Results as JAX arrays, on the device that `like` is committed to, if any."""
    pinned = is_placed(like) and not in_trace()
    place = like.sharding if pinned and len(like.sharding.device_set) == 1 else None
    put = lambda a: (
        a if isinstance(a, jax.Array) else jax.device_put(np.array(a), place)
    )
    return jax.tree.map(put, tree)


def resize(coeffs: Inexact[Array | np.ndarray, "..."], degree: tuple[int, ...]) -> Any:
    """Truncate the last `len(degree)` axes, or pad them with zeros."""
    lead = coeffs.ndim - len(degree)
    shape = (*coeffs.shape[:lead], *(n + 1 for n in degree))
    if isinstance(coeffs, np.ndarray):
        result, common = np.zeros(shape, coeffs.dtype), map(min, shape, coeffs.shape)
        index = tuple(map(slice, common))
        result[index] = coeffs[index]
        return result
    widths = [(0, new - old, 0) for new, old in zip(shape, coeffs.shape, strict=True)]
    return jax.lax.pad(coeffs, np.zeros((), coeffs.dtype), widths)


def degree_of(coeffs: Inexact[Array, "*out n m"]) -> tuple[int, int]:
    """The degree in each variable."""
    return coeffs.shape[-2] - 1, coeffs.shape[-1] - 1


def padded(coeffs: Inexact[Array, "*out n m"]) -> Inexact[Array, "*out i j"]:
    """The series with zeros up to its rungs, if it is modest and on the host."""
    on_host = isinstance(coeffs, np.ndarray) and is_modest(coeffs, 2)
    return resize(coeffs, tuple(map(rung, degree_of(coeffs)))) if on_host else coeffs


def hosted(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """A decorator: `kernel`, with its results on the host if its arguments are."""

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = kernel(*static)(f)

        @functools.wraps(f)
        def run(*args: Any) -> Any:
            return fetch(compiled(*args)) if namespace(args) is np else compiled(*args)

        return run

    return decorate


def laddered(
    degree: Callable[[int, int], tuple[int, int]] | None = None,
) -> Callable[[Callable[..., Any]], Any]:
    """A decorator: `hosted`, and there its first argument, a series, is padded.

    If the result is a series too, `degree` gives its degree from that one's.
    """

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = hosted()(f)

        @functools.wraps(f)
        def run(coeffs: Array, *rest: Any) -> Any:
            if namespace(coeffs, rest) is not np:
                return compiled(coeffs, *rest)
            result = compiled(padded(coeffs), *rest)
            return resize(result, degree(*degree_of(coeffs))) if degree else result

        return run

    return decorate


def glue(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for code that only moves, adds or scales entries between kernels.

    On the host it runs as it stands, and compiles nothing. Otherwise it is a `kernel`.
    """

    def decorate(f: Callable[..., Any]) -> Any:
        compiled = kernel(*static)(f)

        @functools.wraps(f)
        def run(*args: Any) -> Any:
            if namespace(args) is not np:
                return compiled(*args)
            with np.errstate(all="ignore"):  # As JAX, give inf and NaN without a word.
                return f(*args)

        return run

    return decorate


class Resident(NamedTuple):
    """A padded series that waits on its device for calls at single points."""

    coeffs: Inexact[Array, "*out n m"]
    ends: Float[Array, "2 2"]
    is_short: Bool[Array, ""]  # Whether its degrees are at most `SHORT`.


_RESIDENT: dict[Hashable, tuple[weakref.ref, Resident]] = {}


def resident(coeffs: Array, axes: int, ends: Any) -> Resident | None:
    """The series so prepared, if it is modest. The latest few are remembered, since
    padding one takes several times as long as the call."""
    # With float64 off, the copy is made in float32.
    key = id(coeffs), axes, ends.tobytes(), jax.enable_x64.value
    if (entry := _RESIDENT.get(key)) and entry[0]() is coeffs:
        return entry[1]
    if traced(coeffs) or not (
        isinstance(coeffs, jax.Array) and is_modest(coeffs, axes)
    ):
        return None
    table = np.asarray(coeffs) if axes == 2 else np.asarray(coeffs)[..., None]
    parts = Resident(padded(table), ends, np.bool(max(degree_of(table)) <= SHORT))  # pyright: ignore[reportArgumentType]
    with jax.core.eval_context():
        series = to_device(parts, like=coeffs)
    if len(_RESIDENT) >= _MOST_RESIDENT:
        _RESIDENT.clear()
    _RESIDENT[key] = weakref.ref(coeffs, lambda _: _RESIDENT.pop(key, None)), series
    return series


def in_rows(z: np.ndarray, length: int) -> np.ndarray:
    """The entries in rows of that length, with the last one repeated to fill up."""
    return z.take(np.arange(z.size + -z.size % length), mode="clip").reshape(-1, length)


def padded_points(array: Array) -> np.ndarray:
    """Data at a few points, on the host, with zeros up to a standard count."""
    count = next(n for n in (*_FIT_POINTS, MOST_POINTS) if n >= array.shape[-1])
    return resize(np.asarray(array), (count - 1,))


def is_few(x: Any, y: Any) -> bool:
    """Whether these points, which are not traced, may be padded."""
    if is_placed(x) or is_placed(y):
        return False
    shape = np.broadcast_shapes(np.shape(x), np.shape(y))
    few = max(shape) <= RUNGS[-1] if _is_grid(x, y) else math.prod(shape) <= MOST_POINTS
    return few and 0 not in shape


def _is_grid(x: Any, y: Any) -> bool:
    return np.shape(x)[1:] == (1,) == np.shape(y)[:-1]


def at_padded_points(
    f: Callable[[np.ndarray, np.ndarray], Array], x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """A pointwise f(x, y), by calls on a standard grid or on standard batches."""
    if _is_grid(x, y):
        rows, columns = (in_rows(z, rung(z.size)) for z in (x, y))
        return np.asarray(f(rows.T, columns))[..., : x.size, : y.size]
    x, y = np.broadcast_arrays(x, y)
    xs, ys = (in_rows(z, _BATCHES[x.size > _BATCHES[0]]) for z in (x, y))
    values = np.concatenate(list(map(f, xs, ys)), -1)[..., : x.size]
    return values.reshape((*values.shape[:-1], *x.shape))
