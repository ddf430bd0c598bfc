"""Pictures of series. They need matplotlib, which is imported on first use.

Each function draws on `ax`, or on a new figure, and returns the axes.

Examples:
    >>> p = jc.approximate(lambda x, y: jnp.sin(3 * x * y))
    >>> jc.plot.contour(p).figure.savefig("contour.png")
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._kernels.rectangle import nodes
from ._series.cheb2 import Cheb2, require_series
from ._series.domain import ends_of
from ._theory import values_like

__all__ = ["coefficients", "contour", "error", "quiver", "surface"]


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


def _require(p: Cheb2, shape: tuple[int, ...] = (), real: bool = True) -> None:
    if require_series(p).shape != shape:
        remedy = (
            "Make one with jc.stack or p.gradient()."
            if shape
            else "Pick an output with p[i]."
        )
        raise ValueError(
            f"This plot needs a series of shape {shape}, not {p.shape}. {remedy}"
        )
    if real and p.coeffs.dtype.kind == "c":
        raise TypeError("This plot needs a real series. Take p.real or p.imag first.")


def _table(
    p: Cheb2, per_degree: float, least: int, most: int
) -> tuple[np.ndarray, ...]:
    """x, y and the values, equispaced, with y down the rows as in matplotlib."""
    x, y = (
        np.linspace(ends[0], ends[1], int(np.clip(per_degree * degree, least, most)))
        for ends, degree in zip(np.asarray(ends_of(p._domain)), p.degree, strict=True)
    )
    return *np.meshgrid(x, y), np.asarray(p.grid(x, y, outside="clip").mT)


def _log_size(values: Any) -> np.ndarray:
    size = np.abs(np.asarray(values, complex))
    return np.ma.log10(np.ma.masked_equal(size, 0))


def surface(p: Cheb2, *, ax: Any = None) -> Any:
    """Draw a real scalar series in three dimensions. `ax` must be 3-D."""
    _require(p)
    if ax is not None and ax.name != "3d":
        raise ValueError('A surface needs 3-D axes. Make them with projection="3d".')
    ax = _axes(ax, projection="3d")
    ax.plot_surface(
        *_table(p, 3, 60, 250), rstride=1, cstride=1, cmap="viridis", antialiased=False
    )
    ax.set_zlabel("p(x, y)")
    ax.set_box_aspect(None, zoom=0.88)  # Leaves room for that label.
    return ax


def contour(p: Cheb2, *, ax: Any = None) -> Any:
    """Draw filled contours of a real scalar series."""
    _require(p)
    ax = _axes(ax)
    filled = ax.contourf(*_table(p, 4, 200, 1000), levels=20)
    ax.figure.colorbar(filled, ax=ax, label="p(x, y)")
    return ax


def coefficients(p: Cheb2, *, ax: Any = None) -> Any:
    """Draw log₁₀ of the coefficients' size, the largest of any output, unless 0."""
    sizes = np.abs(require_series(p).coeffs).reshape(-1, *p.coeffs.shape[-2:]).max(0)
    ax = _axes(ax)
    image = ax.imshow(
        _log_size(sizes).T, origin="lower", aspect="auto", interpolation="nearest"
    )
    ax.set(xlabel="degree in x", ylabel="degree in y")
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.figure.colorbar(image, ax=ax, label="log₁₀ |coefficient|")
    return ax


def error(p: Cheb2, f: Callable[..., Any], *, ax: Any = None) -> Any:
    """Draw log₁₀ |p - f| for a scalar series. f is as for `approximate`."""
    _require(p, real=False)
    n, m = (int(np.clip(3 * degree + 1, 101, 601)) for degree in p.degree)
    x, y = nodes((n, m), ends_of(p._domain))
    values = np.asarray(values_like(f, p, (n, m)))
    # Errors below one rounding of f's scale are noise, and would stretch the colours.
    info = np.finfo(p.coeffs.dtype)
    floor = max(float(info.eps * np.abs(values).max() / 4), float(info.tiny))
    errors = np.maximum(np.abs(p.grid(x, y, outside="clip") - values), floor)
    ax = _axes(ax)
    mesh = ax.pcolormesh(
        x, y, _log_size(errors).T, shading="nearest", cmap="magma", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="log₁₀ |p − f|")
    return ax


def quiver(v: Cheb2, *, ax: Any = None) -> Any:
    """Draw a real vector field, of shape (2,), as arrows."""
    _require(v, (2,))
    ax = _axes(ax)
    x, y, arrows = _table(v, 1, 15, 25)
    ax.quiver(x, y, *arrows, pivot="middle", scale=None if arrows.any() else 1)
    return ax
