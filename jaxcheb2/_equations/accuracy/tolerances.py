"""The default tolerances, which are relative to the largest |u|.

There are two. Refinement aims at the *target*, which a smooth solution reaches. But the
corners of a rectangle make most solutions converge only algebraically, so it settles
for the *acceptable* tolerance where convergence is slow. An `rtol` replaces both. The
values are documented in `solve`.
"""

# The target in double precision.
# Test: test_smooth_solutions.
_TARGET_RTOL = 1e-13

# The least target in units of eps, which makes it 2e-6 in single precision.
_MIN_TARGET_IN_EPS = 16

# The acceptable tolerance in double precision.
# Test: test_corner_singularities_slow_convergence.
ACCEPTABLE_RTOL = 1e-8

# The least acceptable tolerance in units of eps, which makes it 1e-3 in single
# precision.
_MIN_ACCEPTABLE_IN_EPS = 8192


def target_tolerance(eps: float, rtol: float | None) -> float:
    """The relative error at which refinement always stops."""
    return rtol or max(_TARGET_RTOL, _MIN_TARGET_IN_EPS * eps)


def acceptable_tolerance(eps: float, rtol: float | None) -> float:
    """The relative error above which a solution is refused."""
    return rtol or max(ACCEPTABLE_RTOL, _MIN_ACCEPTABLE_IN_EPS * eps)
