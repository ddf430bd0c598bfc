"""The options of adaptive construction, and the ladder of grids they imply."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._checks import USE_X64, require_room
from .._inputs import Degree, as_degree, as_tolerance

_FIRST, _LEAST, DEFAULT_LIMIT, _MOST = 32, 8, 4096, 2**16

# The default rtol, in units of eps. Less keeps coefficients that are only rounding.
_DEFAULT_RTOL = 16


class Options(NamedTuple):
    """Grids have powers of two for degrees, from `first` up to `top`."""

    rtol: float | None
    atol: float
    first: tuple[int, int]
    top: tuple[int, int]
    limit: tuple[int, int]  # The largest degree of the result.
    padded: bool
    progress: bool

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


def _rung(degree: int) -> int:
    return 1 << (max(degree, _LEAST) - 1).bit_length()


def read_options(
    rtol: float | None = None,
    atol: float = 0.0,
    min_degree: Degree | None = None,
    max_degree: Degree | None = None,
    pad_to: Degree | None = None,
    progress: bool = False,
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
    first = min(_FIRST, top[0]), min(_FIRST, top[1])
    if min_degree is not None:
        i, j = as_degree(min_degree, "min_degree")
        if i > n or j > m:
            raise ValueError(
                f"min_degree={(i, j)} exceeds {name}={(n, m)}. Raise {name}."
            )
        first = _rung(i), _rung(j)
    require_room(first if pad_to is None else top)
    rtol = None if rtol is None else as_tolerance(rtol, "rtol")
    atol = as_tolerance(atol, "atol")
    return Options(rtol, atol, first, top, (n, m), pad_to is not None, progress)
