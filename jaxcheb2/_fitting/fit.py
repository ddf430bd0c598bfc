"""Series from data: least squares at points or on a grid, and interpolation."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._checks import require, require_room, spoil, traced, warn_if, while_tracing
from .._inputs import Degree, as_count, as_degree, as_real
from .._ladder import to_device
from .._series.base import rectangle
from .._series.cheb2 import Cheb2
from .._series.domain import Domain, Outside, Rectangle, as_outside
from .._show import show_fields
from .audit import audit, count_distinct, require_resolved
from .data import Data, read_grid, read_scattered
from .least_squares import Solution, misfit, solve, solve_separable

# A fit factors a dense matrix with this many columns at most.
_MAX_COEFFICIENTS = 4096

Smoothing = ArrayLike | Literal["auto"]


class FitReport(eqx.Module):
    """How a fit went.

    Attributes:
        residual: The weighted root mean square of the residuals, for each output.
        condition: The condition number of the weighted design matrix. With smoothing
            it is that of the penalised problem, with its columns scaled.
            If the outputs have different masks, it is the largest of theirs.
        smoothing: The smoothing that was used. `"auto"` chooses one for all outputs,
            or, if their masks differ, one for each.
    """

    residual: Float[Array, "*out"]
    condition: Float[Array, ""]
    smoothing: Float[Array, "*#out"]

    def __repr__(self) -> str:
        return show_fields(self)


def _count_terms(degree: tuple[int, int], total: int) -> int:
    i = np.arange(min(degree[0], total) + 1)
    return int((np.minimum(total - i, degree[1]) + 1).sum())


def _require_few(count: int, what: str) -> None:
    if count > _MAX_COEFFICIENTS:
        raise ValueError(
            f"The fit has {count:,} coefficients{what}, and the limit is "
            f"{_MAX_COEFFICIENTS:,}. Lower the degree, or split the domain."
        )


def _read_smoothing(smoothing: Smoothing, dtype: np.dtype) -> tuple[Any, bool]:
    """(The value, or None for "auto"; whether it may be above zero)."""
    message = 'smoothing must be "auto" or one finite number from 0 up.'
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(message)
        return None, True
    value = as_real(smoothing, "smoothing")
    value = (value if traced(value) else np.asarray(value)).astype(dtype)
    value = require(value, value.ndim or ~((value >= 0) & (value < np.inf)), message)
    return value, traced(value) or bool(value > 0)


def _solve(
    data: Data,
    degree: tuple[int, int],
    total: int,
    domain: Rectangle | Domain | None,
    smoothing: Smoothing,
) -> tuple[Solution, Domain]:
    """Check everything, and solve by the cheapest way that applies."""
    samples, count = data.samples, _count_terms(degree, total)
    strength, smooth = _read_smoothing(smoothing, samples.x.dtype)
    if samples.on_grid and samples.weights is None and not smooth:
        _require_few(max(degree) + 1, " along an axis")
        rows, columns = samples.z.shape[1:]
        if rows <= degree[0] or columns <= degree[1]:
            raise ValueError(
                f"A {rows} × {columns} table has fewer points than degree {degree} has "
                "coefficients along an axis. Lower the degree, or pass smoothing."
            )
        checked, ends = audit(data, domain, count)
        solution = solve_separable(samples, ends, degree=degree)
    else:
        _require_few(count, "")
        needed = _count_terms(degree, min(total, 1)) if smooth else count
        checked, ends = audit(data, domain, needed)
        solution = solve(
            samples, ends, strength, degree=degree, total=total, smooth=smooth
        )
    if traced(ends):  # They are NaN if the audit failed, and raised no error.
        solution = spoil(solution, ~jnp.isnan(ends).any(), (samples, strength, ends))
    return solution, checked


def _vetted(solution: Solution, data: Data) -> Solution:
    """The solution, if the points determine it, with a warning if it is unsound."""
    if not traced(solution.determined) and not solution.determined:
        require_resolved(data, count_distinct)
    coeffs = require(
        solution.coeffs,
        ~solution.determined,
        "The points do not determine the coefficients: they lie on one line or curve, "
        "too few of them are distinct, or they cover almost none of the domain. Lower "
        "the degree, add points, or, unless they lie on one line, pass smoothing.",
        sources=data.samples,
    )
    singular = solution.condition > 1 / 16 / float(np.finfo(coeffs.dtype).eps)
    warn_if(
        solution.determined & singular,
        "The fit is ill-conditioned: it matches the data, but noise and rounding are "
        "magnified in its coefficients, and in its values away from the points. Lower "
        "the degree, shrink the domain, or pass smoothing.",
    )
    warn_if(
        solution.determined & ~singular & solution.magnified,
        "Noise in the data is magnified: the fit matches the points, but is far off "
        'between them. Lower the degree, add points, or pass smoothing="auto".',
    )
    return solution._replace(coeffs=coeffs)


def _series(data: Data, coeffs: Array, domain: Domain, outside: Outside) -> Cheb2:
    return Cheb2(
        coeffs.reshape(*data.shape, *coeffs.shape[1:]), domain, outside=outside
    )


def _least_squares(
    data: Data,
    degree: Degree,
    total: int | None,
    domain: Rectangle | Domain | None,
    smoothing: Smoothing,
    outside: Outside,
    full_output: bool,
) -> Cheb2 | tuple[Cheb2, FitReport]:
    degree, outside = as_degree(degree), as_outside(outside)
    require_room(degree, data.shape)
    total = (
        sum(degree)
        if total is None
        else min(as_count(total, "total_degree"), sum(degree))
    )
    with while_tracing(data.samples, domain, smoothing):
        if data.masks is not None:
            p, report = _each_on_its_own(
                data, degree, total, domain, smoothing, outside
            )
            return (p, report) if full_output else p
        solution, checked = _solve(data, degree, total, domain, smoothing)
        solution = _vetted(solution, data)
        p = _series(data, solution.coeffs, checked, outside)
    if not full_output:
        return p
    residual = misfit(solution.coeffs, data.samples.standard(), rectangle(p))
    figures = residual.reshape(data.shape), solution.condition, solution.smoothing
    return p, FitReport(*to_device(figures))


def _each_on_its_own(
    data: Data,
    degree: tuple[int, int],
    total: int,
    domain: Rectangle | Domain | None,
    smoothing: Smoothing,
    outside: Outside,
) -> tuple[Cheb2, FitReport]:
    """Fit outputs whose masks differ, each to its own points, on the domain of all."""
    domain, _ = audit(data, domain, 1)
    members, parts, conditions = [], [], []
    for outputs, group in data.groups():
        fitted: Any = _least_squares(
            group, degree, total, domain, smoothing, outside, True
        )
        p, report = fitted
        members += outputs
        parts.append((p.coeffs, report.residual, report.smoothing.repeat(len(outputs))))
        conditions.append(report.condition)
    coeffs, residual, used = (
        jnp.concatenate(part)[np.argsort(members)] for part in zip(*parts, strict=True)
    )
    used = used.reshape(data.shape) if isinstance(smoothing, str) else used[0]
    report = FitReport(residual.reshape(data.shape), jnp.stack(conditions).max(), used)
    return _series(data, coeffs, domain, outside), report


def fit(
    x: Any,
    y: Any,
    z: Any,
    degree: Degree,
    domain: Rectangle | None = None,
    *,
    weights: Any = None,
    smoothing: Smoothing = 0.0,
    total_degree: int | None = None,
    outside: Outside = "nan",
    full_output: bool = False,
) -> Any:
    """The series that minimises Σ weights · |z - p(x, y)|² + smoothing · p.roughness().

    Args:
        x: The points' x, of any shape: a list, an array, a pandas column, a meshgrid.
        y: Their y, of the same shape.
        z: Their values, with any output axes in front. Each output is fitted to
            its entries that are not masked.
        degree: n, or (n, m). At most 4,096 coefficients in all.
        domain: ((x0, x1), (y0, y1)), by default the bounding box of the points that
            have positive weight.
        weights: These multiply the *squared* residuals, so 1/σ² for errors σ. A point
            of weight 0 is ignored, even if it is NaN.
        smoothing: The weight of the bending energy, or `"auto"` to choose it by
            generalised cross-validation.
        total_degree: Use only the terms T_i T_j with i + j up to this.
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
        data, degree, total_degree, domain, smoothing, outside, full_output
    )


