"""What a refinement loop returns outside a trace, and the message if it failed.

A failure is blamed on noise if that was recognised, or else on the limit that stopped
the loop: the budget of samples, or the degree.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .options import AdaptiveOptions

# Noise of standard deviation σ is accepted if the tolerance is at least this many σ.
# The manual promises that 3σ will do, which leaves room for error in the estimate of σ.
# Test: test_noise_is_cut_off_or_measured.
MIN_TOLERANCE_IN_SIGMAS = 2.4

# The atol that a message advises, in σ. It exceeds the above by enough for the error of
# this run's estimate of σ, and for that of the next run's.
# Test: test_noise_is_cut_off_or_measured.
_ADVISED_ATOL_IN_SIGMAS = 3.5

# The message gives the highest σ too, if it is over this many times the typical one.
# It only affects the wording.
_UNEVEN_NOISE_RATIO = 1.5


class NoiseLevel(NamedTuple):
    """The standard deviation of the noise in f: over the grid, and where highest."""

    typical: float
    highest: float


class LoopResult(NamedTuple):
    """The best series that a loop found.

    Attributes:
        coeffs: Its coefficients, with no padding.
        error: An estimate of its largest absolute error, over all outputs.
        converged: Whether it passed the convergence test.
        noise: The level of the noise, if that is why it did not converge.
        out_of_samples: Whether `max_samples` alone prevented a finer grid.
    """

    coeffs: Inexact[np.ndarray, "*out n m"]
    error: float
    converged: bool
    noise: NoiseLevel | None = None
    out_of_samples: bool = False

    def with_output_shape(self, shape: tuple[int, ...]) -> "LoopResult":
        """Restore the shape of f's outputs, which the loops flatten to one axis."""
        coeffs = self.coeffs.reshape(*shape, *self.coeffs.shape[-2:])
        return self._replace(coeffs=coeffs)


def _format_rounded_up(value: float) -> str:
    """The value to two digits, rounded up so that advice based on it still works."""
    last_digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / last_digit) * last_digit:.1e}"


def _noise_message(noise: NoiseLevel) -> str:
    is_uneven = noise.highest > _UNEVEN_NOISE_RATIO * noise.typical
    in_places = f", and {noise.highest:.1e} in places" if is_uneven else ""
    atol = _format_rounded_up(_ADVISED_ATOL_IN_SIGMAS * noise.highest)
    return (
        f"f is noisy, with a standard deviation σ of about {noise.typical:.1e}"
        f"{in_places}, which no degree removes. Pass atol={atol}. "
        "If it is not noise but a fine ripple, raise min_degree; if a small kink or "
        "jump, use jc.piecewise."
    )


def failure_message(result: LoopResult | None, options: AdaptiveOptions) -> str:
    """The message of a `ConvergenceError`. Inside a trace there is no `result`."""
    best_series = "full_output=True returns the best series instead"
    limit_name = "pad_to" if options.is_padded else "max_degree"
    limit = options.max_degree
    reached = ""
    if result is not None:
        best_series += ", and this error has it as .series"
        if result.noise is not None:
            return f"{_noise_message(result.noise)} {best_series}."
        if result.out_of_samples:
            limit_name = "max_samples"
            limit = options.max_samples
        n, m = result.coeffs.shape[-2:]
        reached = (
            f": at degree {n - 1, m - 1} its error is about {result.error:.1e}, and "
            f"its largest coefficient {abs(result.coeffs).max():.1e}"
        )
    return (
        f"The series did not converge within {limit_name}={limit}{reached}. "
        f"If f is smooth, raise {limit_name}. If it has a kink, a jump or a singular "
        "edge, use jc.piecewise, or loosen rtol. If it has a pole, keep the domain "
        "clear of it. If it is noisy, or zero but for rounding, set atol above the "
        f"noise. {best_series}."
    )
