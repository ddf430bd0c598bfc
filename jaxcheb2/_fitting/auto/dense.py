"""Dense linear algebra on the host, all by SciPy.

NumPy has a BLAS of its own. If calls alternate, each one's threads spin in the other's
way, and a small fit takes three times as long.
"""

import importlib
from typing import Any

import numpy as np
from jaxtyping import Float


def linalg() -> Any:
    """`scipy.linalg`, which is slow to import."""
    return importlib.import_module("scipy.linalg")


def product(a: Float[np.ndarray, "n p"], b: Float[np.ndarray, "p m"]) -> np.ndarray:
    """a @ b, with no copies."""
    flips = not a.flags.f_contiguous, not b.flags.f_contiguous
    a, b = a.T if flips[0] else a, b.T if flips[1] else b
    return linalg().blas.dgemm(1, a, b, trans_a=flips[0], trans_b=flips[1])


def triangle(a: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "rows n"]:
    """The factor R of a = QR, without its rows of zeros."""
    return linalg().qr(a, mode="r", check_finite=False)[0][: a.shape[1]]


def is_regular(r: Float[np.ndarray, "n n"], tolerance: float) -> bool:
    """Whether no diagonal entry of a factor R is below that share of the first."""
    return abs(r.diagonal()).min() > tolerance * abs(r[0, 0])
