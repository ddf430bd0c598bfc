import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcheb2 as jc
from tests.helpers import SKEW, random_series, reference

matplotlib.use("agg")
P = random_series(0)


@pytest.mark.parametrize("p", [P, jc.Cheb2([[0]])], ids=["random", "zero"])
def test_each_plot_draws_on_the_axes_given_and_labels_them(p):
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
