"""Several series at once: stacks, vector fields, and common zeros."""

from collections.abc import Iterable

from jaxtyping import Array, Float

from .._kernels import algebra
from .base import S, operand, rebuilt, require_series
from .cheb2 import Cheb2
from .searches import zeros


def stack(series: Iterable[S]) -> S:
    """Join series of one kind, on one domain, along a new leading output axis.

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
    parts = [operand(require_series(series[0]), require_series(p)) for p in series]
    return rebuilt(series[0], algebra.stack(*parts), *series)


def _components(v: Cheb2) -> Cheb2:
    if require_series(v, Cheb2).shape[:1] != (2,):
        raise ValueError(
            f"A vector field needs a leading output axis of 2, not shape {v.shape}. "
            "Make one with jc.stack([p, q])."
        )
    return v


def divergence(v: Cheb2) -> Cheb2:
    """∂v[0]/∂x + ∂v[1]/∂y."""
    p, q = _components(v)
    return p.diff(x=1) + q.diff(y=1)


def curl(v: Cheb2) -> Cheb2:
    """∂v[1]/∂x - ∂v[0]/∂y."""
    p, q = _components(v)
    return q.diff(x=1) - p.diff(y=1)


def common_zeros(p: Cheb2, q: Cheb2, *, size: int | None = None) -> Float[Array, "k 2"]:
    """Every real solution of p = q = 0 in the closed rectangle, sorted by x, then y.

    Critical points are `common_zeros(*p.gradient())`. Simple zeros are differentiable.

    Args:
        p: A real scalar series.
        q: Another, on the same domain.
        size: Pad the result with rows of NaN to this length. Needed inside a trace.

    Raises:
        ValueError: If the zeros are not isolated, or outnumber `size`.

    Examples:
        >>> x, y = jc.Cheb2([[0], [1]]), jc.Cheb2([[0, 1]])
        >>> print(jc.common_zeros(x**2 + y**2 - 1, 3 * x - 4 * y).round(5))
        [[-0.8 -0.6]
         [ 0.8  0.6]]
    """
    return zeros(stack([require_series(p, Cheb2), q]), size)
