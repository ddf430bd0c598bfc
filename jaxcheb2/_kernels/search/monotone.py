"""Cut a series of one variable into the pieces on which it is monotone.

The method is root isolation by differentiation. Between two successive roots of its
derivative a polynomial is monotone, by Rolle's theorem, so it has at most one root
there, which bisection finds. A cell's local model has a low degree, and its highest
derivative is a constant, with no root. So the roots of each derivative are found in
turn, from the highest down, and they cut the cell into pieces for the next.

No root can be missed, and every loop has a fixed length, which compiles quickly. To
keep the shapes fixed, a piece with no root is represented by its upper end. So every
cell has as many pieces as its model's degree, and many of them have no length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..._runtime.jit import kernel
from ..._runtime.padding import resize, standard_degree
from ..._runtime.tracing import namespace, to_numpy
from ..backend.compiler import einsum
from ..interval import from_unit, half_width
from .cells import cell_count, cell_ends, local_models_1d, model_size

# Bisection to full precision takes a step for each bit of the mantissa, and these more:
# one for its implicit leading bit, and one because a cell has width 2.
_EXTRA_STEPS = 2

# The higher derivatives are bisected to half the digits, with this margin. That is
# enough, as an error δ in a turning point changes the value there only by δ².
_EXTRA_HALF_PRECISION_STEPS = 3

# A *pass* bisects one derivative on all s pieces of all c cells. Its result is one
# array of shape (6, s, c), with the rows below.

# The two ends of each piece, and the derivative's values there.
_ENDS = slice(0, 2)
_VALUES = slice(2, 4)

# Where the derivative meets the level, or else the upper end; and 1 if it does meet it.
_CROSSING = 4
_CROSSES = 5

# Only the last five passes are returned. The first finds the turning points, and the
# second reads the slopes at the ends of the new pieces. The other three find where the
# series is 0, -noise and +noise.
_RETURNED_PASSES = 5
_TURNING_PASS = 0
_SLOPE_PASS = 1
_ROOT_PASS = 2
_LEVEL_PASSES = slice(2, None)


class MonotonePieces(NamedTuple):
    """The k pieces of [-1, 1] on which a series is monotone, in ascending order.

    Attributes:
        ends: The lower and upper end of each piece.
        values: The values at those ends.
        slopes: The derivatives at those ends.
        turns: Whether the upper end is a stationary point.
        crossings: Where the value is 0, where it is -noise, and where it is +noise.
        crosses: Whether the piece has each of those three crossings.
    """

    ends: Float[Array, "2 k"]
    values: Float[Array, "2 k"]
    slopes: Float[Array, "2 k"]
    turns: Bool[Array, " k"]
    crossings: Float[Array, "3 k"]
    crosses: Bool[Array, "3 k"]


class _BisectionPass(NamedTuple):
    """The settings of one pass.

    Attributes:
        order: The derivative that is bisected.
        steps: The number of bisection steps.
        level: The value that is sought, as a multiple of the noise.
        cuts: Whether its crossings become the ends of the pieces for later passes.
    """

    order: int
    steps: int
    level: int = 0
    cuts: bool = False


def _schedule(size: int, dtype: np.dtype) -> list[_BisectionPass]:
    """All the passes for local models of `size` terms."""
    full = jnp.finfo(dtype).nmant + _EXTRA_STEPS
    half = full // 2 + _EXTRA_HALF_PRECISION_STEPS
    return [
        *(
            _BisectionPass(order=k, steps=half, cuts=True)
            for k in range(size - 2, 1, -1)
        ),
        _BisectionPass(order=1, steps=full, cuts=True),
        _BisectionPass(order=1, steps=0),
        *(_BisectionPass(order=0, steps=full, level=level) for level in (0, -1, 1)),
    ]


def _clenshaw(
    models: Float[Array, "d c"], u: Float[Array, "*b c"]
) -> Float[Array, "*b c"]:
    """The values of each cell's series, by Clenshaw's recurrence."""
    constant, *coeffs = jnp.unstack(jax.lax.expand_dims(models, range(1, u.ndim)))
    b1 = b2 = jnp.zeros_like(u)
    for coefficient in reversed(coeffs):
        b1, b2 = coefficient + 2 * u * b1 - b2, b1
    return constant + u * b1 - b2


def _bisect(
    models: Float[Array, "d c"],
    upper_ends: Float[Array, "s c"],
    level: Array,
    steps: Array,
) -> Float[Array, "6 s c"]:
    """One pass: find where each cell's series meets the level, on each piece."""
    lower_ends = jnp.concatenate([-jnp.ones_like(upper_ends[:1]), upper_ends[:-1]])
    ends = jnp.stack([lower_ends, upper_ends])
    low, high = ends
    values = _clenshaw(models, ends)
    sign_low, sign_high = jnp.sign(values - level)
    crosses = (sign_low * sign_high <= 0) & (low < high)

    # The bracket is stored as its middle and a step, which is positive if the series
    # falls. Where the series is above the level, that step leads towards the crossing.
    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        u, step = carry
        return u + step * jnp.sign(_clenshaw(models, u) - level), step / 2

    middle = (low + high) / 2
    first_step = jnp.sign(sign_low - sign_high) * (high - low) / 4
    root, _ = jax.lax.fori_loop(0, steps, halve, (middle, first_step))
    crossing = jnp.where(crosses, jnp.clip(root, low, high), high)
    return jnp.concatenate([ends, values, crossing[None], crosses[None]])


