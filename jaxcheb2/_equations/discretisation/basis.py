"""Sets of points in [-1, 1], with the Chebyshev polynomials tabulated on them.

A table maps coefficients to the values of u, u' and u'' at its points. Derivatives are
thus taken from the coefficients, never from values by a differentiation matrix, so that
their rounding errors do not grow with the degree.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebder, chebvander

from ..._kernels.transform import chebyshev_points
from ..._runtime.padding import resize

# An array that is made in NumPy, and becomes JAX's when it is passed to a kernel.
Matrix = Any


class BasisTable(NamedTuple):
    """The first n Chebyshev polynomials and their derivatives at p points.

    Attributes:
        points: The points, ascending.
        matrices: By the order of the derivative, 0 to 2, the matrix from the
            coefficients of u to that derivative's values at the points.
    """

    points: Float[Matrix, " p"]
    matrices: tuple[Float[Matrix, "p n"], ...]

    def subset(self, index: slice) -> "BasisTable":
        """The table of some of the points."""
        matrices = tuple(matrix[index] for matrix in self.matrices)
        return BasisTable(points=self.points[index], matrices=matrices)


def _with_derivatives(at: Matrix, vandermonde: Matrix) -> BasisTable:
    """The table at the points `at`, from the values of the polynomials there."""
    degree = vandermonde.shape[1] - 1
    differentiate = resize(chebder(np.eye(degree + 1)), (degree, degree))
    first = vandermonde @ differentiate
    second = first @ differentiate
    return BasisTable(points=at, matrices=(vandermonde, first, second))


def table_at(at: Matrix, degree: int) -> BasisTable:
    """The table at any points."""
    return _with_derivatives(at, chebvander(at, degree))


def node_table(degree: int) -> BasisTable:
    """The table at the degree + 1 Chebyshev nodes, which include the ends."""
    nodes = chebyshev_points(degree)
    # T_k at node j is cos(kπ(degree - j) / degree), which is itself a node. Reducing
    # the angle in integers finds that node, with none of the error of a recurrence.
    angles = np.outer(np.arange(degree, -1, -1), np.arange(degree + 1))
    reduced = abs((angles + degree) % (2 * degree) - degree)
    return _with_derivatives(nodes, -nodes[reduced])


def radau_points(count: int, *, omitted_end: int) -> Float[np.ndarray, " count"]:
    """The Legendre–Gauss–Radau points that omit that end and include the other."""
    from scipy.special import roots_jacobi  # noqa: PLC0415 (slow to import)

    with_right_end = np.append(roots_jacobi(count - 1, 1, 0)[0], 1)
    return with_right_end if omitted_end < 0 else -with_right_end[::-1]


def gauss_points(count: int) -> Float[np.ndarray, " count"]:
    """The Legendre–Gauss points, which include neither end."""
    from scipy.special import roots_jacobi  # noqa: PLC0415 (slow to import)

    return roots_jacobi(count, 0, 0)[0]
