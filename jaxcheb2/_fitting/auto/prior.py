"""The prior on the coefficients, for given hyperparameters and data.

The coefficients are independent and normal, with mean 0. All variances here are over
that of the noise. They follow the formula in `hyperparameters`, except where the data
cannot inform it: there they are raised, so that the error bars admit what is unknown.
"""

import numpy as np
from jaxtyping import Float

from ..data.normalised import NormalisedData
from ..terms import Terms, terms_up_to
from .bases import CosineAxes, PriorBasis
from .hyperparameters import PriorParameters, Theta

# The highest term along an axis. It bounds the time and memory.
# Calibration: fit/robust with counts.
_MAX_DEGREE = 255

# The data and the prior weigh about equally in a term whose prior variance is
# 4 / points. Derived: the mean square of a term is about a quarter.
DETECTABLE_VARIANCE = 4

# A term is left out if its shrinkage factor, 1 - posterior variance / prior variance,
# would be below about this.
# Calibration: fit/clustered, fit/waves.
_MIN_DATA_SHARE = 0.03

# A log variance is at most this far below the threshold for keeping a term, so that its
# precision is finite. It only guards the arithmetic.
_MAX_LOG_SHORTFALL = 20

# A log variance is at most this, so that its precision is not 0. It too is a guard.
_MAX_LOG_VARIANCE = 200

# The log variance of a term that a table cannot show is at most this far below that of
# the term two degrees lower. So its standard deviation is at least 0.3 times as large.
# Calibration: fit/few rows, fit/noisy table.
# Test: test_the_bands_hold_between_few_rows.
_MAX_ALIASED_DROP = 2.5

# Cosines have zero slope at the ends of their interval, so it reaches beyond the
# domain. The margin is this many radians of the highest frequency, for each unit by
# which the log variance falls up to it.
# Calibration: fit/smooth table, fit/nearly exact.
_MARGIN_RADIANS_PER_FALL = 1 / 3

# The margin is at least this many radians.
# Calibration: fit/scattered, fit/clustered.
_MIN_MARGIN_RADIANS = 6

# The fall of the log variance counts as at least this, so that a faint prior has a
# highest frequency too.
# Calibration: fit/robust with counts, fit/waves.
_MIN_FALL = 2

# The highest frequency counts as at least this, which bounds the margin.
# Empirical; no test pins its value.
_MIN_FREQUENCY = 0.5

# The terms on the axes are searched this far below the threshold in log variance, so
# that the bound on the degrees has room to spare.
_DEGREE_BOUND_MARGIN = 1

# Where there are too many terms, the threshold goes this far above the log variance of
# the last that has room, so that ties cannot exceed the limit. It only covers rounding.
_TIE_MARGIN = 1e-9

# The step in θ for forward differences. The search needs only a few digits of them.
_DIFFERENCE_STEP = 1e-6


