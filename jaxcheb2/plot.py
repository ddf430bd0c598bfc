"""Pictures of series. They need matplotlib, which is imported on first use.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords,
such as `levels=` or `cmap=`, go to the matplotlib method that draws.

A series is drawn from its values on an equispaced grid, which is finer for a higher
degree. Only `error` uses a Chebyshev grid, since errors vary fastest near the edges.

Examples:
    >>> p = jc.approximate(lambda x, y: jnp.sin(3 * x * y))
    >>> jc.plot.contour(p).figure.savefig("contour.png")
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ._inputs.precision import precision
from ._kernels.rectangle import nodes
from ._piecewise.series import Piecewise, layout_of
from ._sampling import Sampler, trace
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import ends_of
from ._series.polynomial import domain_of, require_series
from ._series.searches import require_real
from ._theory import require_outputs, values_like

__all__ = ["coefficients", "contour", "error", "line", "patches", "quiver", "surface"]

Surface = Cheb2 | Piecewise


class _PlotResolution(NamedTuple):
    """How many points a plot has along an axis: so many per degree, within limits."""

    per_degree: int
    minimum: int
    maximum: int

    def points(self, degree: float) -> int:
        return int(np.clip(self.per_degree * degree, self.minimum, self.maximum))


# The minima make a low degree look smooth, and the maxima keep drawing quick. They
# affect only the look.
_SURFACE_RESOLUTION = _PlotResolution(per_degree=3, minimum=60, maximum=250)
_CONTOUR_RESOLUTION = _PlotResolution(per_degree=4, minimum=200, maximum=1000)
_ERROR_RESOLUTION = _PlotResolution(per_degree=3, minimum=100, maximum=600)
_LINE_RESOLUTION = _PlotResolution(per_degree=8, minimum=400, maximum=8000)
_QUIVER_RESOLUTION = _PlotResolution(per_degree=1, minimum=15, maximum=25)

# The number of contour levels that matplotlib is asked for, unless the user gives it.
_DEFAULT_LEVELS = 20

# Values this close to a contour level are moved onto it. The unit is eps times the sum
# of the absolute coefficients, which is the scale of the series' rounding errors.
# Test: test_contours_have_no_holes_where_a_density_vanishes.
_ROUNDING_ERROR_IN_EPS = 64

# For patches, so are values within this multiple of the tolerance of their
# construction, but no more than `_MAX_PATCH_ERROR_SHARE` of the range of the values.
# Empirical; no test pins their values.
_PATCH_ERROR_IN_TOLERANCES = 3
_MAX_PATCH_ERROR_SHARE = 1 / 2048

# No value moves by more than this share of the range, so that the move cannot be seen.
# Empirical; no test pins its value.
_MAX_SNAP_SHARE = 1 / 1024

# Errors below this many eps of f's largest value are all drawn in one colour. They are
# only rounding, and would stretch the colour scale.
# Empirical; no test pins its value.
_ERROR_FLOOR_IN_EPS = 1 / 4

# `quiver` tests whether a field is a gradient only if multiplying its components by the
# domain's sides makes them more alike in size than dividing does. This is the margin,
# in |ln(ratio of the sizes)|.
# Empirical; no test pins its value.
_MIN_GAIN_IN_BALANCE = 1

# A field passes that test if its curl is below this share of the size that the curl's
# terms have in a slowly varying field.
# Empirical; no test pins its value.
_MAX_RELATIVE_CURL = 1e-2


# --- The plots ---


def surface(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real scalar series in three dimensions. `ax` must be 3-D."""
    _require_shape(p, ())
    require_real(p.coeffs, "This plot")
    if ax is not None and ax.name != "3d":
        raise ValueError('A surface needs 3-D axes. Make them with projection="3d".')
    ax = _labelled_axes(ax, projection="3d")
    x, y, values = _on_equispaced_grid(p, _SURFACE_RESOLUTION)
    defaults: dict[str, Any] = {"antialiased": False}
    # Each default is left out if the user has given a keyword that conflicts with it.
    if not {"rstride", "cstride"} & style.keys():
        defaults |= {"rcount": len(values), "ccount": values.shape[1]}
    if not {"color", "facecolors"} & style.keys():
        defaults |= {"cmap": "viridis"}
    ax.plot_surface(x, y, values, **defaults | style)
    ax.set_zlabel("p(x, y)")
    # Shrink the box, to leave room for that label.
    ax.set_box_aspect(None, zoom=0.88)
    return ax