def fit_grid(
    x: Any,
    y: Any,
    values: Any,
    degree: Degree,
    domain: Rectangle | None = None,
    *,
    weights: Any = None,
    smoothing: Smoothing = 0.0,
    outside: Outside = "nan",
    full_output: bool = False,
) -> Any:
    """[`fit`][jaxcheb2.fit] for a table, at the cost of a few matrix products.

    Args:
        x: The coordinates of the rows, in any order.
        y: The coordinates of the columns, in any order.
        values: values[..., i, j] belongs to (x[i], y[j]), unless the labels of an
            xarray or a data frame say otherwise.
        degree: n, or (n, m). With no weights and no smoothing, the limit of 4,096
            coefficients applies to each axis alone.
        domain: As for `fit`.
        weights: One for each entry of the table. Zeros mark holes.
        smoothing: As for `fit`.
        outside: See [`Cheb2`][jaxcheb2.Cheb2].
        full_output: Return (series, report).

    Examples:
        >>> p = jc.fit_grid([0, 1, 2], [5, 4], [[5, 4], [6, 5], [7, 6]], 1)
        >>> print(f"{p(0.5, 4.5):.3f}")
        5.000
    """
    data = read_grid(x, y, values, weights)
    return _least_squares(data, degree, None, domain, smoothing, outside, full_output)


