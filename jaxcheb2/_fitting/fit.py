"""Series from data, at scattered points or on a grid: the front door."""

from typing import Any, Literal

from .._inputs.options import Degree, as_count, as_degree
from .._runtime.limits import require_size_limit
from .._runtime.tracing import eager_unless_traced, in_trace
from .._series.cheb2 import Cheb2
from .._series.domain import Outside, Rectangle, as_outside
from .apart import fit_apart
from .data import Data, read_grid, read_scattered
from .fixed import Fixed, Smoothing, read_smoothing
from .report import FitReport, report_on


def _read_method(
    data: Data, degree: Any, total: Any, smoothing: Smoothing, domain: Any
) -> Fixed | None:
    """None is "auto"."""
    strength, smooth = read_smoothing(smoothing, data.samples.x.dtype)
    if not isinstance(degree, str):
        degree = as_degree(degree)
        require_size_limit(degree, data.shape)
        total = sum(degree) if total is None else as_count(total, "total_degree")
        return Fixed(degree, min(total, sum(degree)), strength, smooth)
    if degree != "auto":
        raise ValueError(f'degree must be n, a pair (n, m) or "auto", not {degree!r}.')
    if in_trace(data.samples, domain):
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass a "
            'number for degree, perhaps with smoothing="auto".'
        )
    if total is not None or (smooth and strength is not None):
        raise ValueError(
            'degree="auto" chooses its own terms and smoothing. Leave out total_degree '
            "and smoothing, or pass a number for degree."
        )
    return None


def _least_squares(
    data: Data,
    degree: Degree | str,
    total: int | None,
    domain: Rectangle | None,
    smoothing: Smoothing,
    robust: bool,
    outside: Outside,
    full_output: bool,
) -> Cheb2 | tuple[Cheb2, FitReport]:
    outside = as_outside(outside)
    with eager_unless_traced(data.samples, domain, smoothing):
        method = _read_method(data, degree, total, smoothing, domain)
        if method is None or robust or data.masks is not None:
            fit, checked = fit_apart(method, data, domain, robust, full_output)
        else:
            fit, checked = method.fit(data, domain)
        coeffs = fit.coeffs.reshape(*data.shape, *fit.coeffs.shape[1:])
        p = Cheb2(coeffs, checked, outside=outside)
        if not full_output:
            return p
        whole = method is None or robust
        varies = isinstance(smoothing, str) and (robust or data.masks is not None)
        return p, report_on(p, fit.figures(), data.points, varies, whole)


def fit(
    x: Any,
    y: Any,
    z: Any,
    degree: Degree | Literal["auto"],
    domain: Rectangle | None = None,
    *,
    weights: Any = None,
    smoothing: Smoothing = 0.0,
    total_degree: int | None = None,
    robust: bool = False,
    outside: Outside = "nan",
    full_output: bool = False,
) -> Any:
    """The series that minimises Σ weights · |z - p(x, y)|² + smoothing · p.roughness().

    Args:
        x: The points' x, of any shape: a list, an array, a pandas column, a meshgrid.
        y: Their y, of the same shape.
        z: Their values, with any output axes in front. Each output is fitted to
            its entries that are not masked.
        degree: n, or (n, m), for at most 4,096 coefficients in all. Outside a trace,
            `"auto"` chooses the smoothness of each axis from the data.
        domain: ((x0, x1), (y0, y1)), by default the bounding box of the points that
            have positive weight.
        weights: These multiply the *squared* residuals, so 1/σ² for errors σ. A point
            of weight 0 is ignored, even if it is NaN.
        smoothing: The weight of the bending energy, or `"auto"` to choose it by
            generalised cross-validation.
        total_degree: Use only the terms T_i T_j with i + j up to this.
        robust: Leave out the outliers of each output, and mark them in the report.
            It takes twice as many points as coefficients.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        full_output: Return (series, report).

    Raises:
        ValueError: If the points do not determine the series, lie outside the domain,
            or are not finite.

    Examples:
        >>> p = jc.fit([0, 2, 0, 2, 1], [0, 0, 1, 1, 0.5], [1, 3, 2, 4, 2.5], 1)
        >>> print(p.domain, f"{p(1.5, 0.25):.3f}")
        ((0.0, 2.0), (0.0, 1.0)) 2.750
    """
    data = read_scattered(x, y, z, weights)
    return _least_squares(
        data, degree, total_degree, domain, smoothing, robust, outside, full_output
    )


def fit_grid(
    x: Any,
    y: Any,
    values: Any,
    degree: Degree | Literal["auto"],
    domain: Rectangle | None = None,
    *,
    weights: Any = None,
    smoothing: Smoothing = 0.0,
    robust: bool = False,
    outside: Outside = "nan",
    full_output: bool = False,
) -> Any:
    """[`fit`][jaxcheb2.fit] for a table, at the cost of a few matrix products.

    Args:
        x: The coordinates of the rows, in any order.
        y: The coordinates of the columns, in any order.
        values: values[..., i, j] belongs to (x[i], y[j]), unless the labels of an
            xarray or a data frame say otherwise.
        degree: As for `fit`. With no weights, smoothing or `robust`, the limit of
            4,096 coefficients applies to each axis alone.
        domain: As for `fit`.
        weights: One for each entry of the table. Zeros mark holes.
        smoothing: As for `fit`.
        robust: As for `fit`.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        full_output: Return (series, report).

    Examples:
        >>> p = jc.fit_grid([0, 1, 2], [5, 4], [[5, 4], [6, 5], [7, 6]], 1)
        >>> print(f"{p(0.5, 4.5):.3f}")
        5.000
    """
    data = read_grid(x, y, values, weights)
    return _least_squares(
        data, degree, None, domain, smoothing, robust, outside, full_output
    )
