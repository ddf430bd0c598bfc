"""The fast diagonalisation method, for a separable operator with constant coefficients.

With homogeneous conditions, a u_xx + b u_yy + c u is diagonal in the product of the two
axes' eigenbases, with the entries a λ_i + b μ_j + c. So once the boundary data have
been lifted out, a solve is four matrix products and a division.

An axis such as time has no eigenbasis. Then only the other axis is diagonalised, and
each of its modes leaves an ordinary differential equation in time, whose small matrix
is inverted. That equation may have a first derivative too.

Any other Jacobian is approximated by such an operator, to precondition GMRES. Its
equation is divided at each point by the size of its leading coefficients, and each
coefficient is replaced by its mean. Terms that are not separable are dropped, and the
conditions are replaced by their models. For div(k grad u) the division leaves the
Laplacian and terms of lower order, so a contrast in k costs few iterations.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Inexact

from ..._runtime.differentiation import stop_gradient
from ..._runtime.tracing import namespace
from ..arrays import matrix_inverses, safe_divisor
from ..discretisation.axis import AxisDiscretisation
from ..discretisation.collocation import Coeffs, CollocationGrid, LinearisedSystem
from ..discretisation.lifting import condition_scales, lift
from ..problem.conditions import ModelCondition
from ..problem.jet import VALUE_TERM, Term
from ..problem.sampling import GridValues

# The next two are floors on the size of an eigenvalue of the separable operator,
# relative to its smaller leading coefficient.

# An approximate operator may be resonant where the true one is not, so its eigenvalues
# are kept well away from zero.
# Empirical; no test pins its value.
_MIN_APPROXIMATE_EIGENVALUE = 0.1

# For an exact operator the floor only prevents a division by zero. It is below eps, so
# a singular problem still shows as one in `conditioning`.
# Test: test_a_singular_problem_has_no_best_series.
_MIN_EXACT_EIGENVALUE = 1e-18

# A constant coefficient for each term of an operator.
Constants = dict[Term, Inexact[Array, ""]]


def is_separable(term: Term, is_diagonalised: list[bool]) -> bool:
    """Whether the method can represent a term, given which axes have an eigenbasis.

    The mixed derivative couples the axes, and a first derivative is not diagonal in the
    eigenbasis of the second.
    """
    couples_modes = any(
        order == 1 and diagonalised
        for order, diagonalised in zip(term, is_diagonalised, strict=True)
    )
    return 0 in term and not couples_modes


def leading_terms(x_order: int, y_order: int) -> list[Term]:
    """The highest pure derivative along each axis that has any derivative."""
    return [term for term in ((x_order, 0), (0, y_order)) if term != VALUE_TERM]


class FastDiagonalisation(NamedTuple):
    """A preconditioner: call it with each block's right-hand side, for coefficients.

    Attributes:
        operator: The constant coefficients of the separable operator.
        block_scales: What each block's right-hand side is divided by, to give that of
            the separable operator or of a model condition.
        mode_inverses: If both axes are diagonalised, the reciprocal of each eigenvalue.
            Otherwise, for each mode, the matrix that solves its equation along the
            other axis, from values at the interior points to coefficients.
    """

    operator: Constants
    block_scales: list[GridValues]
    mode_inverses: Inexact[Array, "p q"] | Inexact[Array, "p m q"]

    def __call__(self, grid: CollocationGrid, rhs: list[GridValues]) -> Coeffs:
        xp = namespace(rhs)
        source, *boundary_data = (
            values / scale for values, scale in zip(rhs, self.block_scales, strict=True)
        )
        liftings = lift(grid, boundary_data)
        for a, b in liftings:
            source = source - self._apply_to_product(xp, grid, a, b)
        if grid.x.has_eigenbasis:
            homogeneous = self._solve_homogeneous(grid.x, grid.y, source)
        else:
            homogeneous = self._solve_homogeneous(grid.y, grid.x, source.T).T
        coeffs = sum((a @ b.T for a, b in liftings), homogeneous)
        # The eigenbasis of a real problem can be complex.
        return coeffs if xp.iscomplexobj(rhs[0]) else coeffs.real

    def _apply_to_product(
        self, xp: Any, grid: CollocationGrid, a: Array, b: Array
    ) -> GridValues:
        """The operator, at the interior points, of the series with coefficients abᵀ."""
        x_factors = [
            constant * (grid.x.interior.matrices[i] @ a)
            for (i, _), constant in self.operator.items()
        ]
        y_factors = [grid.y.interior.matrices[j] @ b for _, j in self.operator]
        return xp.concatenate(x_factors, 1) @ xp.concatenate(y_factors, 1).T

    def _solve_homogeneous(
        self, first: Any, second: AxisDiscretisation, source: GridValues
    ) -> Coeffs:
        """The solution with homogeneous conditions. `first` has an eigenbasis."""
        by_mode = first.eigenbasis.analysis @ source
        if second.eigenbasis is not None:
            amplitudes = by_mode @ second.eigenbasis.analysis.T * self.mode_inverses
            by_mode = amplitudes @ second.eigenbasis.synthesis.T
        else:
            by_mode = (self.mode_inverses @ by_mode[..., None])[..., 0]
        return first.eigenbasis.synthesis @ by_mode


def _domain_mean(values: GridValues, grid: CollocationGrid) -> Inexact[Array, ""]:
    """An approximate mean over the domain, of values at the interior points."""
    if values.size == 1:
        return values[0, 0]
    # The spacing of the points is about proportional to √(1 - x²).
    x_weights, y_weights = (
        (1 - axis.interior.points**2) ** 0.5 for axis in (grid.x, grid.y)
    )
    return x_weights @ values @ y_weights / (x_weights.sum() * y_weights.sum())


def _equation_scale(
    jacobian: dict[Term, GridValues], grid: CollocationGrid
) -> GridValues:
    """The divisor that makes the equation's leading coefficients most nearly constant.

    Its size is the sum of theirs, each relative to its mean so that both axes count
    alike. Its sign, or complex phase, is that of the first.
    """
    terms = leading_terms(grid.x.order, grid.y.order)
    leading = [jacobian[term] for term in terms if term in jacobian]
    size = sum(abs(a) / safe_divisor(_domain_mean(abs(a), grid)) for a in leading)
    first = leading[0]
    return safe_divisor(size) * safe_divisor(first) / safe_divisor(abs(first))


def _operator_eigenvalues(
    operator: Constants, x: Any, y: Any, *, is_exact: bool
) -> Inexact[Array, "p q"]:
    """a λ_i + b μ_j + c for each pair of modes, kept away from zero."""
    xp = namespace(operator)
    a = operator[2, 0]
    b = operator[0, 2]
    along_x = a * x.eigenbasis.eigenvalues + operator.get(VALUE_TERM, 0)
    eigenvalues = along_x[:, None] + (b * y.eigenbasis.eigenvalues)[None]
    relative_floor = _MIN_EXACT_EIGENVALUE if is_exact else _MIN_APPROXIMATE_EIGENVALUE
    floor = safe_divisor(xp.minimum(abs(a), abs(b))) * relative_floor
    return xp.where(abs(eigenvalues) < floor, floor, eigenvalues)


def _inverses_by_mode(
    operator: Constants, first: Any, second: AxisDiscretisation
) -> Inexact[Array, "p m q"]:
    """For each mode of the first axis, the inverse of its problem along the second.

    The terms of `operator` have their orders in the same sequence as the two axes.
    """
    xp = namespace(operator)
    basis = second.interior.matrices
    common: Any = sum(operator.get((0, order), 0) * basis[order] for order in range(3))
    eigenvalues = operator[2, 0] * first.eigenbasis.eigenvalues
    by_mode = eigenvalues[:, None, None] * basis[0][None]
    shape = len(by_mode), *second.conditions.shape
    conditions = xp.broadcast_to(second.conditions, shape)
    matrices = xp.concatenate([by_mode + common[None], conditions], 1)
    row_scales = safe_divisor(abs(matrices).max(2))
    inverses = matrix_inverses(matrices / row_scales[..., None]) / row_scales[:, None]
    # The conditions are homogeneous, so their columns are not needed.
    return inverses[..., : len(second.interior.points)]


def diagonalise(
    system: LinearisedSystem,
    grid: CollocationGrid,
    models: tuple[ModelCondition, ...],
    *,
    is_exact: bool,
) -> FastDiagonalisation:
    """Approximate the Jacobian by a separable operator, and prepare its inverse.

    At least one axis must have an eigenbasis. `is_exact` says that the approximation
    is known to be the Jacobian itself.
    """
    x, y = grid.x, grid.y
    jacobian = system[0].jacobian
    # The scale divides both sides of the equation, so it needs no derivative.
    scale = _equation_scale(stop_gradient(jacobian), grid)
    is_diagonalised = [x.has_eigenbasis, y.has_eigenbasis]
    operator = {
        term: _domain_mean(coefficient / scale, grid)
        for term, coefficient in jacobian.items()
        if is_separable(term, is_diagonalised)
    }
    if all(is_diagonalised):
        mode_inverses = 1 / _operator_eigenvalues(operator, x, y, is_exact=is_exact)
    elif x.has_eigenbasis:
        mode_inverses = _inverses_by_mode(operator, x, y)
    else:
        transposed = {(j, i): constant for (i, j), constant in operator.items()}
        mode_inverses = _inverses_by_mode(transposed, y, x)
    return FastDiagonalisation(
        operator=operator,
        block_scales=[scale, *condition_scales(system, grid, models)],
        mode_inverses=mode_inverses,
    )
