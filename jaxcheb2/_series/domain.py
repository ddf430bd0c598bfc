"""The interval or rectangle of a series, and the modes for points outside it.

A domain has three forms. The user gives pairs of ends, ((x0, x1), (y0, y1)). A series
holds a `Domain`, which keeps plain numbers static and JAX arrays as leaves. The kernels
take the ends as one array, so that a new domain compiles nothing.

`as_domain` leads from the first form to the second, and `ends_of` on to the third.
"""

import functools
from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.arrays import as_real
from .._inputs.containers import as_numbers
from .._inputs.precision import default_float
from .._kernels.interval import BOUNDARY_SLACK, contains
from .._runtime.differentiation import stop_gradient
from .._runtime.errors import USE_X64, require
from .._runtime.tracing import namespace, traced

# What a call gives at a point beyond the domain.
Outside = Literal["nan", "extrapolate", "clip", "raise"]

# A domain of two variables, as a user may give it.
Rectangle = Sequence[Sequence[Any]] | np.ndarray | Array

# The default domain.
SQUARE = ((-1.0, 1.0), (-1.0, 1.0))

# An interval's width must be at least this many eps times the size of its ends, so that
# it holds about as many floating-point numbers. With fewer, rounding moves a point by
# more than a thousandth of the width. The value is a choice, which the manual states.
# Test: test_float32_limits_name_x64.
_MIN_WIDTH_IN_EPS = 1024

# The ends must be this many times smaller than the largest floating-point number, so
# that sums and small multiples of them do not overflow.
# Empirical; no test pins its value.
_OVERFLOW_MARGIN = 8

# The y interval of a series of one variable. Its length is 1, so that an integral over
# the rectangle equals the integral over x.
_UNIT_Y = (0.0, 1.0)


class Domain(eqx.Module):
    """The ends (x0, x1, y0, y1) of a rectangle, or (x0, x1) of an interval.

    Each end is in one of the two tuples, and the other has None in its place.

    Attributes:
        fixed: The ends that were given as plain numbers. They are static, so that an
            optimiser cannot move them.
        free: Those that were given as JAX arrays. They are leaves, so that they can be
            traced and differentiated.
    """

    fixed: tuple[float | None, ...] = eqx.field(static=True)
    free: tuple[Array | None, ...]

    @property
    def variable_count(self) -> int:
        """The number of variables."""
        return len(self.fixed) // 2

    def intervals(self) -> tuple[Any, ...]:
        """The pair of ends for each variable, as the user gave them."""
        ends = [
            free if fixed is None else fixed
            for fixed, free in zip(self.fixed, self.free, strict=True)
        ]
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    def select(self, *axes: int) -> "Domain":
        """The domain of those variables, in that order."""
        positions = [2 * axis + end for axis in axes for end in (0, 1)]
        return Domain(
            fixed=tuple(self.fixed[k] for k in positions),
            free=tuple(self.free[k] for k in positions),
        )


_SQUARE_DOMAIN = Domain(fixed=(*SQUARE[0], *SQUARE[1]), free=(None,) * 4)


# From a user's pairs to a `Domain`


def as_domain(domain: Any, dtype: Any = None, variable_count: int = 2) -> Domain:
    """Read a domain of that many variables, and check that `dtype` can resolve it."""
    # The default is common, and needs neither reading nor checks.
    if (domain is SQUARE and variable_count == 2) or domain is _SQUARE_DOMAIN:
        return _SQUARE_DOMAIN
    if not isinstance(domain, Domain):
        domain = parse_domain(domain, variable_count)

    info = jnp.finfo(default_float() if dtype is None else dtype)
    ends = ends_of(domain)
    is_degenerate, is_unresolvable = _faults_of(stop_gradient(ends), info)

    shown = "" if traced(ends) else f" {np.asarray(ends).tolist()}"
    domain = require(
        domain,
        is_degenerate,
        f"The domain{shown} has an empty or infinite interval. "
        "Give each interval two different, finite ends.",
    )
    if info.bits < 64:
        about_precision = f", or {USE_X64} and use float64"
    else:
        about_precision = " (jax_enable_x64 has no more digits to give)"
    return require(
        domain,
        is_unresolvable,
        f"{info.dtype} cannot resolve the domain{shown}. Shift and scale the variables "
        f"towards [-1, 1]{about_precision}.",
    )


def _faults_of(ends: Float[Array, "variables 2"], info: Any) -> tuple[Any, Any]:
    """Whether an interval is empty or infinite, and whether one cannot be resolved.

    `info` is the `finfo` of the type that is to resolve them.
    """
    xp = namespace(ends)
    first, last = ends.T
    size = xp.maximum(abs(first), abs(last))
    with np.errstate(invalid="ignore"):
        is_degenerate = (~xp.isfinite(size) | (first == last)).any()
        # Below the second bound, a step of eps times the width would underflow.
        min_width = xp.maximum(
            _MIN_WIDTH_IN_EPS * info.eps * size, info.tiny / info.eps
        )
        # Halving the ends first keeps their difference from overflowing.
        is_too_narrow = abs(last / 2 - first / 2) < min_width / 2
        is_too_large = size > info.max / _OVERFLOW_MARGIN
        return is_degenerate, (is_too_narrow | is_too_large).any()