def _cells(coeffs: Float[Array, " n"]) -> Float[np.ndarray, "c 2"]:
    """The ends of the cells. A series that is no longer than a model needs only one."""
    is_short = model_size(coeffs) >= len(coeffs)
    return cell_ends(1 if is_short else cell_count(len(coeffs)), coeffs.dtype)


@kernel()
def _run_passes(
    coeffs: Float[Array, " n"], noise: Float[Array, ""]
) -> Float[Array, "5 6 s c"]:
    """Run all the passes as one loop, so that bisection is compiled only once."""
    dtype = coeffs.dtype
    size = model_size(coeffs)
    models = local_models_1d(coeffs, jnp.asarray(_cells(coeffs)), size).T
    schedule = _schedule(size, dtype)
    differentiation = np.pad(chebyshev.chebder(np.eye(size)), ((0, 1), (0, 0)))
    settings: Any = (
        np.array(
            [np.linalg.matrix_power(differentiation, p.order) for p in schedule], dtype
        ),
        np.array([p.steps for p in schedule], np.int32),
        np.array([p.level for p in schedule], dtype),
        np.array([p.cuts for p in schedule]),
    )

    def run_pass(upper_ends: Array, settings: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, steps, level, cuts = settings
        derivatives = einsum("de,ec->dc", matrix, models)
        result = _bisect(derivatives, upper_ends, level * noise, steps)
        return jnp.where(cuts, result[_CROSSING], upper_ends), result

    # At first every piece ends at 1: the first is the whole cell, and the rest empty.
    _, results = jax.lax.scan(run_pass, jnp.ones_like(models[1:]), settings)
    return results[-_RETURNED_PASSES:]


def monotone_pieces(coeffs: Float[Array, " n"], noise: Any) -> MonotonePieces:
    """The monotone pieces of a series whose size is about 1, and their crossings."""
    if isinstance(coeffs, np.ndarray):
        coeffs = resize(coeffs, (standard_degree(len(coeffs) - 1),))
    xp = namespace(coeffs)
    cells: Any = _cells(coeffs)
    passes = to_numpy(_run_passes(coeffs, noise))

    def in_order(array: Float[Array, "*rows s c"]) -> Float[Array, "*rows k"]:
        return array.mT.reshape(*array.shape[:-2], -1)

    def positions(in_cell: Float[Array, "rows s c"]) -> Float[Array, "rows k"]:
        return in_order(from_unit(in_cell, cells[None, None]))

    # In float32, rounding leaves the outermost cells of a long series without a width.
    half_widths = np.maximum(half_width(cells), np.finfo(cells.dtype).tiny)
    slopes = in_order(passes[_SLOPE_PASS, _VALUES] / half_widths[None, None])
    # The slope may also change its sign just where two cells meet, within neither.
    turns_at_border = xp.append(xp.sign(slopes[1, :-1]) * slopes[0, 1:] <= 0, False)
    return MonotonePieces(
        ends=positions(passes[_ROOT_PASS, _ENDS]),
        values=in_order(passes[_ROOT_PASS, _VALUES]),
        slopes=slopes,
        turns=(in_order(passes[_TURNING_PASS, _CROSSES]) > 0) | turns_at_border,
        crossings=positions(passes[_LEVEL_PASSES, _CROSSING]),
        crosses=in_order(passes[_LEVEL_PASSES, _CROSSES]) > 0,
    )
