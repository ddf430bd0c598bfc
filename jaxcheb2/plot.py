"""Pictures of series. They need matplotlib, which is imported on first use.

Each function draws on `ax`, or on a new figure, and returns the axes. Further keywords,
such as `levels=` or `cmap=`, go to the matplotlib method that draws.

Examples:
    >>> p = jc.approximate(lambda x, y: jnp.sin(3 * x * y))
    >>> jc.plot.contour(p).figure.savefig("contour.png")
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._inputs.precision import precision
from ._kernels.rectangle import nodes
from ._piecewise.series import Piecewise, layout_of
from ._sampling import Sampler, trace
from ._series.base import Series, domain_of, require_series
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import ends_of
from ._theory import require_outputs, values_like

__all__ = ["coefficients", "contour", "error", "line", "patches", "quiver", "surface"]

Surface = Cheb2 | Piecewise


def _axes(ax: Any, projection: str | None = None) -> Any:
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


def _ends(p: Surface) -> np.ndarray:
    return np.asarray(p.domain if isinstance(p, Piecewise) else ends_of(domain_of(p)))


def _detail(p: Surface) -> np.ndarray:
    """The degrees, or for patches those of one series that is as fine as the finest."""
    if isinstance(p, Cheb2):
        return np.array(p.degree)
    return p.degree * abs(np.diff(_ends(p)) / np.diff(p.boxes)).max((0, 2))


def _require(p: Surface, shape: tuple[int, ...] = (), real: bool = True) -> None:
    if _as_surface(p).shape != shape:
        remedy = (
            "Make one with jc.stack or p.gradient()."
            if shape
            else "Pick an output with p[i]."
        )
        raise ValueError(
            f"This plot needs a series of shape {shape}, not {p.shape}. {remedy}"
        )
    if real:
        _require_real(p)


def _require_real(p: Series | Piecewise) -> None:
    if p.coeffs.dtype.kind == "c":
        raise TypeError("This plot needs a real series. Take p.real or p.imag first.")


def _table(
    p: Surface, per_degree: float, least: int, most: int
) -> tuple[np.ndarray, ...]:
    """x, y and the values, equispaced, with y down the rows as in matplotlib."""
    x, y = (
        np.linspace(ends[0], ends[1], int(np.clip(per_degree * degree, least, most)))
        for ends, degree in zip(_ends(p), _detail(p), strict=True)
    )
    return *np.meshgrid(x, y), np.asarray(p.grid(x, y, outside="clip")).mT


def _contour_data(
    p: Surface, values: np.ndarray, levels: Any
) -> tuple[np.ndarray, Any]:
    """The values, put on any level that only rounding keeps them from, and the levels.

    matplotlib leaves white what lies beyond the outer levels, however slightly, and
    speckles what flickers about an inner one.
    """
    from matplotlib.ticker import MaxNLocator  # noqa: PLC0415 (optional)

    size = np.abs(np.asarray(p.coeffs)).sum((-2, -1)).max()
    noise = 64 * np.finfo(precision(p.coeffs)).eps * size
    tolerance = layout_of(p).tolerance if isinstance(p, Piecewise) else None
    if tolerance and not tolerance.relative:
        noise = max(noise, min(3 * tolerance.allowed(size, 0), np.ptp(values) / 2048))
    values, given = values.astype(float), np.ndim(levels) > 0
    if not np.ptp(values) > noise:
        return np.full_like(values, values.mean()), levels
    noise = min(noise, np.ptp(values) / 1024)
    if not given:
        levels = MaxNLocator(levels + 1).tick_values(values.min(), values.max())
    for level in levels:
        values[abs(values - level) <= noise] = level
    if not given:
        first = np.searchsorted(levels, values.min(), "right") - 1
        levels = levels[max(first, 0) : np.searchsorted(levels, values.max()) + 1]
        values = values.clip(levels[0], levels[-1])
    return values, levels


def _imbalance(arrows: np.ndarray) -> float:
    """By how many factors of e one component outweighs the other."""
    across, up = np.abs(arrows).max((1, 2))
    return abs(np.log(across / up)) if across and up else np.inf


def _as_displacements(v: Surface, arrows: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The arrows to draw, in the units of x and y.

    A flow's are its own. A gradient has the inverse units, and on unequal sides it
    would seem to point along one axis only.
    """
    if not _imbalance(arrows * sides) + 1 < _imbalance(arrows / sides):
        return arrows
    curl = v[1].diff(x=1) - v[0].diff(y=1)  # pyright: ignore[reportOperatorIssue]
    is_gradient = curl.norm() <= 1e-2 * v[0].norm() / sides[1].item()
    return arrows * sides**2 if is_gradient else arrows


def _samples(
    f: Callable[..., Any], p: Surface, degree: tuple[int, int]
) -> tuple[Any, ...]:
    """x, y and f on a Chebyshev grid: for patches, off the edges, where f may fail."""
    if isinstance(p, Cheb2):
        return *nodes(degree, _ends(p)), np.asarray(values_like(f, p, degree))
    x, y = (
        z[1::2].astype(precision(p.coeffs)).astype(float)
        for z in nodes((2 * degree[0], 2 * degree[1]), _ends(p))
    )
    with Sampler(f, trace(f, _ends(p)), lenient=True) as sample:  # pyright: ignore[reportArgumentType]
        values = sample.grid(x, y)
    require_outputs(values, p.shape)
    return x, y, np.where(np.isfinite(values), values, np.nan)


