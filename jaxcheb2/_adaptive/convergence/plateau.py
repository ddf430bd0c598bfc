"""Split a grid of samples into a truncated series and a residual that may be noise.

Under the orthonormal cosine transform, white noise in the samples is white noise in the
coefficients. So the coefficients of a smooth but noisy f decay to a plateau, whose
height is the noise's standard deviation σ. Truncating there is a least-squares fit.
Its degree is the higher of two: that of the last term which stands clear of the
plateau, and the one that minimises a criterion like Mallows's C_p.

This file takes no samples. `noise` decides whether the residual really is noise. Sizes
are relative to the output's largest |f|.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ..._runtime.padding import resize

Table = Inexact[np.ndarray, "k n m"]
Magnitudes = Float[np.ndarray, "k n m"]
Sizes = Float[np.ndarray, " k"]
Flags = Bool[np.ndarray, " k"]

# --- Where to truncate ---

# A term stands clear of the plateau if it is this many times the plateau's largest.
# Test: test_noise_is_cut_off_or_measured.
_CLEAR_TERM_RATIO = 1.5

# A term lowers the criterion if its square is over this many times the noise variance.
# With 2, as in Mallows's C_p, those are the terms with more signal than noise.
# Empirical in being a little lower; no test pins its value.
_PENALTY_PER_TERM = 1.8

# Noise that depends on one variable alone is all in a few rows or columns. One whose
# variance is over `_NOISY_LINE_RATIO` times the usual gets its own estimate, which is
# raised by `_NOISY_LINE_SAFETY_FACTOR`, as it rests on few terms.
# Empirical; no test pins their values.
_NOISY_LINE_RATIO = 5
_NOISY_LINE_SAFETY_FACTOR = 1.5

# --- Whether the residual looks like noise ---

# The series may use this share of the grid's degree, just over 5/8. The rest must be
# plateau, as a shorter one could be a pause in the decay.
# Test: test_noise_is_cut_off_or_measured.
_MAX_SHARE_OF_DEGREE = 0.63

# The most that a plateau may fall from the third quarter of the degrees to the last.
# Calibration: blackbox/wave.
# Test: test_noise_is_cut_off_or_measured.
_MAX_PLATEAU_DECAY = 1.5

# An axis's decay is ignored if the other's third quarter is over this many times as
# high, since it then adds little to the residual.
# Empirical; no test pins its value.
_NEGLIGIBLE_AXIS_RATIO = 4

# The most that σ may vary over the grid. A residual that is more concentrated than
# this comes from a kink or a jump.
# Empirical; no test pins its value.
_MAX_UNEVENNESS = 4

# The largest of N normal errors is about √(2 ln N) σ. It seldom exceeds that by this
# many σ, so a higher peak means that σ is higher in that place.
# Empirical; no test pins its value.
_PEAK_MARGIN_IN_SIGMAS = 0.7


class PlateauFit(NamedTuple):
    """The series up to where the coefficients level off, and its residual.

    Attributes:
        coeffs: The Chebyshev coefficients of the series.
        decay: The size of the third quarter of the grid's terms, over the last's.
        residuals: The absolute difference from each sample.
        sigma: The standard deviation of the noise that they imply.
        peak: The largest of them.
        highest_sigma: The σ that would explain the peak, or `sigma` if that does.
    """

    coeffs: Table
    decay: Sizes
    residuals: Magnitudes
    sigma: Sizes
    peak: Sizes
    highest_sigma: Sizes

    @property
    def grid(self) -> Int[np.ndarray, " 2"]:
        """The degrees of the grid of samples."""
        return np.array(self.residuals.shape[1:]) - 1

    def looks_like_noise(self, outputs: Flags) -> bool:
        """Whether those outputs have a long, level plateau, and an even residual."""
        degree = np.array(self.coeffs.shape[1:]) - 1
        is_long = (degree <= _MAX_SHARE_OF_DEGREE * self.grid).all()
        is_level = self.decay <= _MAX_PLATEAU_DECAY
        is_even = self.highest_sigma <= _MAX_UNEVENNESS * self.sigma
        return bool(outputs.any() and is_long and (is_level & is_even)[outputs].all())


def fit_to_plateau(values: Table, max_degree: tuple[int, int]) -> PlateauFit:
    """Truncate the interpolant of a full grid where its coefficients level off."""
    _, rows, columns = values.shape
    weights = _end_weights(rows, columns)
    terms = _cosine_transform(values * weights)

    # Leave out the last degree at least, so that there is a residual to measure.
    limit = np.minimum(max_degree, np.array(weights.shape) - 2)
    n, m = np.minimum(_plateau_start(abs(terms)), limit).tolist()
    kept = terms[:, : n + 1, : m + 1]
    weighted_fit = _inverse_cosine_transform(resize(kept, (rows - 1, columns - 1)))
    residuals = abs(values - weighted_fit / weights)

    degrees_of_freedom = weights.size - kept[0].size
    sigma = np.sqrt((residuals**2).sum((1, 2)) / degrees_of_freedom)
    peak = residuals.max((1, 2))
    peak_in_sigmas = np.sqrt(2 * np.log(weights.size)) + _PEAK_MARGIN_IN_SIGMAS
    # Undo the orthonormal scaling, to get Chebyshev coefficients.
    coeffs = kept * weights[: n + 1, : m + 1] * 2 / np.sqrt((rows - 1) * (columns - 1))
    return PlateauFit(
        coeffs=coeffs,
        decay=_decay_of_upper_half(abs(terms)),
        residuals=residuals,
        sigma=sigma,
        peak=peak,
        highest_sigma=np.maximum(sigma, peak / peak_in_sigmas),
    )


def _orthonormal_dct(table: Table) -> Table:
    """The orthonormal DCT of type I along both axes. It is its own inverse."""
    # SciPy's FFT is slow to import, and most constructions never get here.
    from scipy.fft import dctn  # noqa: PLC0415

    return np.asarray(dctn(table, 1, axes=(1, 2), norm="ortho"))


def _cosine_transform(values: Table) -> Table:
    """From values to terms. Our nodes ascend, while the DCT's cos(πj/n) descend."""
    return _orthonormal_dct(values[:, ::-1, ::-1])


