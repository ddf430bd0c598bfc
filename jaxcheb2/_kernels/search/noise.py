"""When a value of a series counts as zero, and when a zero counts as isolated.

A series differs from the function that it stands for by its noise: the errors of
sampling, truncation and rounding. A value within the noise cannot be told from zero.
So a computed zero is really a small set, of width about eps^(1/k) at multiplicity k.

There are two models of the noise. `worst_noise` is generous and holds everywhere, so
that a search with it loses no zero. `likely_noise` is realistic and local, so that
close zeros are told apart. Both are empirical. They cover the error of `approximate` at
a known zero, which is up to 0.6 eps for polynomials and 6 eps for other functions.

Every series here is scaled so that the sizes of its coefficients add up to 1.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._runtime.tracing import namespace

# Rounding may move a zero on an edge to just outside. Up to this many eps beyond the
# edge, it counts as on it.
# Test: test_zeros_on_an_edge_come_sorted.
EDGE_SLACK_EPS = 8

# If a zero's set is wider than this in [-1, 1], it may hide several distinct zeros, and
# the user is warned.
# Test: test_a_cluster_that_cannot_be_resolved_says_where.
MAX_UNAMBIGUOUS_WIDTH = 2**-5

# A set that is longer than eps to this power is not an isolated zero. That admits
# multiplicities up to about 6, beyond which a zero cannot be told from a curve.
# Test: test_close_triple_and_missing_roots.
_ISOLATED_LENGTH_EXPONENT = 0.125

# The part of the worst noise that does not grow with the degree, in eps.
# Empirical; no test pins its value.
_WORST_NOISE_BASE_EPS = 16

# How much truncating a series at its tolerance can change a value, in eps.
# Test: test_double_roots_and_ends_are_found_once.
_TRUNCATION_ERROR_EPS = 4

# A series counts as truncated if its last term is below 2^(8 + degree) eps, and below
# 2^14 eps at any degree.
# Empirical; no test pins their values.
_TRUNCATED_BASE_BITS = 8
_MAX_TRUNCATED_BITS = 14


def max_isolated_length(dtype: np.dtype) -> float:
    """The length in [-1, 1] beyond which a set of zeros is taken for a curve."""
    return float(np.finfo(dtype).eps) ** _ISOLATED_LENGTH_EXPONENT


def scale_to_unit_sum(coeffs: Float[Array, "..."]) -> Float[Array, "..."]:
    """The series, scaled so that the sizes of its coefficients add up to 1."""
    xp = namespace(coeffs)
    # Scaling by the largest first keeps the sum from overflowing.
    for reduction in xp.max, xp.sum:
        norm = reduction(abs(coeffs))
        coeffs = coeffs / xp.where(norm > 0, norm, 1).astype(coeffs.dtype)
    return coeffs


def total_degrees(coeffs: Float[Array, "n m"]) -> Float[Any, "n m"]:
    """The total degree i + j of each term."""
    i, j = (namespace(coeffs).arange(n, dtype=coeffs.dtype) for n in coeffs.shape)
    return i[:, None] + j[None]


def worst_noise(coeffs: Float[Array, "n m"]) -> Float[Array, ""]:
    """More than the noise of any value, whether of the series or of a local model.

    A term's rounding error grows in proportion to its degree, and here all add up.
    """
    eps = float(np.finfo(coeffs.dtype).eps)
    return eps * (_WORST_NOISE_BASE_EPS + (abs(coeffs) * total_degrees(coeffs)).sum())


def _is_truncated(sizes: Float[Array, " n"]) -> Array:
    """Whether terms of these sizes decay to near eps. An exact polynomial's do not."""
    xp = namespace(sizes)
    degree = xp.where(sizes > 0, xp.arange(len(sizes)), 0).max()
    # The limit on the last term is stricter at a low degree. There a small last term
    # shows truncation only if the decay was very fast.
    eps = np.finfo(sizes.dtype).eps
    limit = eps * 2.0 ** xp.minimum(_TRUNCATED_BASE_BITS + degree, _MAX_TRUNCATED_BITS)
    return sizes[degree] <= limit


def likely_noise(
    coeffs: Float[Array, "n m"], term_sum: Any, squared_slope: Float[Array, "*b"]
) -> Float[Array, "*b"]:
    """A realistic estimate of the noise of the series in some regions.

    Args:
        coeffs: The series.
        term_sum: In each region, the sum of the sizes that the terms have there.
        squared_slope: The sum of their squares, each times its total degree squared.
    """
    is_truncated = _is_truncated(abs(coeffs).sum(0)) | _is_truncated(abs(coeffs).sum(1))
    # The noise has three sources, each in units of eps. The coefficients were rounded,
    # and perhaps truncated. Summing the terms rounds each. And the nodes at which f was
    # sampled were rounded by half an eps, which the slope magnifies.
    from_coefficients = 1 + _TRUNCATION_ERROR_EPS * is_truncated
    from_nodes = squared_slope**0.5 / 2
    noise = np.finfo(coeffs.dtype).eps * (from_coefficients + term_sum + from_nodes)
    return noise.astype(coeffs.dtype)