class CoefficientPrior:
    """The prior with the hyperparameters `theta`, on a `basis` chosen to suit them."""

    def __init__(
        self, theta: Theta, cosine_axes: CosineAxes, data: NormalisedData
    ) -> None:
        self.theta = theta
        self.parameters = PriorParameters.of(theta)
        self.data = data
        # The log variance from which a term is worth keeping.
        self._threshold = np.log(DETECTABLE_VARIANCE * _MIN_DATA_SHARE / data.count)
        self.basis = self._choose_basis(cosine_axes)

    def choose_terms(self, max_terms: int, required: Terms) -> Terms:
        """The likeliest terms, up to `max_terms`, and those `required`.

        They are sorted by their degree in x, and then in y. If the points lie on a
        curve, the terms of its equation are included, for the sake of the error bars.
        """
        terms = self._likely_terms(max_terms)
        curve = self.data.curve_degree
        if not len(required[0]) and not curve:
            return terms
        curve_terms = terms_up_to((curve, curve), curve)
        i, j = np.unique(np.hstack([terms, required, curve_terms]), axis=1)
        return i, j

    def variances(self, terms: Terms) -> Float[np.ndarray, " c"]:
        """The variance of each term. The first is the constant, which has no prior."""
        i, j = terms
        lowest = self._threshold - _MAX_LOG_SHORTFALL
        clipped = np.clip(self.log_variances(terms), lowest, _MAX_LOG_VARIANCE)
        variances = np.exp(clipped)
        # A slope too faint to detect may still be there, and the errors must show it.
        variances[np.maximum(i, j) == 1] += DETECTABLE_VARIANCE / self.data.count
        # Points on a curve cannot show which terms of its equation are small.
        variances[i + j <= self.data.curve_degree] = variances[1:].max()
        variances[0] = np.inf
        return variances

    def log_variances(self, terms: Terms) -> Float[np.ndarray, " c"]:
        """The log variance of each term, without the adjustments in `variances`."""
        steps = self.basis.frequency_step
        total = self._log_spectrum_with_floor(
            self.parameters, steps[0] * terms[0], steps[1] * terms[1]
        )
        # A cosine stands for a band of frequencies. The constant's is half as wide.
        axes = zip(self.basis.cosine_axes, terms, steps, strict=True)
        for is_cosine, k, width in axes:
            if is_cosine:
                total = total + np.log(width / (1 + (k == 0)))
        return total

    def jacobian(self, terms: Terms) -> Float[np.ndarray, "c 7"]:
        """The derivatives of `log_variances` in θ, with the basis held fixed."""
        s, t = self.basis.frequency_step[:, None] * terms

        def at(theta: Theta) -> np.ndarray:
            return self._log_spectrum_with_floor(PriorParameters.of(theta), s, t)

        steps = _DIFFERENCE_STEP * np.eye(len(self.theta))
        moved = np.array([at(self.theta + step) for step in steps])
        return (moved - at(self.theta)).T / _DIFFERENCE_STEP

    def _choose_basis(self, cosine_axes: CosineAxes) -> PriorBasis:
        """Give cosines a margin that suits the highest frequency worth keeping."""
        a, alpha, beta, p, _, _, d = self.parameters
        fall = max(a - self._threshold, _MIN_FALL)
        # Along each axis, the frequency at which the formula has fallen by that much.
        highest = (fall / 2) ** (1 / np.array([p * d, p / d])) / [alpha, beta]
        radians = max(_MARGIN_RADIANS_PER_FALL * fall, _MIN_MARGIN_RADIANS)
        margins = radians / np.clip(highest, _MIN_FREQUENCY, _MAX_DEGREE / 2)
        x, y = (
            1 + margin if is_cosine else None
            for margin, is_cosine in zip(margins, cosine_axes, strict=True)
        )
        return PriorBasis(half_widths=(x, y))

    def _likely_terms(self, max_terms: int) -> Terms:
        """Up to `max_terms` of those above the threshold, and the bilinear ones."""
        # Bound the degrees by looking along each axis. Look below the threshold, since
        # a mixed term can be likelier than those on the axes if g is negative.
        degrees = np.arange(_MAX_DEGREE + 1)
        floor = self._threshold + min(self.parameters.g, 0) - _DEGREE_BOUND_MARGIN
        last_likely = [
            degrees.max(where=self.log_variances(on_axis) >= floor, initial=1)
            for on_axis in ((degrees, 0 * degrees), (0 * degrees, degrees))
        ]
        frequencies = [levels.highest_frequency for levels in self.data.levels]
        last_useful = frequencies / self.basis.frequency_step
        n, m = np.minimum(last_likely, last_useful).clip(1).astype(int) + 1

        i, j = np.indices((n, m)).reshape(2, -1)
        sizes = np.where(np.maximum(i, j) <= 1, np.inf, self.log_variances((i, j)))
        threshold = self._threshold
        if len(sizes) > max_terms:
            last_with_room = np.partition(sizes, -max_terms)[-max_terms]
            threshold = max(threshold, last_with_room + _TIE_MARGIN)
        is_kept = sizes >= threshold
        return i[is_kept], j[is_kept]

    def _log_spectrum_with_floor(
        self, parameters: PriorParameters, s: np.ndarray, t: np.ndarray
    ) -> np.ndarray:
        """The formula, with a floor under the first terms that a table cannot show.

        Symmetric data make the last term that n levels show exactly zero, which would
        pass for a steep fall. So terms n and n + 1 may be only so far below those two
        degrees lower, which have the same parity.
        """
        unadjusted = parameters.log_spectrum(s, t)
        if not self.data.has_discrete_axis:
            return unadjusted
        lower_s, drop_in_x = self._floor_reference(s, axis=0)
        lower_t, drop_in_y = self._floor_reference(t, axis=1)
        floor = parameters.log_spectrum(lower_s, lower_t) - drop_in_x - drop_in_y
        return np.maximum(unadjusted, floor)

    def _floor_reference(
        self, frequency: np.ndarray, *, axis: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The frequency on which each one's floor is based, and the drop allowed."""
        levels = self.data.levels[axis]
        # One degree is worth this much frequency: half a period across the levels.
        unit = np.pi / np.ptp(levels.values) if self.basis.cosine_axes[axis] else 1
        has_floor = abs(frequency / unit - (levels.number + 0.5)) < 1
        reference = np.where(has_floor, np.maximum(frequency - 2 * unit, 1), frequency)
        return reference, _MAX_ALIASED_DROP * has_floor
