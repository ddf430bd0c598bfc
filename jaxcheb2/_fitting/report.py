"""What a fitting method returns, and the report that the user gets of it.

The reports are pickled and written to leaf files, so their names and fields are fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._runtime.display import show_fields
from .._runtime.placement import to_device
from .._series.cheb2 import Cheb2
from .._series.polynomial import domain_of
from .uncertainty import CovarianceFactor, StandardError


class FitStatistics(NamedTuple):
    """The statistics of one or more groups, each of outputs that were fitted together.

    Attributes:
        residual: The weighted root mean square of each output's residuals.
        noise: The standard deviation of each output's noise, at weight 1.
        smoothing: The smoothing that each output had.
        group: The index of each output's group.
        condition: Each group's condition number.
        covariance_factor: Each group's covariance, for noise of variance 1.
        outliers: Which values a robust fit left out.
    """

    residual: Float[Array, " outputs"]
    noise: Float[Array, " outputs"]
    smoothing: Float[Array, " outputs"]
    group: Int[Array, " outputs"]
    condition: Float[Array, " groups"]
    covariance_factor: CovarianceFactor
    outliers: Bool[Array, "outputs *points"] | None = None


class FitResult(NamedTuple):
    """A fit's coefficients, and a function that computes its statistics if wanted."""

    coeffs: Inexact[Array, "outputs n m"]
    statistics: Callable[[], FitStatistics]


class FitReport(eqx.Module):
    """How well a fit matches its data, and how far to trust it.

    Attributes:
        residual: The weighted root mean square of the residuals, for each output.
        condition: The condition number of the weighted design matrix. With smoothing
            or `degree="auto"` it is that of the penalised problem, with its columns
            scaled. If the outputs were fitted separately, it is the largest of theirs.
        smoothing: The smoothing that was used. `"auto"` chooses one value for all
            outputs, or one for each if they were fitted separately.

    Notes:
        The report of a fit at a fixed degree, without `robust`, has exactly those three
        leaves, so that it can be read from an equinox leaf file. Its `noise`, `stderr`
        and `covariance` survive `pickle`, and work inside the jitted function that made
        the fit. To carry them into or out of `jit` or `vmap`, pass `report.stderr`,
        which is a pytree with `.noise` and `.covariance()` of its own.
    """

    residual: Float[Array, "*out"]
    condition: Float[Array, ""]
    smoothing: Float[Array, "*#out"]

    # Existing leaf files hold exactly those three leaves. So a plain fit keeps its
    # `StandardError` in this slot, which is not part of the pytree.
    __slots__ = ("_beside",)

    def __setstate__(self, state: Any) -> None:
        # The state is a dict of the fields, or a pair of that and a dict of the slots.
        for attributes in state if isinstance(state, tuple) else [state]:
            for name, value in attributes.items():
                object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return show_fields(self)

    @property
    def stderr(self) -> StandardError:
        """A function such that `stderr(x, y)` is the standard error of p(x, y).

        It can be traced. It includes neither the noise of a new measurement nor the
        bias of too low a degree.
        """
        errors = getattr(self, "_errors", None) or getattr(self, "_beside", None)
        if errors is None:
            raise AttributeError(
                "This report has lost its noise, stderr and covariance: those of a "
                "plain fit are not among its leaves, so they do not pass through jit, "
                "vmap, a tree map or a leaf file. Pass report.stderr or report.noise "
                "through instead."
            )
        return errors

    @property
    def noise(self) -> Float[Array, "*out"]:
        """The standard deviation of the noise in a value of weight 1, for each output.

        It is infinite if the fit has as many coefficients as points.
        """
        return self.stderr.noise

    @property
    def outliers(self) -> Bool[Array, "*out_and_points"] | None:
        """Which values `robust=True` left out, in the values' shape, or else None."""
        return getattr(self, "_outliers", None)

    def covariance(self) -> Float[Array, "*out c c"]:
        """The covariance of each output's coefficients, in the order of `ravel`."""
        return self.stderr.covariance()


class WholeFitReport(FitReport):
    """The report of a robust or an automatic fit, all of which is in its leaves."""

    _errors: StandardError
    _outliers: Bool[Array, "*out_and_points"] | None

    def __repr__(self) -> str:
        names = ["residual", "condition", "smoothing", "noise"]
        if self._outliers is not None:
            names.append("outliers")
        return show_fields(self, names)


def make_report(
    p: Cheb2,
    statistics: FitStatistics,
    point_shape: tuple[int, ...],
    *,
    smoothing_per_output: bool,
    errors_are_leaves: bool,
) -> FitReport:
    """The report of the fit p, in the user's shapes of outputs and points."""
    residual = statistics.residual.reshape(p.shape)
    noise = statistics.noise.reshape(p.shape)
    group = statistics.group.reshape(p.shape)
    if smoothing_per_output:
        smoothing = statistics.smoothing.reshape(p.shape)
    else:
        smoothing = statistics.smoothing[0]
    condition = statistics.condition.max()
    residual, condition, smoothing = to_device((residual, condition, smoothing))

    one = Cheb2(np.ones((1, 1), noise.dtype), domain_of(p), outside=p.outside)
    noise, factor, group = to_device((noise, statistics.covariance_factor, group))
    errors = StandardError(
        noise=noise, root=factor, group=group, one=one, degree=p.degree
    )
    if not errors_are_leaves:
        report = FitReport(residual=residual, condition=condition, smoothing=smoothing)
        object.__setattr__(report, "_beside", errors)
        return report
    outliers = statistics.outliers
    if outliers is not None:
        outliers = outliers.reshape(p.shape + point_shape)
    return WholeFitReport(
        residual=residual,
        condition=condition,
        smoothing=smoothing,
        _errors=errors,
        _outliers=to_device(outliers),
    )
