"""Control of automatic differentiation: stopped gradients and implicit derivatives.

A root z of F(z, θ) = 0 is found by an iteration on values with no derivatives. It then
gets its derivative from the implicit function theorem, dz = -(∂F/∂z)⁻¹ (∂F/∂θ) dθ,
which is exact and costs one linear solve, however many iterations were needed.

A derivative rule alone is not enough. Once JAX has differentiated a `scan` in reverse,
it discards the custom rules inside, and higher derivatives differentiate the function
that the rule was attached to. So that function must have the right derivatives by
itself. It takes Newton steps from the root, with their values subtracted off: the
result is still z, and its derivatives are those of Newton's iteration, which converge
as the iteration does. One step makes the first derivative right, and two the first
three.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .tracing import to_numpy, traced

T = TypeVar("T")


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient` of the traced leaves. NumPy arrays stay in NumPy."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if traced(a) else a, tree)


def primal_values(tree: T) -> T:
    """`to_numpy` after `stop_gradient`.

    Under `grad` without `jit` the values are concrete once their derivatives are
    dropped, so the work on them can go on in NumPy.
    """
    return to_numpy(stop_gradient(tree))


def derivative_only(array: Any) -> Any:
    """Zero, with the derivatives of `array`."""
    return array - stop_gradient(array)


@jax.custom_jvp
def if_differentiated(differentiable: T, plain: T) -> T:
    """Choose between two forms of one value: the first only under differentiation.

    Otherwise the first is dead code, which the compiler removes.
    """
    return plain


if_differentiated.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def implicit_jvp(
    newton_steps: Callable[..., Any], tangent: Callable[..., Any]
) -> Callable[..., Any]:
    """A function (θ, z, *others) that returns the root z, with its derivatives in θ.

    Args:
        newton_steps: A function (θ, z, *others) that adds to z one or more Newton
            steps, each passed through `derivative_only`.
        tangent: A function (dθ, θ, z, *others) that returns dz. A leaf of dθ is None
            where that leaf of θ is not differentiated.
    """
    differentiable = eqx.filter_custom_jvp(newton_steps)

    @differentiable.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        parameters, _, *others = primals
        # This call carries the rule, so that higher derivatives use it too.
        root = differentiable(*primals)
        return root, tangent(tangents[0], parameters, root, *others)

    def with_derivatives(parameters: Any, root: Any, *others: Any) -> Any:
        return if_differentiated(differentiable(parameters, root, *others), root)

    return with_derivatives
