"""Series whose degree is found adaptively."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack, overload

from ._adaptive import Report, adapt, read_options
from ._inputs.options import Degree
from ._sampling import is_costly
from ._series.cheb2 import Cheb2
from ._series.domain import (
    SQUARE,
    Domain,
    Outside,
    Rectangle,
    as_domain,
    as_outside,
    ends_of,
)


class _Keywords(TypedDict, total=False):
    rtol: float | None
    atol: float
    min_degree: Degree | None
    max_degree: Degree | None
    max_samples: int | None
    pad_to: Degree | None
    outside: Outside
    progress: bool


@overload
def approximate(
    f: Callable[..., Any],
    domain: Rectangle | Domain = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> Cheb2: ...
@overload
def approximate(
    f: Callable[..., Any],
    domain: Rectangle | Domain = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[Cheb2, Report]: ...
def approximate(
    f: Callable[..., Any],
    domain: Rectangle | Domain = SQUARE,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    min_degree: Degree | None = None,
    max_degree: Degree | None = None,
    max_samples: int | None = None,
    pad_to: Degree | None = None,
    outside: Outside = "nan",
    progress: bool = False,
    full_output: bool = False,
) -> Cheb2 | tuple[Cheb2, Report]:
    """The series of f, with the degree that its accuracy needs.

    Each axis is refined until its coefficients fall to max(rtol · max|f|, atol), or to
    the rounding error of f itself, and the result is checked between the samples. Each
    output of f gets its own relative accuracy.

    Args:
        f: A function of two scalars that returns a scalar or an array. Outside a trace
            it may be NumPy, SciPy or plain Python code, or a
            [`blackbox`][jaxcheb2.blackbox].
        domain: ((x0, x1), (y0, y1)).
        rtol: The tolerance relative to max|f|. By default 16 eps.
        atol: The absolute tolerance, for a function that may be zero, or is noisy.
            For noise of standard deviation σ, pass 3σ or more.
        min_degree: The degree of the first grid, rounded up to a power of two. By
            default it is 32, or 6 for a black box. Raise it if f has a feature so
            narrow that this grid misses it.
        max_degree: The largest degree allowed, by default 4,096 an axis.
        max_samples: The most points at which f may be called, outside a trace. Those
            that a black box remembers count too.
        pad_to: A fixed degree for the result, in place of `max_degree`. It makes the
            call work inside `jit`, `vmap`, `scan` and `grad`. Derivatives are
            interpolated at this degree, so it must be enough for them too.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        progress: Show a progress bar while sampling, outside a trace.
        full_output: Return (series, report), even if the series did not converge.

    Raises:
        ConvergenceError: If a limit is not enough, or f is noisier than the tolerance.
            Outside a trace it has the best `series` and its `report`.
        ValueError: If f is not finite at a sample.

    Examples:
        >>> p = jc.approximate(lambda x, y: jnp.cos(x * y))
        >>> print(p.degree, f"{p.integral():.12f}")
        (12, 12) 3.784332281469
    """
    options = read_options(
        rtol, atol, min_degree, max_degree, pad_to, progress, max_samples, is_costly(f)
    )
    outside, checked = as_outside(outside), as_domain(domain)
    build = lambda c: Cheb2(c, as_domain(checked, c.dtype), outside=outside)
    p, report = adapt(f, ends_of(checked), options, not full_output, build)
    return (p, report) if full_output else p
