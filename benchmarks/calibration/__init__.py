"""How often a result is right, refused or silently wrong, over random families.

This follows Genz (1984), and Lyness and Kaganove (1976): a method is judged on
functions whose positions, widths and scales are drawn at random, since any fixed
example can be tuned for. `trial` has the ratings, and the other modules the families.
"""

import jax
import numpy as np

from ..measure import table
from . import equations, fits, functions
from .trial import Rating, attempt

# For each capability: its families, which take a generator to a trial, and its unit of
# cost.
CAPABILITIES = {
    "`approximate`": (functions.PLAIN, "samples"),
    "black box": (functions.BLACK_BOX, "samples"),
    "`piecewise`": (functions.PIECEWISE, "patches"),
    "`piecewise`, relative": (functions.RELATIVE, "patches"),
    "`fit`": (fits.FAMILIES, "terms"),
    "`solve`": (equations.FAMILIES, "terms"),
}
# The fewest runs of each capability, shared among its families, and of each family.
RUNS, RUNS_OF_A_FAMILY = 200, 25
# Develop against other seeds, so that the table is of cases that nothing was tuned on.
FIRST_SEED = 10**6


def results(family, seeds):
    """A result for each seed. Odd seeds run in float32, and even ones in float64."""
    for seed in seeds:
        with jax.enable_x64(seed % 2 == 0):
            yield attempt(family(np.random.default_rng(seed)))


def _rows():
    for capability, (families, unit) in CAPABILITIES.items():
        runs = max(-(-RUNS // len(families)), RUNS_OF_A_FAMILY)
        for name, family in families.items():
            found = list(results(family, range(FIRST_SEED, FIRST_SEED + runs)))
            counts = [sum(r.rating is rating for r in found) for rating in Rating]
            costs = [r.cost for r in found if r.rating is Rating.RIGHT]
            bands = [r.coverage for r in found if r.coverage is not None]
            yield (
                capability,
                name,
                *counts,
                f"{np.median(costs):,.0f} {unit}" if costs else "",
                f"{np.mean(bands):.0%}" if bands else "",
            )


def reliability():
    ratings = (rating.value for rating in Rating)
    table(("method", "family", *ratings, "median cost", "95% bands cover"), _rows())
