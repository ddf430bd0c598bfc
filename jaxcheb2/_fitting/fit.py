"""`fit` and `fit_grid`: read the data and options, choose the method, build the series.

In the common case all outputs share one least-squares problem, and go straight to
`FixedDegree`. An automatic degree, a robust fit, or masks that differ between the
outputs go through `per_output`.
"""

from typing import Any, Literal

from .._inputs.options import Degree, as_count, as_degree
from .._runtime.limits import require_size_limit
from .._runtime.tracing import eager_unless_traced, in_trace
from .._series.cheb2 import Cheb2
from .._series.domain import Outside, Rectangle, as_outside
from .data.reading import FitData, read_grid, read_scattered
from .fixed_degree import FixedDegree, Smoothing, read_smoothing
from .per_output import fit_per_output
from .report import FitReport, make_report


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
    """Fit a series to values at scattered points, by least squares.

    The series p minimises Σ weights · |z - p(x, y)|² + smoothing · p.roughness().

    Args:
        x: The points' x coordinates, in any shape: a list, an array, a pandas column or
            a meshgrid.
        y: Their y coordinates, in the same shape.
        z: Their values, with any output axes in front. Each output is fitted to those
            of its entries that are not masked.
        degree: n, or a pair (n, m), for at most 4,096 coefficients in all. Outside a
            trace, `"auto"` chooses the smoothness of each axis from the data.
        domain: The rectangle ((x0, x1), (y0, y1)). The default is the bounding box of
            the points that have positive weight.
        weights: These multiply the *squared* residuals, so use 1/σ² for errors σ. A
            point of weight 0 is ignored, even if it is NaN.
        smoothing: The weight of the bending energy, or `"auto"` to choose it by
            generalised cross-validation.
        total_degree: If given, only the terms T_i T_j with i + j up to this are used.
        robust: Whether to leave out the outliers of each output, and mark them in the
            report. This needs twice as many points as coefficients.
        outside: What the series gives outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        full_output: Whether to return a report too.

    Returns:
        The series, or with `full_output` the pair (series, report).

    Raises:
        ValueError: If the points do not determine the series, lie outside the domain,
            or are not finite.

    Notes:
        - In place of twice the coefficients, `robust` needs at least 6 points with
          smoothing, and at least 10 with `degree="auto"`.
        - If the values come in equal steps, such as counts, `robust` takes none within
          three steps of the fit for an outlier. The exception is where a surface that
          is not constant passes exactly through all the others.
        - With `robust`, `degree="auto"` and many points, a small cluster of outliers is
          left out together with the points around it.
        - To estimate the noise, `smoothing="auto"` counts identical rows as one, though
          they still weigh more in the fit. If the same point also has differing values,
          all its rows count.
        - `degree="auto"` needs memory in proportion to the number of points only if
          some rows are identical.

    Examples:
        >>> p = jc.fit([0, 2, 0, 2, 1], [0, 0, 1, 1, 0.5], [1, 3, 2, 4, 2.5], 1)
        >>> print(p.domain, f"{p(1.5, 0.25):.3f}")
        ((0.0, 2.0), (0.0, 1.0)) 2.750
    """
    return _fit_data(
        read_scattered(x, y, z, weights),
        degree,
        domain,
        smoothing=smoothing,
        total_degree=total_degree,
        robust=robust,
        outside=outside,
        full_output=full_output,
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
    """Fit a series to a table of values, by least squares.

    This is [`fit`][jaxcheb2.fit] on a grid, where it costs only a few matrix products.

    Args:
        x: The coordinates of the rows, in any order.
        y: The coordinates of the columns, in any order.
        values: The table. values[..., i, j] belongs to (x[i], y[j]), unless the labels
            of an xarray or a data frame say otherwise.
        degree: As for `fit`. With no weights, smoothing or `robust`, the limit of
            4,096 coefficients applies to each axis alone.
        domain: As for `fit`.
        weights: One weight for each entry of the table. Zeros mark holes.
        smoothing: As for `fit`.
        robust: As for `fit`.
        outside: What the series gives outside its domain. See
            [`Cheb2`][jaxcheb2.Cheb2].
        full_output: Whether to return a report too.

    Returns:
        The series, or with `full_output` the pair (series, report).

    Examples:
        >>> p = jc.fit_grid([0, 1, 2], [5, 4], [[5, 4], [6, 5], [7, 6]], 1)
        >>> print(f"{p(0.5, 4.5):.3f}")
        5.000
    """
    return _fit_data(
        read_grid(x, y, values, weights),
        degree,
        domain,
        smoothing=smoothing,
        total_degree=None,
        robust=robust,
        outside=outside,
        full_output=full_output,
    )


def _fit_data(
    data: FitData,
    degree: Degree | str,
    domain: Rectangle | None,
    *,
    smoothing: Smoothing,
    total_degree: int | None,
    robust: bool,
    outside: Outside,
    full_output: bool,
) -> Cheb2 | tuple[Cheb2, FitReport]:
    outside = as_outside(outside)
    with eager_unless_traced(data.samples, domain, smoothing):
        fixed = _read_fixed_degree(data, degree, total_degree, smoothing, domain)
        outputs_differ = robust or data.masks is not None
        # With degree="auto" there is no fixed method, and each output has its own fit.
        if fixed is None or outputs_differ:
            result, checked_domain = fit_per_output(
                fixed, data, domain, robust=robust, with_statistics=full_output
            )
        else:
            result, checked_domain = fixed.fit(data, domain)
        p = Cheb2(data.unflatten(result.coeffs), checked_domain, outside=outside)
        if not full_output:
            return p
        return p, make_report(
            p,
            result.statistics(),
            data.point_shape,
            smoothing_per_output=isinstance(smoothing, str) and outputs_differ,
            errors_are_leaves=fixed is None or robust,
        )


def _read_fixed_degree(
    data: FitData, degree: Any, total_degree: Any, smoothing: Smoothing, domain: Any
) -> FixedDegree | None:
    """Check the options. Returns their method, or None for `degree="auto"`."""
    strength, penalised = read_smoothing(smoothing, data.samples.x.dtype)
    if not isinstance(degree, str):
        degree = as_degree(degree)
        require_size_limit(degree, data.output_shape)
        total = sum(degree)
        if total_degree is not None:
            total = min(as_count(total_degree, "total_degree"), total)
        return FixedDegree(degree, total, smoothing=strength, penalised=penalised)
    if degree != "auto":
        raise ValueError(f'degree must be n, a pair (n, m) or "auto", not {degree!r}.')
    if in_trace(data.samples, domain):
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass a "
            'number for degree, perhaps with smoothing="auto".'
        )
    if total_degree is not None or (penalised and strength is not None):
        raise ValueError(
            'degree="auto" chooses its own terms and smoothing. Leave out total_degree '
            "and smoothing, or pass a number for degree."
        )
    return None