def _inverse_cosine_transform(terms: Table) -> Table:
    return _orthonormal_dct(terms)[:, ::-1, ::-1]


def _end_weights(rows: int, columns: int) -> Float[np.ndarray, "n m"]:
    """The weights, on values and on terms, that make the DCT the Chebyshev transform.

    They are the square roots of the trapezoidal rule's, in which the ends count half.
    """
    trapezoidal = lambda size: np.r_[0.5, np.ones(size - 2), 0.5]
    return np.sqrt(np.outer(trapezoidal(rows), trapezoidal(columns)))


def _decay_of_upper_half(terms: Magnitudes) -> Sizes:
    """The third quarter of the terms over the last, for the axis where it is more."""

    def last_two_quarters(terms: Magnitudes) -> list[Sizes]:
        upper_half = terms[:, terms.shape[1] // 2 + 1 :]
        return [
            np.sqrt((quarter**2).mean((1, 2))) + np.finfo(float).tiny
            for quarter in np.array_split(upper_half, 2, 1)
        ]

    by_axis = [last_two_quarters(terms), last_two_quarters(terms.mT)]
    third, last = np.swapaxes(by_axis, 0, 1)
    is_significant = third >= third.max(0) / _NEGLIGIBLE_AXIS_RATIO
    return (third / last).max(0, where=is_significant, initial=0)


def _plateau_start(terms: Magnitudes) -> Int[np.ndarray, " 2"]:
    """The degrees beyond which the terms of every output are only plateau."""
    profiles = terms.max(2), terms.max(1)
    upper_halves = [profile[:, profile.shape[1] // 2 + 1 :] for profile in profiles]
    height = np.max([half.max(1) for half in upper_halves], 0)
    last_clear = [_last_clear_term(profile, height) for profile in profiles]
    return np.maximum(last_clear, _degree_by_mallows(terms))


def _last_clear_term(profile: Float[np.ndarray, "k n"], height: Sizes) -> int:
    """The highest degree that stands out from a plateau of that height."""
    is_clear = (profile > _CLEAR_TERM_RATIO * height[:, None]).any(0)
    degree = int(np.flatnonzero(is_clear).max(initial=0))
    # Next to a clear term, a fainter one is likely to be real too. Look two degrees
    # ahead, as every second term of an even or an odd function is zero.
    is_above_plateau = np.any(profile > height[:, None], axis=0)
    while (next_two := is_above_plateau[degree + 1 : degree + 3]).any():
        degree += 1 + int(next_two.argmax())
    return degree


def _degree_by_mallows(terms: Magnitudes) -> Int[np.ndarray, " 2"]:
    """The degrees up to which the terms, on average, hold more signal than noise.

    A narrow feature has many terms that are each too faint to stand out, but that
    matter together. Each output chooses its own degrees, and the highest are returned.
    """
    squares = terms**2
    penalised = squares - _PENALTY_PER_TERM * _noise_variance(squares)
    # Entry (i, j) is what the criterion gains by keeping all terms up to that degree.
    gain = penalised.cumsum(1).cumsum(2)
    best = np.unravel_index(gain.reshape(len(gain), -1).argmax(1), gain.shape[1:])
    return np.max(best, 1)


def _noise_variance(squares: Magnitudes) -> Magnitudes:
    """The variance of the noise in each term, from the last quarter of the degrees."""
    n, m = np.array(squares.shape[1:]) * 3 // 4
    usual = squares[:, n:, m:].mean((1, 2), keepdims=True)

    def own_if_noisy(variance: np.ndarray) -> np.ndarray:
        is_noisy = variance > _NOISY_LINE_RATIO * usual
        return np.where(is_noisy, _NOISY_LINE_SAFETY_FACTOR * variance, usual)

    of_columns = squares[:, n:].mean(1, keepdims=True)
    of_rows = squares[..., m:].mean(2, keepdims=True)
    return np.maximum(own_if_noisy(of_columns), own_if_noisy(of_rows))