def lagrange(x: Any, y: Any, values: Any, *, outside: Outside = "nan") -> Cheb2:
    """The interpolant of a table on any tensor grid, on the grid's bounding box.

    It warns if the grid makes interpolation ill-conditioned, as many equispaced points
    do.

    Args:
        x: From 2 to 4,096 distinct coordinates, in any order.
        y: Likewise.
        values: values[..., i, j] belongs to (x[i], y[j]).
        outside: See [`Cheb2`][jaxcheb2.Cheb2].

    Examples:
        >>> p = jc.lagrange([0, 1, 3], [0, 1], [[0, 0], [0, 1], [0, 9]])
        >>> print(f"{p(2, 0.5):.3f}")
        2.000
    """
    data = read_grid(x, y, values, None)
    samples = data.samples
    if samples.weights is not None:
        raise ValueError(
            "An interpolant needs every value, but some are masked. Use fit_grid."
        )
    if min(samples.x.size, samples.y.size) < 2:
        raise ValueError(
            "Each axis needs at least two nodes, to span a domain. Add one."
        )
    with while_tracing(samples):
        return _interpolant(data, outside)


def _interpolant(data: Data, outside: Outside) -> Cheb2:
    samples = data.samples
    for name, nodes in (("x", samples.x), ("y", samples.y)):
        xp = jnp if traced(nodes) else np
        repeats = (xp.diff(xp.sort(xp.asarray(nodes).ravel())) == 0).sum()
        if not traced(repeats) and repeats:
            require_resolved(data, count_distinct)
        message = f"{name} has {{count}} repeated nodes. Remove them, or use fit_grid."
        samples = samples._replace(z=require(samples.z, repeats, message))
    degree = samples.x.size - 1, samples.y.size - 1
    solution, domain = _solve(
        data._replace(samples=samples), degree, sum(degree), None, 0.0
    )
    warn_if(
        ~(solution.condition < float(np.finfo(samples.x.dtype).eps) ** (-1 / 3)),
        "Interpolation on this grid is ill-conditioned: it magnifies errors in the "
        "values greatly. Sample at jc.nodes, or use jc.fit_grid with a lower degree.",
    )
    return _series(data, solution.coeffs, domain, outside)
