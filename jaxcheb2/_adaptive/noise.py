"""Recognise noise in f, and cut the series where it begins.

Noise makes the coefficients level off. So does a wave that the grid is too coarse for,
and no grid can tell the two apart. Samples that lie far closer together can: on them a
wave is smooth, and noise is not. Sizes are relative to the largest |f|, one for each of
k outputs. The constants are empirical.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from numpy.polynomial.chebyshev import chebvander

from .._kernels.interval import from_unit
from .._runtime.padding import resize
from .._sampling import Sampler
from .options import DEFAULT_LIMIT, Options
from .outcome import NOISE_ALLOWED, Outcome
from .survey import Survey

Table = Inexact[np.ndarray, "k n m"]
Sizes = Float[np.ndarray, " k"]
Flags = Bool[np.ndarray, " k"]

# Close samples lie at these steps: irregular, so that no wave keeps time with them.
_STEPS = np.arange(12) + 0.6 * (np.arange(12) ** 2 * 0.618 % 1)
# Their third differences, as rows of length 1, so that each has the variance of noise.
_WINDOWS = np.lib.stride_tricks.sliding_window_view(np.arange(len(_STEPS)), 4)
_GAPS = _STEPS[_WINDOWS][:, :, None] - _STEPS[_WINDOWS][:, None]
_THIRD = 1 / (_GAPS + np.eye(4)).prod(2)
_THIRD /= np.linalg.norm(_THIRD, axis=1, keepdims=True)
# The angles, over π, at which the series is checked off the grid.
_PROBES = (np.arange(8) + 0.37) / 8, (np.arange(8) * 3 % 8 + 0.59) / 8
# The most samples that it takes to recognise noise in one output.
MOST_SAMPLES = 2 * len(_STEPS) + len(_PROBES[0])


class _Plateau(NamedTuple):
    """The series up to where the coefficients level off, and what it leaves over."""

    coeffs: Table
    fall: Sizes
    residuals: Float[np.ndarray, "k n m"]  # Their sizes.
    sigma: Sizes
    peak: Sizes
    highest: Sizes  # The σ that explains the peak too, if the noise is uneven.

    def is_like_noise(self, outputs: Flags) -> bool:
        """Whether it is long, level, and spread out, unlike what a kink leaves."""
        terms, size = np.array(self.coeffs.shape[1:]), self.residuals.shape[1:]
        is_long = (terms - 1 <= 0.63 * (np.array(size) - 1)).all()
        is_even = (self.fall <= 1.5) & (self.highest <= 4 * self.sigma)
        return bool(outputs.any() and is_long and is_even[outputs].all())


def _cosine_transform(table: Table, inverse: bool = False) -> Table:
    """Between values and coefficients, scaled so that white noise stays as it is."""
    from scipy.fft import dctn  # noqa: PLC0415 (slow to import)

    if inverse:
        return np.asarray(dctn(table, 1, axes=(1, 2), norm="ortho"))[:, ::-1, ::-1]
    return np.asarray(dctn(table[:, ::-1, ::-1], 1, axes=(1, 2), norm="ortho"))


def _end_weights(table: Table) -> Float[np.ndarray, "n m"]:
    """The transform is the Chebyshev one if the first and last entries count half."""
    across, along = (np.r_[0.5, np.ones(size - 2), 0.5] for size in table.shape[1:])
    return np.sqrt(np.outer(across, along))


def _fall(sizes: Table) -> Sizes:
    """The third quarter over the last, along the axes that have much left there."""
    quarters = [
        [
            np.sqrt((part**2).mean((1, 2))) + np.finfo(float).tiny
            for part in np.array_split(a[:, a.shape[1] // 2 + 1 :], 2, 1)
        ]
        for a in (sizes, sizes.mT)
    ]
    third, last = np.swapaxes(quarters, 0, 1)
    return (third / last).max(0, where=third >= third.max(0) / 4, initial=0)


def _last_clear_term(profile: Float[np.ndarray, "k n"], height: Sizes) -> int:
    n = int(np.flatnonzero((profile > 1.5 * height[:, None]).any(0)).max(initial=0))
    # Next to a clear term, a fainter one is likely to be real too.
    while (nearby := (profile[:, n + 1 : n + 3] > height[:, None]).any(0)).any():
        n += 1 + int(nearby.argmax())
    return n


def _cut(sizes: Table) -> Int[np.ndarray, " 2"]:
    """The degree at which the terms sink into the plateau.

    A narrow feature has many terms that are each too faint to see. They are kept while
    on average they have more signal than noise, as by Mallows's rule.
    """
    profiles = sizes.max(2), sizes.max(1)
    height = np.max([p[:, p.shape[1] // 2 + 1 :].max(1) for p in profiles], 0)
    clear = [_last_clear_term(profile, height) for profile in profiles]
    n, m = np.array(sizes.shape[1:]) * 3 // 4
    squares = sizes**2
    usual = squares[:, n:, m:].mean((1, 2), keepdims=True)
    # Noise that depends on one variable alone is all in a few rows or columns.
    own = squares[:, n:].mean(1, keepdims=True), squares[..., m:].mean(2, keepdims=True)
    variance = np.maximum(*(np.where(a > 5 * usual, 1.5 * a, usual) for a in own))
    gain = (squares - 1.8 * variance).cumsum(1).cumsum(2)
    best = np.unravel_index(gain.reshape(len(gain), -1).argmax(1), gain.shape[1:])
    return np.maximum(clear, np.max(best, 1))


def _plateau(values: Table, limit: tuple[int, int]) -> _Plateau:
    weights = _end_weights(values)
    white = _cosine_transform(values * weights)
    most = np.minimum(limit, np.array(weights.shape) - 2)
    n, m = np.minimum(_cut(abs(white)), most).tolist()
    kept, (rows, columns) = white[:, : n + 1, : m + 1], values.shape[1:]
    series = _cosine_transform(resize(kept, (rows - 1, columns - 1)), inverse=True)
    residuals = abs(values - series / weights)
    sigma = np.sqrt((residuals**2).sum((1, 2)) / (weights.size - kept[0].size))
    peak = residuals.max((1, 2))
    likely_peak = np.sqrt(2 * np.log(weights.size)) + 0.7
    coeffs = kept * weights[: n + 1, : m + 1] * 2 / np.sqrt((rows - 1) * (columns - 1))
    highest = np.maximum(sigma, peak / likely_peak)
    return _Plateau(coeffs, _fall(abs(white)), residuals, sigma, peak, highest)


class _Inspector:
    """Takes further samples, at angles along each axis, to set beside a plateau."""

    def __init__(
        self,
        sample: Sampler,
        ends: np.ndarray,
        unit: Sizes,
        plateau: _Plateau,
        options: Options,
    ) -> None:
        self._sample, self._ends, self._unit = sample, ends, unit
        self._plateau, self._grid = plateau, np.array(plateau.residuals.shape[1:]) - 1
        # So short that any wave that a finer grid could resolve is smooth.
        self._steps = _STEPS * 0.5 / max(*options.top, DEFAULT_LIMIT)

    def compare(self, s: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f at those angles, and what the series leaves of it."""
        u, coeffs = -np.cos([s, t]), self._plateau.coeffs
        exact = self._sample.finite_at(*from_unit(u, self._ends[:, None]))
        exact = exact.reshape(len(coeffs), -1) / self._unit[:, None]
        across, along = map(chebvander, u, np.array(coeffs.shape[1:]) - 1)
        return exact, exact - ((across @ coeffs) * along).sum(2)

    def is_rough(self, output: int) -> Flags:
        """Whether there is noise near that output's worst sample."""
        plateau, worst = self._plateau, self._plateau.residuals[output].argmax()
        node = np.array(np.unravel_index(worst, self._grid + 1))
        # Off the grid, where a jump is likeliest, and the edges, where points crowd.
        s, t = np.clip((node + 0.37) * np.pi / self._grid, 0.3, np.pi - 0.3)
        along, still = self._steps, 0 * self._steps
        walks = s + np.r_[along, still], t + np.r_[still, along]
        exact, left = (a.reshape(len(a), 2, -1) for a in self.compare(*walks))
        # The median passes over a jump. It is 0.67 σ for normal noise.
        scatter = np.median(abs((left[..., _WINDOWS] * _THIRD).sum(3)), 2).max(1)
        # Values that were rounded to a few digits stand still, for the most part.
        stairs = ((np.diff(exact) == 0).mean(2) > 0.5).all(1)
        is_even = plateau.highest == plateau.sigma
        # A walk across a pole is rough too, but its values far exceed the grid's.
        is_bounded = abs(left).max((1, 2)) <= 5 * plateau.peak
        return (scatter > plateau.highest / 6) & is_bounded | (stairs & is_even)

    def confirms(self, doubtful: Flags, tol: Sizes) -> bool:
        """Whether those outputs are rough, and all of them hold off the grid."""
        left, plateau = doubtful, self._plateau
        while left.any():
            output = int(left.argmax())
            left = left & ~self.is_rough(output)
            # The budget must still pay for the usual check, of up to 121 samples.
            if left[output] or (left.any() and not self._sample.affords(160)):
                return False
        missed = abs(self.compare(*np.pi * np.array(_PROBES))[1]).max(1)
        allowed = np.where(doubtful, 6 * plateau.highest, tol)
        return bool((missed <= np.maximum(allowed, 2 * plateau.peak)).all())


