"""Choose the smoothing by generalised cross-validation (GCV).

Golub, Heath and Wahba (1979): minimise (residual sum of squares) / (N - trace H)²,
where the hat matrix H takes the data to the fitted values. With few points or with
replicates that sometimes chooses an interpolant. So the choice may be only a little
below that of generalised maximum likelihood (GML; Wahba, 1985), which does not.

One singular value decomposition gives both scores for every candidate. The candidates
lie on a fixed logarithmic grid, so the choice does not move under a small change of the
data, and derivatives at fixed smoothing are the true ones.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._kernels.backend import lapack
from ..._kernels.backend.compiler import einsum
from .reduction import ReducedSystem

# The candidates in each decade: enough that the best has nearly the least score.
# Calibration: fit/smoothed.
# Test: test_auto_smoothing_minimises_the_cross_validation_score.
_STEPS_PER_DECADE = 10

# The candidates begin this many decades above the largest squared singular value, where
# the fit is a plane. They end as many decades above its rounding error.
# Calibration: fit/smoothed.
_MARGIN_DECADES = 4

# The largest squared singular value counts as at least this share of the total weight,
# so that the range stays sound if the points say nothing of the curved terms.
# Empirical; no test pins its value.
_MIN_SCALE_SHARE = 1e-3

# GCV may choose at most this many steps below GML, which is half a decade.
# Test: test_few_points_are_not_interpolated.
_MAX_STEPS_BELOW_GML = 5

# With fewer residual degrees of freedom than this a fit interpolates, and its residuals
# say nothing of the noise. Derived: it separates 0 from 1 in spite of rounding.
MIN_RESIDUAL_FREEDOM = 0.5


def choose_smoothing(
    system: ReducedSystem, penalty: Float[Array, "curved c"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """The one smoothing for all right-hand sides, for data of `count` distinct rows."""
    # The linear terms have no penalty, and fit their equations exactly. For the others,
    # change variables so that the penalty is the identity (Tikhonov's standard form).
    term_count = penalty.shape[1]
    linear = term_count - len(penalty)
    transposed = lapack.solve_triangular(
        penalty[:, linear:], system.factor[linear:, linear:].T, trans=1
    )
    _, sigma, left_vectors = lapack.svd(transposed)
    energy = (einsum("ab,bk->ak", left_vectors, system.rhs[linear:]) ** 2).sum(1)

    steps, candidates = _candidates(sigma, system)
    # The eigenvalues of I - H: each singular direction's share in the residual.
    damping = candidates[:, None] / (sigma[None] ** 2 + candidates[:, None])

    # GML's score is minus twice the log likelihood, but for a constant.
    objective = system.remainder.sum() + (damping * energy[None]).sum(1)
    gml = (count - linear) * jnp.log(objective) - jnp.log(damping).sum(1)

    squares = system.remainder.sum() + (damping**2 * energy[None]).sum(1)
    freedom = (count - term_count) + damping.sum(1)
    is_allowed = (freedom > MIN_RESIDUAL_FREEDOM) & (
        steps >= steps[gml.argmin()] - _MAX_STEPS_BELOW_GML
    )
    return candidates[jnp.where(is_allowed, squares / freedom**2, np.inf).argmin()]


def _candidates(sigma: Array, system: ReducedSystem) -> tuple[Array, Array]:
    """Descending step numbers, and the smoothing at each, for those singular values."""
    decades_below = -2 * np.log10(jnp.finfo(sigma.dtype).eps) - _MARGIN_DECADES
    first = _MARGIN_DECADES * _STEPS_PER_DECADE
    last = -int(decades_below * _STEPS_PER_DECADE)
    steps = jnp.arange(first, last, -1, dtype=sigma.dtype)
    # The first term is the constant, so factor[0, 0]² is the total weight.
    scale = jnp.maximum(sigma[0] ** 2, _MIN_SCALE_SHARE * system.factor[0, 0] ** 2)
    return steps, 10 ** (jnp.round(jnp.log10(scale)) + steps / _STEPS_PER_DECADE)
