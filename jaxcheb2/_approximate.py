"""`approximate`: the series of a function, at a degree that is found adaptively.

This file reads the arguments and makes the `Cheb2`. The method is in `_adaptive`.
"""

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


class _ApproximateKeywords(TypedDict, total=False):
    """The options, for the overloads that tell type checkers what is returned."""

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
    **options: Unpack[_ApproximateKeywords],
) -> Cheb2: ...
@overload
def approximate(
    f: Callable[..., Any],
    domain: Rectangle | Domain = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_ApproximateKeywords],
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
    """Approximate f by a Chebyshev series, of the degree that its accuracy needs.

    Each axis is refined until its coefficients fall to max(rtol · max|f|, atol), or to
    the rounding error of f itself. The result is then compared with f at points between
    the samples. Each output of f gets its own relative accuracy.

    Args:
        f: A function of two scalars that returns a scalar or an array. Outside a trace
            it may be NumPy, SciPy or plain Python code, or a
            [`blackbox`][jaxcheb2.blackbox].
        domain: The rectangle ((x0, x1), (y0, y1)).
        rtol: The tolerance relative to max|f|. The default is 16 eps.
        atol: The absolute tolerance, for a function that may be zero, or is noisy.
            For noise of standard deviation σ, pass 3σ or more.
        min_degree: The degree of the first grid, which is rounded up to a power of two.
            The default is 32, or 6 for a black box. Raise it if f has a feature so
            narrow that this grid misses it.
        max_degree: The largest degree allowed. The default is 4,096 along each axis.
        max_samples: The most points at which f may be called, outside a trace. Points
            that a black box finds in its cache count too.
        pad_to: A fixed degree for the result, in place of `max_degree`. It makes the
            call work inside `jit`, `vmap`, `scan` and `grad`. Derivatives are
            interpolated at this degree, so it must be enough for them too.
        outside: What the series returns outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        progress: Whether to show a progress bar while sampling, outside a trace.
        full_output: Whether to return the report too. The series is then returned even
            if it did not converge.

    Returns:
        The series, or with `full_output` the pair (series, report).

    Raises:
        ConvergenceError: If a limit is not enough, or f is noisier than the tolerance.
            Outside a trace the error has the best `series` and its `report`.
        ValueError: If f is not finite at a sample.

    Notes:
        When a call with `pad_to` is differentiated, it checks that the degree resolves
        the derivative too. The check covers every entry of an array that f closes over.
        For a series of degree up to `pad_to` that f closes over, it covers changes in
        proportion to the coefficients, or any change if they are all zero. If f uses
        `jax.custom_vjp`, only first derivatives are available.

    Examples:
        >>> p = jc.approximate(lambda x, y: jnp.cos(x * y))
        >>> print(p.degree, f"{p.integral():.12f}")
        (12, 12) 3.784332281469
    """
    options = read_options(
        rtol=rtol,
        atol=atol,
        min_degree=min_degree,
        max_degree=max_degree,
        pad_to=pad_to,
        progress=progress,
        max_samples=max_samples,
        costly=is_costly(f),
    )
    outside = as_outside(outside)
    domain = as_domain(domain)

    def build(coeffs: Any) -> Cheb2:
        # The domain is checked again, now that the precision of f's values is known.
        return Cheb2(coeffs, as_domain(domain, coeffs.dtype), outside=outside)

    p, report = adapt(
        f, ends_of(domain), options, build=build, must_converge=not full_output
    )
    return (p, report) if full_output else p
