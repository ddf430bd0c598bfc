"""Dense linear algebra on NumPy arrays, all through SciPy's BLAS and LAPACK.

NumPy has a BLAS of its own. If calls to the two alternate, each one's idle threads spin
in the other's way, and a small fit takes three times as long.
"""

import numpy as np
from jaxtyping import Float

from .._runtime.lazy_imports import scipy_linalg


def matmul(a: Float[np.ndarray, "n p"], b: Float[np.ndarray, "p m"]) -> np.ndarray:
    """a @ b. A matrix in C order is passed transposed, so that it is not copied."""
    transpose_a = not a.flags.f_contiguous
    transpose_b = not b.flags.f_contiguous
    a = a.T if transpose_a else a
    b = b.T if transpose_b else b
    return scipy_linalg().blas.dgemm(1, a, b, trans_a=transpose_a, trans_b=transpose_b)


def r_factor(a: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "rows n"]:
    """The factor R of a = QR, without its rows of zeros."""
    return scipy_linalg().qr(a, mode="r", check_finite=False)[0][: a.shape[1]]


def has_full_rank(r: Float[np.ndarray, "n n"], tolerance: float) -> bool:
    """Whether every diagonal entry of a factor R exceeds that share of the first."""
    return abs(r.diagonal()).min() > tolerance * abs(r[0, 0])
