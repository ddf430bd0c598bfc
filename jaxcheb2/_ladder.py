"""Standard shapes, so that series of different degrees share compiled code."""

import numpy as np
from jaxtyping import Array, Inexact

_RUNGS = 128, 256, 384, 512, 768, 1024


def rung(degree: int) -> int:
    """The standard degree that holds this one."""
    return next((n for n in _RUNGS if n >= degree), degree)


def padded(coeffs: Inexact[Array, "*out n m"]) -> Inexact[np.ndarray, "*out i j"]:
    """The coefficients on the host, with zeros up to a standard degree."""
    *outputs, n, m = coeffs.shape
    result = np.zeros((*outputs, rung(n - 1) + 1, rung(m - 1) + 1), coeffs.dtype)
    result[..., :n, :m] = coeffs
    return result
