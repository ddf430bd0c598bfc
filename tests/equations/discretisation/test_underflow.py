"""Coefficients that float32 flushes to zero."""

import jax
import numpy as np
import pytest
from jax.numpy import pi, sin

import jaxcheb2 as jc
from tests.helpers import UNIT, close


def particle_in_a_box(**options):
    """The ground state in a box of 1 nm, in SI units, and its value after 10 fs."""
    hbar, mass, width, time = 1.054571817e-34, 9.1093837e-31, 1e-9, 1e-14
    p = jc.solve(
        lambda x, t, u: 1j * hbar * u.y + hbar**2 / (2 * mass) * u.xx,
        ((0, width), (0, time)),
        bottom=lambda x, t, u: u.value - sin(pi * x / width),
        top=None,
        **options,
    )
    phase = hbar / (2 * mass) * (np.pi / width) ** 2 * time
    return p(width / 2, time), np.exp(-1j * phase)


def test_a_coefficient_that_underflows_names_float64():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        particle_in_a_box()
    close(*particle_in_a_box(degree=24), 100)


def test_a_zero_coefficient_is_not_taken_for_underflow(single):
    start = lambda x, t, u: u.value - x * (1 - x)
    p = jc.solve(
        lambda x, t, u: u.y - 0.0 * u.xx, UNIT, bottom=start, top=None, degree=8
    )
    close(p(0.5, 1), 0.25, 20)