def _is_hopeless(sample: Sampler, plateau: _Plateau, tol: Sizes) -> Flags:
    """Whether a black box is left with a faint error that hardly falls.

    That of an adaptive solver is smooth between small jumps, so it is not rough.
    """
    n = max(plateau.residuals.shape[1:]) - 1
    margin = max((256 / n) ** 2, 1)  # A kink's error would still fall by about this.
    is_faint = (margin * tol < plateau.peak) & (plateau.peak < 1e-3)
    return is_faint & (plateau.fall < 2) & (sample.is_costly and n >= 64)


def _outcome(plateau: _Plateau, unit: Sizes, error: Sizes, fails: Flags) -> Outcome:
    noise = ((size * unit * fails).max() for size in (plateau.sigma, plateau.highest))
    coeffs, passed = plateau.coeffs * unit[:, None, None], not fails.any()
    return Outcome(coeffs, (error * unit).max(), passed, None if passed else (*noise,))


def recognise(
    sample: Sampler,
    values: Table,
    ends: Float[np.ndarray, "2 2"],
    found: Survey,
    options: Options,
) -> Outcome | None:
    """The outcome, if noise is all that a series well short of the grid leaves."""
    (rtol, atol), scale = options.tolerances(values.dtype), np.asarray(found.scale)
    unit = np.where(scale > 0, scale, 1).astype(float)
    plateau = _plateau(values / unit[:, None, None], options.limit)
    tol, rounding = np.maximum(rtol, atol / unit), np.asarray(found.ceiling)
    noisy = plateau.peak > np.maximum(tol / 4, 32 * np.finfo(values.dtype).eps)
    # The peak is within the tolerance, whether it is noise or not.
    harmless = (plateau.peak <= tol / 1.5) & (plateau.highest <= 1.5 * plateau.sigma)
    doubtful = noisy & ~harmless
    inspect = _Inspector(sample, ends, unit, plateau, options)
    if plateau.is_like_noise(noisy) and inspect.confirms(doubtful, tol):
        # Of the noise, the series keeps a share that goes with its number of terms.
        kept = np.clip(4 * np.sqrt(plateau.coeffs[0].size / values[0].size), 1.5, None)
        error = plateau.highest * np.minimum(kept, NOISE_ALLOWED)
        too_high = plateau.highest > np.maximum(tol / NOISE_ALLOWED, rounding)
        error = np.where(doubtful, error, plateau.peak)
        return _outcome(plateau, unit, error, doubtful & too_high)
    if (hopeless := _is_hopeless(sample, plateau, np.maximum(tol, rounding))).any():
        plateau = plateau._replace(highest=plateau.peak)
        return _outcome(plateau, unit, plateau.peak, hopeless)
    return None
