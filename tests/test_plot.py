import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxcheb2 as jc
from tests.helpers import SKEW, random_series, reference

matplotlib.use("agg")
P = random_series(0)


@pytest.mark.parametrize(
    "kind", ["random", "zero", pytest.param("patches", marks=pytest.mark.slow)]
)
def test_each_plot_draws_on_the_axes_given_and_labels_them(kind):
    p = P if kind == "random" else jc.Cheb2([[0]])
    if kind == "patches":
        p = jc.piecewise(
            lambda x, y: np.hypot(x - 1, y / 50), ((0, 2), (90, 0)), rtol=1e-4
        )
    plots = {
        jc.plot.surface: (p,),
        jc.plot.contour: (p,),
        jc.plot.coefficients: (p,),
        jc.plot.error: (p, lambda x, y: 0),
        jc.plot.quiver: (p.gradient(),),
    }
    for plot, args in plots.items():
        ax = Figure().add_subplot(projection="3d" if plot is jc.plot.surface else None)
        assert plot(*args, ax=ax) is ax
        assert (ax.get_xlabel()[-1], ax.get_ylabel()[-1]) == ("x", "y")
        ax.figure.draw_without_rendering()


@pytest.mark.slow
def test_patches_and_their_error():
    f = lambda x, y: x * np.log(x) + y
    s = jc.piecewise(f, ((0, 1), (2, 0)), rtol=1e-4)
    ax = jc.plot.patches(s, ax=Figure().add_subplot(), color="red", lw=2)
    (outlines,) = ax.collections
    corners = np.array([path.vertices[[0, 2]].T for path in outlines.get_paths()])
    np.testing.assert_array_equal(corners, s.boxes)
    assert outlines.get_edgecolor().tolist() == [[1, 0, 0, 1]]
    assert not outlines.get_facecolor().size
    ax = jc.plot.error(s, f, ax=Figure().add_subplot())
    assert -7 < ax.collections[0].get_array().max() < np.log10(6e-4)
    with pytest.raises(TypeError, match="Piecewise"):
        jc.plot.patches(P)


def test_x_runs_across():
    (arrows,) = jc.plot.quiver(jc.stack([P, 2 * P])).collections
    np.testing.assert_allclose(arrows.V, 2 * reference(P, arrows.X, arrows.Y), 0, 1e-12)
    assert (arrows.X.min(), arrows.X.max()) == SKEW[0]
    (image,) = jc.plot.coefficients(P).images
    np.testing.assert_allclose(image.get_array(), np.log10(abs(P.coeffs.T)), 0, 1e-14)


def test_wrong_series():
    with pytest.raises(ValueError, match=r"p\[i\]"):
        jc.plot.contour(P.gradient())
    with pytest.raises(TypeError, match="real"):
        jc.plot.surface(1j * P)


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jc.plot.contour(P)


def test_importing_is_quiet_and_light():
    code = """
import sys, equinox, jax
before = dict(jax.config.values)
import jaxcheb2
assert dict(jax.config.values) == before
assert not {"matplotlib", "optax", "scipy.sparse", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_keywords_reach_matplotlib():
    axes = lambda **options: Figure().add_subplot(**options)
    (filled,) = jc.plot.contour(
        P, ax=axes(), levels=[-1, 0, 1], cmap="gray"
    ).collections
    assert (filled.levels.tolist(), filled.cmap.name) == ([-1, 0, 1], "gray")
    for ax in (
        jc.plot.surface(P, ax=axes(projection="3d"), alpha=0.5, rstride=9, color="red"),
        jc.plot.coefficients(P, ax=axes(), alpha=0.5, aspect="equal"),
        jc.plot.error(P, np.add, ax=axes(), alpha=0.5, cmap="gray"),
        jc.plot.quiver(P.gradient(), ax=axes(), alpha=0.5, scale=3),
    ):
        assert [*ax.collections, *ax.images][0].get_alpha() == 0.5


@pytest.mark.parametrize("levels", [None, 7, np.linspace(0, 1, 5)])
def test_contours_have_no_holes_where_a_density_vanishes(dtype, levels):
    density = jc.approximate(lambda x, y: np.exp(-40 * (x * x + y * y)))
    for p in density, 1 - density:
        ax = jc.plot.contour(p, ax=Figure().add_subplot(), levels=levels, cmap="autumn")
        canvas = FigureCanvasAgg(ax.figure)
        canvas.draw()
        (left, low), (right, high) = ax.bbox.padded(-4).get_points().astype(int)
        blue = np.asarray(canvas.buffer_rgba())[::-1][low:high, left:right, 2]
        assert blue.max() == 0


def test_arrows_on_unequal_sides():
    domain, sides = ((-2, 2), (-500, 500)), np.array([[4], [1000]])
    bowl = jc.approximate(lambda x, y: (x / 4) ** 2 + (y / 1000) ** 2, domain)
    swirl = jc.approximate(lambda x, y: [-y / 250, 250 * x], domain)
    for field, turn in (bowl.gradient(), 1), (swirl, 1j):
        (arrows,) = jc.plot.quiver(field, ax=Figure().add_subplot()).collections
        assert arrows.angles == arrows.scale_units == "xy"
        place = [1, 1j] @ (arrows.XY.T / sides)
        seen = [1, 1j] @ (np.array([arrows.U, arrows.V]) / sides) / arrows.scale
        np.testing.assert_allclose(seen, turn * place / abs(place).max() / 15, 0, 1e-12)


def test_a_line_for_each_output():
    ax = jc.plot.line(P.along(y=[0, 1]), ax=Figure().add_subplot(), color="red")
    for y, line in enumerate(ax.lines):
        x = line.get_xdata()
        np.testing.assert_allclose(line.get_ydata(), reference(P, x, y), 0, 1e-13)
        assert (x[0], x[-1], line.get_color()) == (*SKEW[0], "red")
    assert len(ax.lines) == 2
