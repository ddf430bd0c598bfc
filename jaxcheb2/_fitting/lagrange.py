"""The interpolant of a table: a fit with as many terms as values."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime.errors import require, warn_if
from .._runtime.tracing import eager_unless_traced, traced
from .._series.cheb2 import Cheb2
from .._series.domain import Outside
from .audit import count_distinct, require_resolved
from .data import Data, read_grid
from .fixed import Fixed


def lagrange(x: Any, y: Any, values: Any, *, outside: Outside = "nan") -> Cheb2:
    """The interpolant of a table on any tensor grid, on the grid's bounding box.

    It warns if the grid makes interpolation ill-conditioned, as many equispaced points
    do.

    Args:
        x: From 2 to 4,096 distinct coordinates, in any order.
        y: Likewise.
        values: values[..., i, j] belongs to (x[i], y[j]).
        outside: See [`Cheb2`][jaxcheb2.Cheb2].

    Examples:
        >>> p = jc.lagrange([0, 1, 3], [0, 1], [[0, 0], [0, 1], [0, 9]])
        >>> print(f"{p(2, 0.5):.3f}")
        2.000
    """
    data = read_grid(x, y, values, None)
    samples = data.samples
    if samples.weights is not None:
        raise ValueError(
            "An interpolant needs every value, but some are masked. Use fit_grid."
        )
    if min(samples.x.size, samples.y.size) < 2:
        raise ValueError(
            "Each axis needs at least two nodes, to span a domain. Add one."
        )
    with eager_unless_traced(samples):
        return _interpolant(data, outside)


def _interpolant(data: Data, outside: Outside) -> Cheb2:
    samples = data.samples
    for name, nodes in (("x", samples.x), ("y", samples.y)):
        xp = jnp if traced(nodes) else np
        repeats = (xp.diff(xp.sort(xp.asarray(nodes).ravel())) == 0).sum()
        if not traced(repeats) and repeats:
            require_resolved(data, count_distinct)
        message = f"{name} has {{count}} repeated nodes. Remove them, or use fit_grid."
        samples = samples._replace(z=require(samples.z, repeats, message))
    degree = samples.x.size - 1, samples.y.size - 1
    method = Fixed(degree, sum(degree), None, smooth=False)
    solution, domain, _ = method.audited(data._replace(samples=samples), None)
    warn_if(
        ~(solution.condition < float(np.finfo(samples.x.dtype).eps) ** (-1 / 3)),
        "Interpolation on this grid is ill-conditioned: it magnifies errors in the "
        "values greatly. Sample at jc.nodes, or use jc.fit_grid with a lower degree.",
    )
    coeffs = solution.coeffs.reshape(*data.shape, *solution.coeffs.shape[1:])
    return Cheb2(coeffs, domain, outside=outside)