def _log_size(values: Any) -> np.ndarray:
    size = np.abs(np.asarray(values, complex))
    return np.ma.log10(np.ma.masked_equal(size, 0))


def surface(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real scalar series in three dimensions. `ax` must be 3-D."""
    _require(p)
    if ax is not None and ax.name != "3d":
        raise ValueError('A surface needs 3-D axes. Make them with projection="3d".')
    ax = _axes(ax, projection="3d")
    x, y, values = _table(p, 3, 60, 250)
    defaults: dict[str, Any] = {"antialiased": False}
    if not {"rstride", "cstride"} & style.keys():
        defaults |= {"rcount": len(values), "ccount": values.shape[1]}
    if not {"color", "facecolors"} & style.keys():
        defaults |= {"cmap": "viridis"}
    ax.plot_surface(x, y, values, **defaults | style)
    ax.set_zlabel("p(x, y)")
    ax.set_box_aspect(None, zoom=0.88)  # Leaves room for that label.
    return ax


def contour(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw filled contours of a real scalar series."""
    _require(p)
    ax = _axes(ax)
    x, y, values = _table(p, 4, 200, 1000)
    levels = 20 if style.get("levels") is None else style["levels"]
    if np.ndim(levels) or not {"norm", "locator"} & style.keys():
        values, style["levels"] = _contour_data(p, values, levels)
    filled = ax.contourf(x, y, values, **style)
    ax.figure.colorbar(filled, ax=ax, label="p(x, y)")
    return ax


def coefficients(p: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw log₁₀ of the coefficients' size, the largest of any output or patch."""
    sizes = np.abs(_as_surface(p).coeffs).reshape(-1, *p.coeffs.shape[-2:]).max(0)
    ax = _axes(ax)
    defaults = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(_log_size(sizes).T, **defaults | style)
    ax.set(xlabel="degree in x", ylabel="degree in y")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.figure.colorbar(image, ax=ax, label="log₁₀ |coefficient|")
    return ax


def error(p: Surface, f: Callable[..., Any], *, ax: Any = None, **style: Any) -> Any:
    """Draw log₁₀ |p - f| for a scalar series. f is as for `approximate`."""
    _require(p, real=False)
    n, m = (int(np.clip(3 * degree + 1, 101, 601)) for degree in _detail(p))
    x, y, values = _samples(f, p, (n, m))
    # Errors below one rounding of f's scale are noise, and would stretch the colours.
    info = np.finfo(precision(p.coeffs))
    floor = max(float(info.eps * np.nanmax(np.abs(values)) / 4), float(info.tiny))
    errors = np.maximum(
        np.abs(np.asarray(p.grid(x, y, outside="clip")) - values), floor
    )
    ax = _axes(ax)
    defaults = {"shading": "nearest", "cmap": "magma", "rasterized": True}
    mesh = ax.pcolormesh(x, y, _log_size(errors).T, **defaults | style)
    ax.figure.colorbar(mesh, ax=ax, label="log₁₀ |p − f|")
    return ax


def patches(s: Piecewise, *, ax: Any = None, **style: Any) -> Any:
    """Draw the outlines of the patches. They can go on top of `contour`."""
    if not isinstance(s, Piecewise):
        raise TypeError(
            f"Expected a Piecewise, not {type(s).__name__}. jc.piecewise makes one."
        )
    ax = _axes(ax)
    from matplotlib.collections import PolyCollection  # noqa: PLC0415 (optional)

    corners = np.stack([s.boxes[:, 0, [0, 1, 1, 0]], s.boxes[:, 1, [0, 0, 1, 1]]], 2)
    outlines = PolyCollection(
        list(corners), facecolor="none", edgecolor="black", linewidth=0.4
    )
    if "color" in style:  # Of the lines: matplotlib would fill the boxes with it too.
        style["edgecolor"] = style.pop("color")
    outlines.set(**style)
    ax.add_collection(outlines)
    ax.set(xlim=sorted(s.domain[0]), ylim=sorted(s.domain[1]))
    return ax


def line(p: Cheb1, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real series of one variable, with a curve for each output."""
    _require_real(require_series(p, Cheb1))
    first, last = map(float, p.domain)
    x = np.linspace(first, last, int(np.clip(8 * p.degree, 400, 8000)))
    ax = _axes(ax)
    ax.plot(x, np.asarray(p(x, outside="clip")).reshape(-1, len(x)).T, **style)
    ax.set_ylabel("p(x)")
    return ax


def quiver(v: Surface, *, ax: Any = None, **style: Any) -> Any:
    """Draw a real vector field, of shape (2,), as arrows.

    Arrows follow the flow, whatever the scales of the axes. On a domain whose sides are
    far from equal, those of a gradient are drawn across its contours instead.
    """
    _require(v, (2,))
    ax = _axes(ax)
    x, y, arrows = _table(v, 1, 15, 25)
    defaults: dict[str, Any] = {"pivot": "middle"}
    if not {"angles", "scale", "scale_units"} & style.keys():
        sides = np.array([np.ptp(x), np.ptp(y)])[:, None, None]
        arrows = _as_displacements(v, arrows, sides)
        # The longest arrow is as long as the gaps between them.
        scale = np.hypot(*arrows / sides).max() * max(x.shape) or 1
        defaults |= {"angles": "xy", "scale_units": "xy", "scale": scale}
    ax.quiver(x, y, *arrows, **defaults | style)
    return ax
