"""Sets of terms T_i(x) T_j(y), which are the columns of a fit's design matrix."""

import numpy as np
from jaxtyping import Int

# The degrees i in x, and the degrees j in y, with one entry for each term.
Terms = tuple[Int[np.ndarray, " c"], Int[np.ndarray, " c"]]


def reachable_degree(degree: tuple[int, int], total_degree: int) -> tuple[int, int]:
    """The highest degree along each axis that the limit on i + j leaves."""
    return min(degree[0], total_degree), min(degree[1], total_degree)


def terms_up_to(degree: tuple[int, int], total_degree: int) -> Terms:
    """The terms up to `degree` with i + j ≤ `total_degree`, in order of i + j.

    So the constant comes first, and then the linear terms.
    """
    n, m = reachable_degree(degree, total_degree)
    i, j = np.indices((n + 1, m + 1)).reshape(2, -1)
    order = np.argsort(i + j, kind="stable")[: (i + j <= total_degree).sum()]
    return i[order], j[order]


def count_terms(degree: tuple[int, int], total_degree: int) -> int:
    """The length of `terms_up_to`, without making what may be too large a list."""
    i = np.arange(min(degree[0], total_degree) + 1)
    return int((np.minimum(total_degree - i, degree[1]) + 1).sum())
