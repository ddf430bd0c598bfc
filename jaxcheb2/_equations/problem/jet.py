"""The 2-jet of u: its value and its derivatives up to second order at one point."""

import equinox as eqx
from jaxtyping import Array, Inexact

# A term is one derivative of u, named by its orders in x and in y.
Term = tuple[int, int]

# All the terms, in the order of the fields of `Jet`.
TERMS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
VALUE_TERM = (0, 0)
MIXED_TERM = (1, 1)


def pure_term(axis: int, order: int) -> Term:
    """The derivative of that order along one axis alone."""
    return (0, order) if axis else (order, 0)


class Jet(eqx.Module):
    """The solution at one point, as an equation or a condition receives it.

    Attributes:
        value: u.
        x: ∂u/∂x.
        y: ∂u/∂y.
        xx: ∂²u/∂x².
        xy: ∂²u/∂x∂y.
        yy: ∂²u/∂y².
    """

    value: Inexact[Array, ""]
    x: Inexact[Array, ""]
    y: Inexact[Array, ""]
    xx: Inexact[Array, ""]
    xy: Inexact[Array, ""]
    yy: Inexact[Array, ""]