def contour(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw filled contours of a real scalar series."""
    _require_shape(p, ())
    require_real(p.coeffs, "This plot")
    ax = _labelled_axes(ax)
    x, y, values = _on_equispaced_grid(p, _CONTOUR_RESOLUTION)
    levels = _DEFAULT_LEVELS if style.get("levels") is None else style["levels"]
    # Levels that are not listed are left to the user's norm or locator, if any.
    if np.ndim(levels) or not {"norm", "locator"} & style.keys():
        values, style["levels"] = _snap_to_levels(p, values, levels)
    filled = ax.contourf(x, y, values, **style)
    ax.figure.colorbar(filled, ax=ax, label="p(x, y)")
    return ax


def coefficients(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw log₁₀ of the coefficients' size, the largest of any output or patch."""
    sizes = np.abs(_as_surface(p).coeffs).reshape(-1, *p.coeffs.shape[-2:]).max(0)
    ax = _labelled_axes(ax)
    defaults = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(_log10_magnitude(sizes).T, **defaults | style)
    ax.set(xlabel="degree in x", ylabel="degree in y")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.figure.colorbar(image, ax=ax, label="log₁₀ |coefficient|")
    return ax


def error(p: Surface, f: Callable[..., Any], *, ax: Any = None, **style: Any) -> Any:
    """Draw log₁₀ |p - f| for a scalar series. f is as for `approximate`."""
    _require_shape(p, ())
    n, m = (_ERROR_RESOLUTION.points(degree) + 1 for degree in _effective_degree(p))
    x, y, exact = _sample_function(f, p, (n, m))
    info = np.finfo(precision(p.coeffs))
    rounding = float(info.eps * np.nanmax(np.abs(exact)) * _ERROR_FLOOR_IN_EPS)
    errors = np.abs(np.asarray(p.grid(x, y, outside="clip")) - exact)
    errors = np.maximum(errors, max(rounding, float(info.tiny)))
    ax = _labelled_axes(ax)
    defaults = {"shading": "nearest", "cmap": "magma", "rasterized": True}
    mesh = ax.pcolormesh(x, y, _log10_magnitude(errors).T, **defaults | style)
    ax.figure.colorbar(mesh, ax=ax, label="log₁₀ |p − f|")
    return ax


def patches(s: Piecewise, *, ax: Any = None, **style: Any) -> Any:
    """Draw the outlines of the patches. They can go on top of `contour`."""
    if not isinstance(s, Piecewise):
        raise TypeError(
            f"Expected a Piecewise, not {type(s).__name__}. jc.piecewise makes one."
        )
    ax = _labelled_axes(ax)
    from matplotlib.collections import PolyCollection  # noqa: PLC0415 (optional)

    corners = np.stack([s.boxes[:, 0, [0, 1, 1, 0]], s.boxes[:, 1, [0, 0, 1, 1]]], 2)
    outlines = PolyCollection(
        list(corners), facecolor="none", edgecolor="black", linewidth=0.4
    )
    if "color" in style:
        # The user means the lines, but matplotlib would fill the boxes with it too.
        style["edgecolor"] = style.pop("color")
    outlines.set(**style)
    ax.add_collection(outlines)
    ax.set(xlim=sorted(s.domain[0]), ylim=sorted(s.domain[1]))
    return ax


def line(p: Cheb1, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real series of one variable, with a curve for each output."""
    require_real(require_series(p, Cheb1).coeffs, "This plot")
    first, last = map(float, p.domain)
    x = np.linspace(first, last, _LINE_RESOLUTION.points(p.degree))
    ax = _labelled_axes(ax)
    ax.plot(x, np.asarray(p(x, outside="clip")).reshape(-1, len(x)).T, **style)
    ax.set_ylabel("p(x)")
    return ax


def quiver(v: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real vector field, of shape (2,), as arrows.

    Arrows follow the flow, whatever the scales of the axes. On a domain whose sides are
    far from equal, those of a gradient are drawn across its contours instead.
    """
    _require_shape(v, (2,))
    require_real(v.coeffs, "This plot")
    ax = _labelled_axes(ax)
    x, y, arrows = _on_equispaced_grid(v, _QUIVER_RESOLUTION)
    defaults: dict[str, Any] = {"pivot": "middle"}
    if not {"angles", "scale", "scale_units"} & style.keys():
        sides = np.array([np.ptp(x), np.ptp(y)])[:, None, None]
        arrows = _as_displacements(v, arrows, sides)
        # The longest arrow is as long as the gaps between them.
        scale = np.hypot(*arrows / sides).max() * max(x.shape) or 1
        defaults |= {"angles": "xy", "scale_units": "xy", "scale": scale}
    ax.quiver(x, y, *arrows, **defaults | style)
    return ax


# --- Arguments ---


def _labelled_axes(ax: Any, projection: str | None = None) -> Any:
    """The user's axes, or those of a new figure, with labels."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt  # noqa: PLC0415 (optional)
        except ImportError as missing:
            raise ImportError(
                'Plots need matplotlib. Run "pip install matplotlib", or install '
                "jaxcheb2 with its [plot] extra."
            ) from missing
        ax = plt.figure(layout="constrained").add_subplot(projection=projection)
    ax.set(xlabel="x", ylabel="y")
    return ax


def _as_surface(p: Any) -> Surface:
    return p if isinstance(p, Piecewise) else require_series(p, Cheb2)


def _require_shape(p: Surface, shape: tuple[int, ...]) -> None:
    """p must be a series of two variables, whose outputs have that shape."""
    if _as_surface(p).shape != shape:
        remedy = (
            "Make one with jc.stack or p.gradient()."
            if shape
            else "Pick an output with p[i]."
        )
        raise ValueError(
            f"This plot needs a series of shape {shape}, not {p.shape}. {remedy}"
        )


# --- The values to draw ---


def _ends(p: Surface) -> Float[np.ndarray, "2 2"]:
    return np.asarray(p.domain if isinstance(p, Piecewise) else ends_of(domain_of(p)))


def _effective_degree(p: Surface) -> np.ndarray:
    """The degrees in x and y. For patches, those of a series as fine as the finest."""
    if isinstance(p, Cheb2):
        return np.array(p.degree)
    domain_over_patch = abs(np.diff(_ends(p)) / np.diff(p.boxes))
    return p.degree * domain_over_patch.max((0, 2))


def _on_equispaced_grid(
    p: Surface, resolution: _PlotResolution
) -> tuple[np.ndarray, ...]:
    """x, y and p's values as tables, with y down the rows as matplotlib expects."""
    x, y = (
        np.linspace(ends[0], ends[1], resolution.points(degree))
        for ends, degree in zip(_ends(p), _effective_degree(p), strict=True)
    )
    return *np.meshgrid(x, y), np.asarray(p.grid(x, y, outside="clip")).mT


def _sample_function(
    f: Callable[..., Any], p: Surface, degree: tuple[int, int]
) -> tuple[Any, ...]:
    """The lines x and y of a Chebyshev grid on p's domain, and f's values there."""
    if isinstance(p, Cheb2):
        return *nodes(degree, _ends(p)), np.asarray(values_like(f, p, degree))
    # The function of a Piecewise may be singular on the edges. Every second node of
    # twice the degree gives the nodes of the first kind, which avoid them. They are
    # rounded to p's precision, so that f and p get the same points.
    x, y = (
        z[1::2].astype(precision(p.coeffs)).astype(float)
        for z in nodes((2 * degree[0], 2 * degree[1]), _ends(p))
    )
    with Sampler(f, trace(f, _ends(p)), lenient=True) as sampler:  # pyright: ignore[reportArgumentType]
        values = sampler.grid(x, y)
    require_outputs(values, p.shape)
    return x, y, np.where(np.isfinite(values), values, np.nan)


def _log10_magnitude(values: Any) -> np.ndarray:
    """log₁₀ |values|. Zeros are masked, which matplotlib leaves blank."""
    magnitude = np.abs(np.asarray(values, complex))
    return np.ma.log10(np.ma.masked_equal(magnitude, 0))


# --- Contour levels ---


def _error_of_values(p: Surface, value_range: float) -> float:
    """The size of the errors in p's values, from rounding or from its construction."""
    scale = np.abs(np.asarray(p.coeffs)).sum((-2, -1)).max()
    rounding = _ROUNDING_ERROR_IN_EPS * np.finfo(precision(p.coeffs)).eps * scale
    tolerance = layout_of(p).tolerance if isinstance(p, Piecewise) else None
    if not tolerance or tolerance.relative:
        return rounding
    construction = _PATCH_ERROR_IN_TOLERANCES * tolerance.allowed(scale, 0)
    return max(rounding, min(construction, value_range * _MAX_PATCH_ERROR_SHARE))


def _snap_to_levels(
    p: Surface, values: Float[np.ndarray, "m n"], levels: Any
) -> tuple[Float[np.ndarray, "m n"], Any]:
    """Move each value onto any level that it differs from only by p's error.

    matplotlib leaves white what lies beyond the outer levels, however slightly, and
    draws speckles where the values scatter about an inner one.

    `levels` is a list or a count. Returns the values and the levels to draw.
    """
    from matplotlib.ticker import MaxNLocator  # noqa: PLC0415 (optional)

    error = _error_of_values(p, np.ptp(values))
    values = values.astype(float)
    if not np.ptp(values) > error:
        # The series is constant, as far as can be told.
        return np.full_like(values, values.mean()), levels
    snap_distance = min(error, np.ptp(values) * _MAX_SNAP_SHARE)
    is_count = np.ndim(levels) == 0
    if is_count:
        levels = MaxNLocator(levels + 1).tick_values(values.min(), values.max())
    for level in levels:
        values[abs(values - level) <= snap_distance] = level
    if is_count:
        # Drop the outer levels that only the errors had made necessary.
        first = max(np.searchsorted(levels, values.min(), "right") - 1, 0)
        last = np.searchsorted(levels, values.max())
        levels = levels[first : last + 1]
        values = values.clip(levels[0], levels[-1])
    return values, levels


# --- Arrows ---


def _imbalance(arrows: Float[np.ndarray, "2 m n"]) -> float:
    """|ln(a / b)|, where a and b are the largest sizes of the two components."""
    horizontal, vertical = np.abs(arrows).max((1, 2))
    return abs(np.log(horizontal / vertical)) if horizontal and vertical else np.inf


def _as_displacements(
    v: Surface, arrows: Float[np.ndarray, "2 m n"], sides: Float[np.ndarray, "2 1 1"]
) -> Float[np.ndarray, "2 m n"]:
    """The arrows to draw for the field v, in the units of x and y.

    A velocity has those units already. A gradient has their inverses, so on unequal
    sides it would seem to point along one axis only. It is rescaled, so that on the
    screen it is perpendicular to the contours.
    """
    # The components on the unit square, for each of the two readings of the field.
    as_gradient, as_velocity = arrows * sides, arrows / sides
    if not _imbalance(as_gradient) + _MIN_GAIN_IN_BALANCE < _imbalance(as_velocity):
        return arrows
    curl = v[1].diff(x=1) - v[0].diff(y=1)  # pyright: ignore[reportOperatorIssue]
    is_gradient = curl.norm() <= _MAX_RELATIVE_CURL * v[0].norm() / sides[1].item()
    return arrows * sides**2 if is_gradient else arrows
