"""Recognise data that are exactly a polynomial, however few the points to spare.

A prior would shrink such data a little, or with few points miss the polynomial. So this
looks for the smallest set of terms whose least-squares residual is only rounding.

A QR factorisation gives the residual of every leading set of its columns. So one for
each degree in y tries all rectangles of terms, and one more tries all total degrees.
That is done on a sample of the points, and the result is then confirmed on them all.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.lazy_imports import scipy_linalg
from ..data.degeneracy import factor_design_matrix
from ..data.normalised import NormalisedData
from ..dense import has_full_rank, r_factor
from ..terms import Terms, terms_up_to
from .equations import ResidualEquations
from .posterior import MIN_NOISE, Posterior

# The highest degree along an axis that is tried. It bounds the time.
# Empirical; no test pins its value.
_MAX_DEGREE = 32

# The most terms that are tried. It bounds the time.
# Empirical; no test pins its value.
_MAX_TERMS = 700

# The size of the sample of points: about twice the most terms. It bounds the time.
# Empirical; no test pins its value.
_MAX_POINTS = 1500

# The points beyond the number of terms, and the levels beyond the degree along an axis,
# that it takes to confirm a polynomial.
# Test: test_a_polynomial_needs_levels_to_spare.
_SPARE = 2

# The values may be off by this many rounding errors of the largest, and of the points.
# Test: test_a_polynomial_of_low_total_degree_needs_few_points.
_ROUNDING_MULTIPLE = 8

# Without its last terms, a polynomial must leave this many times rounding. The residual
# of a smooth function falls gradually, and the prior then does better between the
# points.
# Empirical; no test pins its value.
_MIN_RESIDUAL_JUMP = 50

# Terms are dependent at the points if R has a diagonal entry below this share of its
# first.
# Empirical; no test pins its value.
_RANK_TOLERANCE = 1e-12

# This replaces the 1 in the Chebyshev density 1 / √(1 - u²), so that the density is
# finite at an edge.
# Calibration: fit/scattered, fit/replicated.
_DENSITY_OFFSET = 1.002

# The seed of the sample. It is unusual, so that it is not the one that made the points.
_SEED = 0x9E3779B97F4A


class _ExactCandidate(NamedTuple):
    """Terms that fit the sample to rounding, and their rows of the factor of [A z]."""

    terms: Terms
    r: Float[np.ndarray, "c c+k"]


def find_exact_polynomial(data: NormalisedData) -> Posterior | None:
    """Least squares on the fewest terms that fit the data to rounding, if any do."""
    sample = _sample_points(data)
    largest = abs(sample[2:]).max()
    rounding = (
        data.eps + _ROUNDING_MULTIPLE * (data.eps + data.coordinate_error) * largest
    )
    candidate = _fewest_terms(sample, rounding)
    if candidate is None:
        return None
    (i, j), r = candidate
    count = len(r)

    min_residual = _MIN_RESIDUAL_JUMP * rounding * np.sqrt(sample.shape[1] - count)
    is_abrupt = _residual_without_last_degree(candidate) > min_residual
    # With no level to spare it may only interpolate. One is not enough either, since a
    # symmetry of the data makes every other coefficient zero.
    has_spare_levels = all(
        levels.number > degrees.max() + _SPARE
        for levels, degrees in zip(data.levels, (i, j), strict=True)
    )
    # A multiple of the equation of a curve through the points could be added to it.
    is_ambiguous = 0 < data.curve_degree <= max(i + j)
    if not is_abrupt or not has_spare_levels or is_ambiguous:
        return None

    # Fit all the points, starting from the sample's solution to avoid cancellation.
    c = scipy_linalg().solve_triangular(r[:, :count], r[:, count:])
    base = np.zeros((c.shape[1], i.max() + 1, j.max() + 1))
    base[:, i, j] = c.T
    order = np.lexsort((j, i))
    fit = Posterior.unpenalised(ResidualEquations(data, base), (i[order], j[order]))
    return fit if fit.noise_variance <= (2 * rounding + MIN_NOISE) ** 2 else None


def _sample_points(data: NormalisedData) -> Float[np.ndarray, "2+k points"]:
    """Rows of u, v and the parts of z, at a random sample of distinct places.

    Points near an edge are likelier to be drawn, as Chebyshev points are denser there.
    That keeps the fit well-conditioned.
    """
    rng = np.random.default_rng(_SEED)
    # Each point gets a random key, in the first row, and those of least key are kept.
    table = np.zeros((3 + len(data.mean), 0))
    for block in data.blocks():
        u, v, z, w = block.scattered()
        spacing = np.sqrt((_DENSITY_OFFSET - u * u) * (_DENSITY_OFFSET - v * v))
        keys = rng.random(len(w)) * spacing
        table = np.hstack([table, np.vstack([keys, u, v, z])[:, w > 0]])
        table = table[:, np.argsort(table[0])[:_MAX_POINTS]]
    _, distinct = np.unique(table[1:3], axis=1, return_index=True)
    return table[1:, distinct]


def _nested_term_sets() -> Iterator[tuple[Terms, np.ndarray]]:
    """Orderings of terms, each with the lengths of the leading sets to be tried."""
    lengths = lambda degrees: np.flatnonzero(np.diff(degrees, append=-1)) + 1
    i, j = terms_up_to((_MAX_DEGREE, _MAX_DEGREE), 2 * _MAX_DEGREE)
    for y_degree in range(_MAX_DEGREE + 1):
        chosen = np.flatnonzero(j <= y_degree)
        chosen = chosen[np.argsort(i[chosen], kind="stable")]
        yield (i[chosen], j[chosen]), lengths(i[chosen])
    yield (i, j), lengths(i + j)


def _fewest_terms(sample: np.ndarray, rounding: float) -> _ExactCandidate | None:
    """The smallest set of independent terms whose residual is only rounding."""
    u, v, *z = sample
    max_count = min(len(u) - _SPARE, _MAX_TERMS)
    best = None
    for (i, j), lengths in _nested_term_sets():
        lengths = lengths[lengths <= max_count]
        if not len(lengths):
            continue
        longest = lengths[-1]
        r = factor_design_matrix(u, v, (i[:longest], j[:longest]), z)
        # Entry n is the residual sum of squares of the first n terms.
        squares = np.cumsum((r[::-1, longest:] ** 2).sum(1))[::-1]
        exact = lengths[squares[lengths] <= (len(u) - lengths) * rounding**2]
        if not len(exact):
            continue
        n = exact[0]
        if has_full_rank(r[:n, :n], _RANK_TOLERANCE):
            best = _ExactCandidate((i[:n], j[:n]), np.c_[r[:n, :n], r[:n, longest:]])
            max_count = n - 1
    return best


def _residual_without_last_degree(candidate: _ExactCandidate) -> float:
    """The least residual norm at a lower degree: in x or in y, or else in total."""
    (i, j), r = candidate
    count = len(r)
    is_rectangle = count == (i.max() + 1) * (j.max() + 1)
    norms = [np.inf]
    for degrees in (i, j) if is_rectangle else [i + j]:
        if degrees.any():
            kept = np.flatnonzero(degrees < degrees.max())
            lowered = r_factor(np.c_[r[:, kept], r[:, count:]])
            norms.append(float(np.linalg.norm(lowered[len(kept) :])))
    return min(norms)
