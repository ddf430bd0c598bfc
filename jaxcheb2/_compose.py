"""Functions of series, found adaptively."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._adaptive.options import DEFAULT_LIMIT
from ._approximate import approximate
from ._inputs.options import as_count
from ._inputs.precision import precision
from ._runtime.errors import ConvergenceError
from ._runtime.jit import kernel
from ._runtime.padding import padded
from ._runtime.tracing import traced
from ._sampling import BlackBox, Composed
from ._series.base import (
    Series,
    domain_of,
    matrix,
    on_same_domain,
    rebuilt,
    rectangle,
    require_series,
)
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import common_outside, with_unit_y

# A curve that touches an edge may cross it by this many roundings of its own size.
_CURVE_ERROR = 64


def _on_interval(f: Callable[..., Any], like: Series, options: dict[str, Any]) -> Any:
    """`approximate` for an f that ignores y, as a series on the interval of `like`."""
    if options.get("pad_to") is None and options.get("max_degree") is None:
        options["max_degree"] = DEFAULT_LIMIT
    for name in "min_degree", "max_degree", "pad_to":
        if options.get(name) is not None:
            options[name] = as_count(options[name], name), 0
    domain = with_unit_y(domain_of(like))

    def on_line(p: Cheb2, report: Any) -> tuple[Cheb1, Any]:
        line = Cheb1(matrix(p)[..., 0], domain_of(like), outside=p.outside)
        return line, report and dataclasses.replace(report, degree=report.degree[0])

    try:
        result: Any = approximate(f, domain, **options)
    except ConvergenceError as error:
        if isinstance(error.series, Cheb2) and error.series.degree[1] == 0:
            error.series, error.report = on_line(error.series, error.report)
        raise
    return on_line(*result) if options.get("full_output") else on_line(result, None)[0]


def _standard(p: Series) -> Series:
    """p, padded if it is on the ladder, so that every degree has the same trace."""
    coeffs = padded(matrix(p))
    return rebuilt(p, coeffs if isinstance(p, Cheb2) else coeffs[..., :1])


def _with_slack(outer: Series, series: Sequence[Series]) -> Callable[..., Any]:
    """`outer`, taking a point for on its edge if the error of `series` explains it."""
    if len(series) != domain_of(outer).axes:
        raise TypeError(
            f"A {type(outer).__name__} takes one series for each of its variables, "
            f"not {len(series)}."
        )
    size = lambda p: abs(matrix(p)).sum((-2, -1))
    slacks = [
        _CURVE_ERROR * float(np.finfo(precision(p.coeffs)).eps) * size(p)
        for p in series
    ]
    ends = rectangle(outer)
    outer = outer if outer.outside == "extrapolate" else _standard(outer)
    return lambda *z: outer(*map(_snapped, z, ends, slacks))  # pyright: ignore[reportCallIssue]


@kernel()
def _snapped(z: Array, ends: Array, slack: Array) -> Array:
    shift = jnp.clip(z, ends.min(), ends.max()) - z
    return z + jax.lax.stop_gradient(jnp.where(abs(shift) <= slack, shift, 0))


def _at(p: Any, point: Sequence[Any]) -> Array:
    """p at a point which, rounded to p's precision, may fall a hair outside."""
    if traced(p, point):
        return p(*(jnp.asarray(z, precision(p.coeffs)) for z in point), outside="clip")
    # As Python floats and in the usual mode, so that nothing new is compiled.
    clipped = np.clip(np.transpose(point), *np.sort(rectangle(p))[: len(point)].T).T
    return p(*(clipped if clipped.ndim > 1 else clipped.tolist()), outside="nan")


def compose(fn: Callable[..., Any], *series: Cheb2 | Cheb1, **options: Any) -> Any:
    """The series of fn(p, q, ...), found adaptively. It is of the same kind as they.

    Args:
        fn: A function of the series' values. It may itself be a series, so
            `compose(p, cx, cy)` is p along the curve (cx(t), cy(t)).
        *series: One or more series of one kind, on the same domain.
        **options: Any option of [`approximate`][jaxcheb2.approximate].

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
    inner = [_standard(on_same_domain(first, require_series(p))) for p in series]
    fn = _with_slack(fn, series) if isinstance(fn, Series) else fn
    axes = domain_of(first).axes

    values = lambda *z: [_at(p, z[:axes]) for p in inner]
    f = Composed(fn, values) if isinstance(fn, BlackBox) else lambda *z: fn(*values(*z))
    options.setdefault("outside", common_outside([p.outside for p in series]))
    if axes == 1:
        return _on_interval(f, first, options)
    return approximate(f, domain_of(first), **options)
