"""How small a value of a series must be to count as zero.

Series here are scaled so that the sizes of their coefficients add up to 1. The
constants are empirical. They cover the error of `approximate` at a planted zero, which
is up to 0.6 eps for polynomials and 6 eps for other functions.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._runtime.tracing import namespace

# A zero this many roundings beyond an edge is on it.
EDGE_SLACK = 8
# A zero that rounding blurs over more of [-1, 1] than this deserves a warning.
WIDEST_BLUR = 2**-5
# What cutting a series at its tolerance can change a value by, in roundings.
_TRUNCATION = 4


def longest_zero(dtype: np.dtype) -> float:
    """Rounding blurs a zero of multiplicity k over eps^(1/k). Beyond about k = 6 that
    cannot be told from a curve."""
    return float(np.finfo(dtype).eps) ** 0.125


def normalised(coeffs: Float[Array, "..."]) -> Float[Array, "..."]:
    """The series, scaled so that the sizes of its coefficients add up to 1."""
    xp = namespace(coeffs)
    for size in xp.max, xp.sum:  # In two steps, so that the sum cannot overflow.
        total = size(abs(coeffs))
        coeffs = coeffs / xp.where(total > 0, total, 1).astype(coeffs.dtype)
    return coeffs


def total_degrees(coeffs: Float[Array, "n m"]) -> Float[Any, "n m"]:
    """i + j, for each term."""
    i, j = (namespace(coeffs).arange(n, dtype=coeffs.dtype) for n in coeffs.shape)
    return i[:, None] + j[None]


def worst_noise(coeffs: Float[Array, "n m"]) -> Float[Array, ""]:
    """More than rounding can do to a value anywhere, in the series or in a search."""
    eps = float(np.finfo(coeffs.dtype).eps)
    return eps * (16 + (abs(coeffs) * total_degrees(coeffs)).sum())


def _was_cut(profile: Float[Array, " n"]) -> Array:
    """Whether terms of these sizes die away, as a polynomial's last one does not."""
    xp = namespace(profile)
    degree = xp.where(profile > 0, xp.arange(len(profile)), 0).max()
    # The lower the degree, the faster the terms must have fallen to be cut there.
    faint = np.finfo(profile.dtype).eps * 2.0 ** xp.minimum(8 + degree, 14)
    return profile[degree] <= faint


def likely_noise(
    coeffs: Float[Array, "n m"], sizes: Any, slopes: Float[Array, "*b"]
) -> Float[Array, "*b"]:
    """What rounding does to values at given places.

    There the terms' sizes add up to `sizes`, and their squares, each times its total
    degree squared, to `slopes`.
    """
    cut = _was_cut(abs(coeffs).sum(0)) | _was_cut(abs(coeffs).sum(1))
    stored, summed, sampled = 1 + _TRUNCATION * cut, sizes, slopes**0.5 / 2
    return (np.finfo(coeffs.dtype).eps * (stored + summed + sampled)).astype(
        coeffs.dtype
    )
