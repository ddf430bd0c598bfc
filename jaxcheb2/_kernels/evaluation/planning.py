"""What `scattered` and the three kernels tell each other.

Each kernel has a cost model, which predicts its time from the sizes of an evaluation,
and the cheapest kernel is used. The choice changes the result only by rounding.

On a CPU, costs are in nanoseconds. Their coefficients are empirical: they were fitted
to timings on two x86 cores. The `kernels` benchmark times every kernel beside the one
that is chosen, and `gradients` times the transposes. On an accelerator a cost is a
count of multiplications, and has not been tuned. A cost of zero or infinity forces or
forbids a kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# With fewer points, compiling a long unrolled kernel costs more time than it saves.
# It affects only speed.
MIN_UNROLLED_POINTS = 1024

# A function from coordinates u and v, each of shape (p,), to values of shape (k, p).
Evaluator = Callable[[Array, Array], Array]


class EvaluationSizes(NamedTuple):
    """All that the choice of a kernel depends on.

    Attributes:
        shape: (k, n, m), for k outputs of n × m terms, with n ≥ m.
        points: The number of points.
        batch: How many such evaluations are in memory at once, under `vmap`.
        dtype: The real type of the coefficients and the points.
        cpu: Whether the code is for a CPU.
    """

    shape: tuple[int, ...]
    points: int
    batch: int
    dtype: jnp.dtype
    cpu: bool

    @property
    def has_few_points(self) -> bool:
        """Whether the time to compile matters more than the time to run."""
        return self.points * self.batch < MIN_UNROLLED_POINTS

    @property
    def precision_factor(self) -> float:
        """1 in float64, and ½ in float32, whose vectors hold twice as many numbers."""
        return self.dtype.itemsize / 8


class KernelPlan(NamedTuple):
    """How a kernel would carry out an evaluation, or its transpose.

    Attributes:
        cost: The predicted time.
        block: The number of points to take at a time, or None for all at once.
        unfused: Whether to keep XLA from copying the kernel into its consumers.
    """

    cost: float
    block: int | None
    unfused: bool = False


class MomentAccumulator(NamedTuple):
    """The transpose of an `Evaluator`, as a sum over blocks of points.

    Attributes:
        zero: The empty sum, in whatever form suits the kernel.
        add: A function (sum, weights, u, v) that adds a block of points to a sum.
        finish: A linear function from the sum to the moments, of shape (k, n, m).
    """

    zero: Array
    add: Callable[..., Array]
    finish: Callable[[Array], Array]