def parse_domain(domain: Any, variable_count: int = 2) -> Domain:
    """Read ((x0, x1), (y0, y1)) or (x0, x1). Only the form is checked."""
    intervals = domain if variable_count == 2 else [domain]
    try:
        pairs = [(first, last) for first, last in intervals]
    except (TypeError, ValueError):
        pairs = []
    are_scalars = all(np.ndim(end) == 0 for pair in pairs for end in pair)
    if len(pairs) != variable_count or not are_scalars:
        form = "((x0, x1), (y0, y1))" if variable_count == 2 else "(x0, x1)"
        raise ValueError(f"A domain has the form {form}, with scalars. Got {domain!r}.")
    ends = [end for pair in pairs for end in _read_interval(pair)]
    fixed, free = zip(*ends, strict=True)
    return Domain(fixed=fixed, free=free)


def _read_interval(pair: tuple[Any, Any]) -> list[tuple[float | None, Array | None]]:
    """For each end, its entries in `Domain.fixed` and `Domain.free`."""
    # The plain ends are converted together, so that their physical units are compared.
    plain = [0.0 if isinstance(end, jax.Array) else end for end in pair]
    numbers = as_numbers(plain, "domain")
    # This call only refuses complex numbers. Its result may be rounded to float32,
    # whereas a static end keeps all its digits.
    as_real(numbers, "domain")
    return [
        (None, as_real(end, "domain")) if isinstance(end, jax.Array) else (number, None)
        for end, number in zip(pair, numbers.astype(float).tolist(), strict=True)
    ]


# From a `Domain` to the kernels' array


def ends_of(domain: Domain, dtype: Any = np.float64) -> Float[Array, "variables 2"]:
    """The ends as an array, which is in NumPy unless they are traced."""
    if None not in domain.fixed:
        return _fixed_ends(domain.fixed, dtype)
    if any(jnp.ndim(end) for end in domain.free if end is not None):
        raise ValueError(
            "This series has a batch of domains, as it comes out of vmap. Use it "
            "inside jax.vmap, or pick one with jax.tree.map(lambda a: a[i], p)."
        )
    if not traced(domain):
        return np.array(domain.intervals(), dtype)  # pyright: ignore[reportReturnType]
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return jnp.array(
        [[jnp.asarray(end, dtype) for end in pair] for pair in domain.intervals()]
    )


@functools.lru_cache(256)
def _fixed_ends(fixed: tuple[float, ...], dtype: Any) -> Any:
    """The array of static ends. It is cached, as every call of a series needs it."""
    return np.array(fixed, dtype).reshape(-1, 2)


def with_unit_y(domain: Domain) -> Domain:
    """The domain as a rectangle: an interval is given [0, 1] for y."""
    if domain.variable_count == 2:
        return domain
    return Domain(fixed=(*domain.fixed, *_UNIT_Y), free=(*domain.free, None, None))


def rectangle_ends(domain: Domain, dtype: Any) -> Float[Array, "2 2"]:
    """The ends of `with_unit_y(domain)`."""
    # Making a `Domain` is too slow for a call at one point, so static ends avoid it.
    if None not in domain.fixed:
        return _fixed_ends((domain.fixed + _UNIT_Y)[:4], dtype)
    return ends_of(with_unit_y(domain), dtype)


# Comparison of two domains


def require_equal_domains(
    value: Any, a: Domain, b: Domain, eps: float, *, sources: Any
) -> Any:
    """Return `value`, unless the domains differ by more than rounding.

    `eps` is that of the less precise series, and `sources` is as for `require`.
    """
    if None not in a.fixed and a.fixed == b.fixed:
        return value
    a_ends = ends_of(a)
    b_ends = ends_of(b)
    slack = BOUNDARY_SLACK * eps * abs(a_ends).max(1, keepdims=True)
    shown = "" if traced(a, b) else f", {a_ends.tolist()} and {b_ends.tolist()}"
    return require(
        value,
        (abs(a_ends - b_ends) > slack).any(),
        f"The series have different domains{shown}. "
        "Bring them to one with p.restrict(domain).",
        sources=sources,
    )


def is_within(inner: Float[Array, "2 2"], outer: Float[Array, "2 2"]) -> Any:
    """Whether the rectangle `inner` lies in `outer`, up to rounding."""
    return contains(inner, outer[:, None], float(jnp.finfo(outer.dtype).eps)).all()


def require_within(
    value: Any, inner: Float[Array, "2 2"], outer: Float[Array, "2 2"], remedy: str
) -> Any:
    """Return `value`, unless the rectangle `inner` reaches outside `outer`."""
    return require(
        value,
        ~is_within(inner, outer),
        f"The subdomain reaches outside the domain. {remedy}",
    )


# The modes for points outside


def as_outside(outside: Any) -> Outside:
    """Check the name of a mode."""
    if outside not in get_args(Outside):
        raise ValueError(
            f"outside must be one of {get_args(Outside)}, not {outside!r}."
        )
    return outside


def common_outside(modes: Sequence[Outside]) -> Outside:
    """The mode for a combination of series that have these modes.

    If they disagree, the result has no value outside: it raises if any of them would,
    and otherwise gives NaN.
    """
    if len(set(modes)) == 1:
        return modes[0]
    return "raise" if "raise" in modes else "nan"
