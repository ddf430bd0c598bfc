"""The options of adaptive construction, and the ladder of grids they imply."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._inputs.options import Degree, as_count, as_degree, as_tolerance
from .._runtime.errors import USE_X64
from .._runtime.limits import require_size_limit

_FIRST, _LEAST, DEFAULT_LIMIT, _MOST = 32, 8, 4096, 2**16

# The default rtol, in units of eps. Less keeps coefficients that are only rounding.
_DEFAULT_RTOL = 16
# Within a smaller `max_samples`, the first grid could not be doubled.
_AMPLE = 8192


class Options(NamedTuple):
    """Grids have powers of two for degrees, from `first` up to `top`."""

    rtol: float | None
    atol: float
    first: tuple[int, int]
    top: tuple[int, int]
    limit: tuple[int, int]  # The largest degree of the result.
    padded: bool
    progress: bool
    max_samples: int | None
    frugal: bool  # Whether samples are dear. `first` may then be any of its grids.

    def tolerances(self, dtype: Any) -> tuple[float, float]:
        """(rtol, atol) for values of that type."""
        info = jnp.finfo(dtype)
        if self.rtol is None:
            return _DEFAULT_RTOL * float(info.eps), self.atol
        if self.rtol < info.eps and (self.rtol or not self.atol):
            raise ValueError(unresolvable(f"rtol={self.rtol:g}", dtype))
        return self.rtol, self.atol


def unresolvable(tolerance: str, dtype: Any) -> str:
    """The message for a tolerance below rounding."""
    info = jnp.finfo(dtype)
    remedy = f"or {USE_X64}" if info.bits < 64 else "as jax_enable_x64 gives no more"
    return (
        f"{tolerance} is below the rounding error of {info.dtype}, a relative "
        f"{info.eps:.1e}. Raise it, {remedy}."
    )


def full_grid(degree: int) -> int:
    """The least power of two from that degree up."""
    return 1 << (int(degree) - 1).bit_length()


def _rung(degree: int) -> int:
    return full_grid(max(degree, _LEAST))


def _frugal_start(costly: bool, max_samples: int | None) -> int:
    """As small as is safe for a black box. Otherwise, a quarter of the budget."""
    budget = math.inf if max_samples is None else max_samples
    if budget < 100:
        return 4
    return 6 if costly else max(n for n in (6, 8, 16) if n == 6 or 4 * n * n < budget)


def _require_budget(max_samples: int | None, first: tuple[int, int]) -> None:
    grid = math.prod(n + 1 for n in first)
    # The checks. With a large budget f is also traced, and tried with arrays.
    least = grid + 20 if grid < 400 else 2 * grid + grid // 1000 + 250
    if max_samples is not None and max_samples < least:
        raise ValueError(
            f"max_samples={max_samples} is too few for even the first grid, of degree "
            f"{first}. Allow {least:,} at least."
        )


def read_options(
    rtol: float | None = None,
    atol: float = 0.0,
    min_degree: Degree | None = None,
    max_degree: Degree | None = None,
    pad_to: Degree | None = None,
    progress: bool = False,
    max_samples: int | None = None,
    costly: bool = False,
) -> Options:
    """Check the user's options. See `approximate` for their meaning."""
    limits = {
        name: as_degree(degree, name)
        for name, degree in (("max_degree", max_degree), ("pad_to", pad_to))
        if degree is not None
    }
    if len(limits) == 2:
        raise ValueError("pad_to is itself the degree limit. Leave out max_degree.")
    name, (n, m) = limits.popitem() if limits else ("max_degree", (DEFAULT_LIMIT,) * 2)
    if max(n, m) > _MOST:
        raise ValueError(
            f"{name}={(n, m)} is too large for memory: the limit is {_MOST:,} an axis. "
            f"Lower {name}, or split the domain."
        )
    top = _rung(n), _rung(m)
    if max_samples is not None:
        max_samples = as_count(max_samples, "max_samples")
    frugal = costly or (max_samples is not None and max_samples < _AMPLE)
    start = _frugal_start(costly, max_samples) if frugal else _FIRST
    first = min(start, top[0]), min(start, top[1])
    if min_degree is not None:
        i, j = as_degree(min_degree, "min_degree")
        if i > n or j > m:
            raise ValueError(
                f"min_degree={(i, j)} exceeds {name}={(n, m)}. Raise {name}."
            )
        first = _rung(i), _rung(j)
    require_size_limit(first if pad_to is None else top)
    _require_budget(max_samples, first)
    rtol = None if rtol is None else as_tolerance(rtol, "rtol")
    atol = as_tolerance(atol, "atol")
    padded = pad_to is not None
    return Options(
        rtol, atol, first, top, (n, m), padded, progress, max_samples, frugal
    )
