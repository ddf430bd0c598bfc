"""Series from data, at scattered points or on a grid: the front door."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array

from .._checks import in_trace, require_room, while_tracing
from .._compile import fetch
from .._inputs import Degree, as_count, as_degree
from .._series.cheb2 import Cheb2
from .._series.domain import Domain, Outside, Rectangle, as_outside
from .audit import audit
from .auto import Auto
from .data import Data, read_grid, read_scattered
from .fixed import Fixed, Smoothing, read_smoothing
from .report import Figures, Fit, FitReport, joined, report_on
from .robust import find_outliers

__all__ = ["FitReport", "fit", "fit_grid"]  # Pickles look for the report's class here.

Method = Fixed | Auto


def _read_method(data: Data, degree: Any, total: Any, smoothing: Smoothing) -> Method:
    strength, smooth = read_smoothing(smoothing, data.samples.x.dtype)
    if not isinstance(degree, str):
        degree = as_degree(degree)
        require_room(degree, data.shape)
        total = sum(degree) if total is None else as_count(total, "total_degree")
        return Fixed(degree, min(total, sum(degree)), strength, smooth)
    if degree != "auto":
        raise ValueError(f'degree must be n, a pair (n, m) or "auto", not {degree!r}.')
    if in_trace(data.samples):
        raise ValueError(
            "Inside jit, grad or vmap the degree cannot depend on the data. Pass a "
            'number for degree, perhaps with smoothing="auto".'
        )
    if total is not None or (smooth and strength is not None):
        raise ValueError(
            'degree="auto" chooses its own terms and smoothing. Leave out total_degree '
            "and smoothing, or pass a number for degree."
        )
    return Auto()


def _robustly(method: Method, data: Data, domain: Domain) -> Fit:
    """The ordinary fit of one output, without its outliers."""
    _, ends = audit(data, domain, 1)
    outliers = find_outliers(method.attempt, data.samples, ends, method.needed)
    fit, _ = method.fit(data.part(data.samples.z, outliers), domain)
    return Fit(fit.coeffs, lambda: fit.figures()._replace(outliers=outliers[None]))


def _apart(
    method: Method, data: Data, domain: Domain, robust: bool, full_output: bool
) -> tuple[Array, Figures | None, np.ndarray]:
    """Fit groups of outputs, each on its own. Also returns each output's group."""
    is_auto = isinstance(method, Auto)

    def one(z: Array, mask: Any) -> tuple[Array, Figures | None]:
        part, fresh = data.part(z, mask), Auto() if is_auto else method
        fit = _robustly(fresh, part, domain) if robust else fresh.fit(part, domain)[0]
        return fetch(fit.coeffs), fit.figures() if full_output else None

    z, masks = data.samples.z, data.masks
    if robust and in_trace() and len(z) > 1:  # So that the loop is compiled once.
        found = jax.lax.map(lambda a: one(a[0][None], a[1]), (z, masks))
        return *jax.tree.map(lambda a: a[:, 0], found), np.arange(len(z))
    groups = [[k] for k in range(len(z))] if robust or is_auto else data.groups()
    mask = lambda outputs: None if masks is None else masks[outputs[0]]
    coeffs, figures = joined([one(fetch(z)[np.array(g)], mask(g)) for g in groups])
    order = np.argsort(np.concatenate(groups))
    if figures is not None:
        sorted_ = jax.tree.map(lambda a: a[order], figures[:3])
        figures = Figures(*sorted_, *figures[3:])
    group = np.repeat(np.arange(len(groups)), [*map(len, groups)])
    return coeffs[order], figures, group[order]


def _least_squares(
    data: Data,
    degree: Degree | str,
    total: int | None,
    domain: Rectangle | Domain | None,
    smoothing: Smoothing,
    robust: bool,
    outside: Outside,
    full_output: bool,
) -> Cheb2 | tuple[Cheb2, FitReport]:
    outside = as_outside(outside)
    with while_tracing(data.samples, domain, smoothing):
        method = _read_method(data, degree, total, smoothing)
        whole = robust or isinstance(method, Auto)
        if is_apart := whole or data.masks is not None:
            if isinstance(method, Fixed):
                method.require_room(data.samples, weighted=True)
            domain, _ = audit(data, domain, 1)
            coeffs, figures, group = _apart(method, data, domain, robust, full_output)
        else:
            fit, domain = method.fit(data, domain)
            coeffs, group = fit.coeffs, np.zeros(len(fit.coeffs))
            figures = fit.figures() if full_output else None
        p = Cheb2(
            coeffs.reshape(*data.shape, *coeffs.shape[1:]), domain, outside=outside
        )
        if figures is None:
            return p
        residual, noise, used = (a.reshape(data.shape) for a in figures[:3])
        if not (is_apart and isinstance(smoothing, str)):
            used = figures.smoothing[0]
        outliers = jax.tree.map(
            lambda a: a.reshape(data.shape + data.points), figures.outliers
        )
        figures = Figures(
            residual, noise, used, figures.condition.max(), figures.root, outliers
        )
        return p, report_on(
            p, figures, group.astype(np.int32).reshape(data.shape), whole
        )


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
