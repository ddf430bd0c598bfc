"""`compose`: a function of one or more series, as a new series.

The composition is sampled and approximated like any other function, by `approximate`.
The work here is to make that function cheap to compile, by padding the series to
standard degrees, and to keep rounding from pushing a point outside a domain, where a
series would return NaN.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._adaptive.options import DEFAULT_MAX_DEGREE
from ._approximate import approximate
from ._inputs.options import as_count
from ._inputs.precision import precision
from ._runtime.differentiation import stop_gradient
from ._runtime.errors import ConvergenceError
from ._runtime.jit import kernel
from ._runtime.padding import padded
from ._runtime.tracing import traced
from ._sampling import BlackBox, Composed
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import common_outside, with_unit_y
from ._series.polynomial import (
    Series,
    domain_of,
    kernel_coeffs,
    kernel_ends,
    require_same_domain,
    require_series,
    series_like,
)

# A curve that touches the edge of a domain may cross it by the error of its own series.
# That is taken to be up to this many eps, times the sum of its absolute coefficients.
# Test: test_a_line_integral_along_a_curve_that_touches_the_edges.
_EDGE_SLACK_IN_EPS = 64


def compose(fn: Callable[..., Any], *series: Cheb2 | Cheb1, **options: Any) -> Any:
    """Approximate fn(p, q, ...) adaptively, where p, q, ... are series.

    Args:
        fn: A function of the series' values. It may itself be a series, so
            `compose(p, cx, cy)` is p along the curve (cx(t), cy(t)).
        *series: One or more series of one kind, on the same domain.
        **options: Any option of [`approximate`][jaxcheb2.approximate].

    Returns:
        A series of the same kind as those given, on their domain. With `full_output`
        it is the pair (series, report).

    Examples:
        >>> p = jc.approximate(lambda x, y: x + y)
        >>> print(f"{jc.compose(jnp.exp, p)(0.5, 0.5):.5f}")
        2.71828
    """
    if not series:
        raise TypeError(
            "compose needs at least one series, as in jc.compose(jnp.exp, p)."
        )
    first = require_series(series[0])
    inner = [
        _at_standard_degree(require_same_domain(first, require_series(p)))
        for p in series
    ]
    outer = _with_edge_slack(fn, series) if isinstance(fn, Series) else fn
    variable_count = domain_of(first).variable_count

    def inner_values(*point: Any) -> list[Array]:
        return [_evaluate_clipped(p, point[:variable_count]) for p in inner]

    if isinstance(outer, BlackBox):
        # A plain function around a black box would hide that its samples are costly.
        f = Composed(outer, inner_values)
    else:
        f = lambda *point: outer(*inner_values(*point))

    options.setdefault("outside", common_outside([p.outside for p in series]))
    if variable_count == 1:
        return _approximate_on_interval(f, first, options)
    return approximate(f, domain_of(first), **options)


def _at_standard_degree(p: Series) -> Series:
    """p, padded where `padded` applies, so that most degrees give the same trace."""
    coeffs = padded(kernel_coeffs(p))
    # A series in one variable stays a single column.
    return series_like(p, coeffs if isinstance(p, Cheb2) else coeffs[..., :1])


def _evaluate_clipped(p: Any, point: Sequence[Any]) -> Array:
    """p at a point of its domain, which rounding may have put just outside."""
    if traced(p, point):
        coordinates = [jnp.asarray(z, precision(p.coeffs)) for z in point]
        return p(*coordinates, outside="clip")
    # Clip in NumPy, and call p in its usual mode, with Python floats for a single
    # point. That reuses the code that is compiled already.
    lower, upper = np.sort(kernel_ends(p))[: len(point)].T
    clipped = np.clip(np.transpose(point), lower, upper).T
    coordinates = clipped if clipped.ndim > 1 else clipped.tolist()
    return p(*coordinates, outside="nan")


def _with_edge_slack(outer: Series, inner: Sequence[Series]) -> Callable[..., Any]:
    """`outer`, with points moved onto its edge if the error of `inner` put them out."""
    if len(inner) != domain_of(outer).variable_count:
        raise TypeError(
            f"A {type(outer).__name__} takes one series for each of its variables, "
            f"not {len(inner)}."
        )

    def slack_of(p: Series) -> Array:
        eps = float(np.finfo(precision(p.coeffs)).eps)
        return _EDGE_SLACK_IN_EPS * eps * abs(kernel_coeffs(p)).sum((-2, -1))

    slacks = [slack_of(p) for p in inner]
    ends = kernel_ends(outer)
    # Outside the domain, high polynomials can overflow, and turn zero terms to NaN.
    evaluate: Any = (
        outer if outer.outside == "extrapolate" else _at_standard_degree(outer)
    )
    return lambda *point: evaluate(*map(_snap_to_interval, point, ends, slacks))


@kernel()
def _snap_to_interval(z: Array, ends: Array, slack: Array) -> Array:
    """Move z to the nearer end if it is outside by at most `slack`.

    The move corrects a rounding error, so it leaves the derivative of z as it is.
    """
    shift = jnp.clip(z, ends.min(), ends.max()) - z
    return z + stop_gradient(jnp.where(abs(shift) <= slack, shift, 0))


def _approximate_on_interval(
    f: Callable[..., Any], like: Series, options: dict[str, Any]
) -> Any:
    """`approximate` for an f that ignores y, as a `Cheb1` on the interval of `like`."""
    if options.get("pad_to") is None and options.get("max_degree") is None:
        options["max_degree"] = DEFAULT_MAX_DEGREE
    # Every degree is 0 in y.
    for name in "min_degree", "max_degree", "pad_to":
        if options.get(name) is not None:
            options[name] = as_count(options[name], name), 0
    interval = domain_of(like)
    domain = with_unit_y(interval)

    def as_cheb1(p: Cheb2) -> Cheb1:
        return Cheb1(kernel_coeffs(p)[..., 0], interval, outside=p.outside)

    def with_one_degree(report: Any) -> Any:
        return report and dataclasses.replace(report, degree=report.degree[0])

    try:
        result: Any = approximate(f, domain, **options)
    except ConvergenceError as error:
        # The error may instead come from a construction inside f, in two variables.
        if isinstance(error.series, Cheb2) and error.series.degree[1] == 0:
            error.series = as_cheb1(error.series)
            error.report = with_one_degree(error.report)
        raise
    if options.get("full_output"):
        p, report = result
        return as_cheb1(p), with_one_degree(report)
    return as_cheb1(result)
