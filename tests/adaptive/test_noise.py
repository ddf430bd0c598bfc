"""The recognition of noise in f."""

import math
import re

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.adaptive.helpers import WRAPPERS, largest_error
from tests.helpers import Counted

smooth = lambda x, y: np.cos(2 * x + y) * np.exp(x / 2)


def with_noise(sigma, f=smooth):
    rng = np.random.default_rng(0)
    return Counted(lambda x, y: f(x, y) + sigma * rng.normal())


@pytest.mark.parametrize(
    ("kind", "sample_limit"), [("black box", 600), ("Python", 1500)]
)
def test_noise_is_cut_off_or_measured(dtype, kind, sample_limit):
    p = jc.approximate(WRAPPERS[kind](f := with_noise(1e-3)), atol=3e-3)
    assert (
        len(f.points) < sample_limit
        and max(p.degree) < 12
        and largest_error(p, smooth) < 3e-3
    )
    with pytest.raises(jc.ConvergenceError, match="noisy") as caught:
        jc.approximate(WRAPPERS[kind](f := with_noise(1e-3)), atol=1e-5)
    found = re.search(r"about (\S+?),.*atol=(\S+)\.", str(caught.value))
    sigma, advice = map(float, found.groups())
    assert len(f.points) < 3 * sample_limit and 0.8e-3 < sigma < 1.2e-3
    assert largest_error(caught.value.series, smooth) < 3e-3
    assert (
        largest_error(
            jc.approximate(WRAPPERS[kind](with_noise(1e-3)), atol=advice), smooth
        )
        < advice
    )


def test_values_rounded_to_a_few_digits():
    printed = jc.blackbox(lambda x, y: float(f"{smooth(x, y):.4f}"))
    with pytest.raises(jc.ConvergenceError, match="noisy"):
        jc.approximate(printed)
    assert largest_error(jc.approximate(printed, atol=1e-4), smooth) < 1e-4


@pytest.mark.parametrize("size", [1, 1e-4])
def test_a_wave_is_not_noise(size):
    f = lambda x, y: smooth(x, y) + size * np.sin(70 * x + math.pi / 5 + 40 * y * y)
    assert largest_error(jc.approximate(f), f) < 1e-12
