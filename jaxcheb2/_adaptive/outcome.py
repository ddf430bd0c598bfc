"""How a loop outside a trace ended, and what to tell a user if it failed."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .options import Options

# Noise of deviation σ is accepted from a tolerance of this many σ. The advice has room
# for the error of one estimate of σ, and for that of the next.
NOISE_ALLOWED, _NOISE_ADVISED = 2.4, 3.5


class Outcome(NamedTuple):
    """The best series."""

    coeffs: Inexact[np.ndarray, "*out n m"]  # With no padding.
    error: float
    passed: bool
    noise: tuple[float, float] | None = None  # If that is at fault: σ, and its highest.
    out_of_samples: bool = False

    def with_shape(self, shape: tuple[int, ...]) -> "Outcome":
        """The outputs, which the loops lay along one axis, in f's own shape."""
        coeffs = self.coeffs.reshape(*shape, *self.coeffs.shape[-2:])
        return self._replace(coeffs=coeffs)


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.ceil(value / unit) * unit:.1e}"


def _noisy(typical: float, highest: float) -> str:
    uneven = f", and {highest:.1e} in places" if highest > 1.5 * typical else ""
    return (
        f"f is noisy, with a standard deviation σ of about {typical:.1e}{uneven}, "
        f"which no degree removes. Pass atol={_rounded_up(_NOISE_ADVISED * highest)}. "
        "If it is not noise but a fine ripple, raise min_degree; if a small kink or "
        "jump, use jc.piecewise."
    )


def explain(outcome: Outcome | None, options: Options) -> str:
    """The message of a `ConvergenceError`. Inside a trace the outcome is not known."""
    best = "full_output=True returns the best series instead"
    limit = "pad_to" if options.padded else "max_degree"
    value, reached = options.limit, ""
    if outcome is not None:
        best += ", and this error has it as .series"
        if outcome.noise:
            return f"{_noisy(*outcome.noise)} {best}."
        if outcome.out_of_samples:
            limit, value = "max_samples", options.max_samples
        n, m = outcome.coeffs.shape[-2:]
        reached = (
            f": at degree {n - 1, m - 1} its error is about {outcome.error:.1e}, and "
            f"its largest coefficient {abs(outcome.coeffs).max():.1e}"
        )
    return (
        f"The series did not converge within {limit}={value}{reached}. "
        f"If f is smooth, raise {limit}. If it has a kink, a jump or a singular edge, "
        "use jc.piecewise, or loosen rtol. If it has a pole, keep the domain clear of "
        "it. If it is noisy, or zero but for rounding, set atol above the noise. "
        f"{best}."
    )
