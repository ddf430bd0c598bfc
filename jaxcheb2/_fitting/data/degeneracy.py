"""Detect points that all lie on one line, or on one algebraic curve.

Any multiple of the curve's equation can then be added to a fit without changing it at
the points. So each test here is one of the rank of a design matrix of low degree.

There are two tests for a line. `are_collinear` must trace, and runs only to confirm
that an ill-conditioned fit is singular, so it takes the eigenvalues of a Gram matrix.
That squares the condition number, and cannot see a strip narrower than about √eps.
`are_collinear_in_numpy` decides alone whether `auto` refuses the data, so it uses a QR
factorisation in float64, and refuses only a width at the level of rounding.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from numpy.polynomial.chebyshev import chebvander

from ..._kernels.backend import lapack
from ..._runtime.jit import kernel
from ..dense import has_full_rank, r_factor
from ..terms import Terms, terms_up_to
from .blocks import DataBlock, clip_to_unit
from .moments import gram_matrix
from .samples import FitSamples
from .summary import DataSummary

# The Gram matrix of 1, x and y is singular if the ratio of its extreme eigenvalues is
# below this many eps.
# Empirical; no test pins its value.
_SINGULAR_GRAM_EPS = 256

# Points lie on a line if their spread across it is below this many rounding errors.
# Test: test_what_it_refuses.
_LINE_WIDTH_ROUNDINGS = 16

# A curve is sought up to this total degree.
# Calibration: fit/clustered.
# Test: test_exact_data_on_a_circle_do_not_settle_its_middle.
_MAX_CURVE_DEGREE = 4

# The design matrix is rank deficient at eps to this power, which leaves room for the
# rounding of the coordinates.
# Calibration: fit/clustered.
_CURVE_TOLERANCE_POWER = 0.6

# Points count as a grid if they fill this share of the grid that their coordinates
# span.
# Empirical; no test pins its value.
_MIN_GRID_FILL = 1 / 4


@kernel()
def are_collinear(samples: FitSamples, summary: DataSummary) -> Bool[Array, ""]:
    """Whether the points lie on one line.

    The basis is on their bounding box, so covering little of the domain does not count.
    """
    gram = gram_matrix(samples, summary.box, (1, 1), terms_up_to((1, 1), 1))
    spectrum = lapack.eigvalsh(gram)
    eps = jnp.finfo(spectrum.dtype).eps
    return spectrum[0] < _SINGULAR_GRAM_EPS * eps * spectrum[-1]


def are_collinear_in_numpy(blocks: Iterable[DataBlock], rounding: float) -> bool:
    """Whether the points lie on one line, given the `rounding` error of u and v."""
    r = np.zeros((3, 3))
    for block in blocks:
        u, v, _, w = block.scattered()
        r = r_factor(np.vstack([r, np.c_[np.ones_like(u), u, v][w > 0]]))
    # r[0, 0] is √count, and r[1:, 1:] is the factor of the centred coordinates. So this
    # is the root mean square distance from the best line.
    width = np.linalg.svdvals(r[1:, 1:])[-1] / abs(r[0, 0])
    return width < _LINE_WIDTH_ROUNDINGS * rounding


def find_curve_degree(blocks: Iterable[DataBlock], eps: float) -> int:
    """The lowest total degree from 2 up of a curve through scattered points, or 0.

    A grid lies on a union of lines, but gives 0: its levels already limit the degree
    along each axis.
    """
    rows = np.hstack([[block.u, block.v, block.w] for block in blocks])
    u, v = np.unique(rows[:2, rows[2] > 0], axis=1)
    if len(u) >= _MIN_GRID_FILL * len(np.unique(u)) * len(np.unique(v)):
        return 0

    # Degree d has (d + 1)(d + 2) / 2 terms, and any fewer points lie on such a curve.
    max_degree = min(_MAX_CURVE_DEGREE, int(np.sqrt(2 * len(u))) - 2)
    i, j = terms_up_to((max_degree, max_degree), max_degree)
    u, v = (clip_to_unit(a, np.r_[a.min(), a.max()]) for a in (u, v))
    r = factor_design_matrix(u, v, (i, j))
    for degree in range(2, max_degree + 1):
        count = (i + j <= degree).sum()
        if not has_full_rank(r[:count, :count], eps**_CURVE_TOLERANCE_POWER):
            return degree
    return 0


def factor_design_matrix(
    u: np.ndarray, v: np.ndarray, terms: Terms, values: Iterable[np.ndarray] = ()
) -> np.ndarray:
    """The factor R of [A values], for the unweighted design matrix A of those terms.

    A leading block of R is the factor for the same leading terms, so one factorisation
    answers for them all.
    """
    i, j = terms
    design = chebvander(u, i.max())[:, i] * chebvander(v, j.max())[:, j]
    return r_factor(np.column_stack([design, *values]))
