"""Functions of several series: stacks, vector fields, and common zeros.

There is no class for a vector field. It is a `Cheb2` whose leading output axis has
length 2, as `stack([p, q])` and `p.gradient()` return.
"""

from collections.abc import Iterable

from jaxtyping import Array, Float

from .._kernels import algebra
from .cheb2 import Cheb2
from .polynomial import S, operand_coeffs, require_series, series_like
from .searches import find_common_zeros


def stack(series: Iterable[S]) -> S:
    """Join series along a new leading output axis.

    Args:
        series: One or more series of the same kind, on the same domain.

    Examples:
        >>> x, y = jc.Cheb2([[0], [1]]), jc.Cheb2([[0, 1]])
        >>> print(jc.stack([-y, x])(0.5, 0.25))
        [-0.25  0.5 ]
    """
    series = list(series)
    if not series:
        raise ValueError(
            "There is nothing to stack. Pass a list of one or more series."
        )
    first = series[0]
    require_series(first)
    all_coeffs = [operand_coeffs(first, require_series(p)) for p in series]
    return series_like(first, algebra.stack(*all_coeffs), *series)


def _require_vector_field(v: Cheb2) -> Cheb2:
    """Return v, unless it is not a `Cheb2` with two components."""
    if require_series(v, Cheb2).shape[:1] != (2,):
        raise ValueError(
            f"A vector field needs a leading output axis of 2, not shape {v.shape}. "
            "Make one with jc.stack([p, q])."
        )
    return v


def divergence(v: Cheb2) -> Cheb2:
    """The divergence ∂v[0]/∂x + ∂v[1]/∂y of a vector field.

    Args:
        v: A series whose leading output axis has length 2.
    """
    p, q = _require_vector_field(v)
    return p.diff(x=1) + q.diff(y=1)


def curl(v: Cheb2) -> Cheb2:
    """The scalar curl ∂v[1]/∂x - ∂v[0]/∂y of a vector field.

    Args:
        v: A series whose leading output axis has length 2.
    """
    p, q = _require_vector_field(v)
    return q.diff(x=1) - p.diff(y=1)


def common_zeros(p: Cheb2, q: Cheb2, *, size: int | None = None) -> Float[Array, "k 2"]:
    """Find every real solution of p = q = 0 in the closed rectangle.

    The critical points of p are `common_zeros(*p.gradient())`. Simple zeros are
    differentiable.

    Args:
        p: A real scalar series.
        q: Another, on the same domain.
        size: Pad the result with rows of NaN to this length. It is required inside a
            trace.

    Returns:
        A row (x, y) for each zero, sorted by x and then by y.

    Raises:
        ValueError: If the zeros are not isolated, or there are more than `size`.

    Examples:
        >>> x, y = jc.Cheb2([[0], [1]]), jc.Cheb2([[0, 1]])
        >>> print(jc.common_zeros(x**2 + y**2 - 1, 3 * x - 4 * y).round(5))
        [[-0.8 -0.6]
         [ 0.8  0.6]]
    """
    return find_common_zeros(stack([require_series(p, Cheb2), q]), size)
