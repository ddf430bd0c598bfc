"""What a fit finds, and the report that a user gets of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._runtime.display import show_fields
from .._runtime.placement import to_device
from .._series.base import domain_of
from .._series.cheb2 import Cheb2
from .uncertainty import Root, StandardError


class Figures(NamedTuple):
    """The diagnostics of one or more groups of outputs that were fitted together."""

    residual: Float[Array, " outputs"]
    noise: Float[Array, " outputs"]
    smoothing: Float[Array, " outputs"]
    group: Int[Array, " outputs"]
    condition: Float[Array, " groups"]
    root: Root
    outliers: Bool[Array, "outputs *points"] | None = None


class Fit(NamedTuple):
    """The series, and its figures, which cost nothing until they are asked for."""

    coeffs: Inexact[Array, "outputs n m"]
    figures: Callable[[], Figures]


class FitReport(eqx.Module):
    """How a fit went, and how far to trust it.

    Attributes:
        residual: The weighted root mean square of the residuals, for each output.
        condition: The condition number of the weighted design matrix. With smoothing
            or `degree="auto"` it is that of the penalised problem, with its columns
            scaled. If the outputs were fitted apart, it is the largest of theirs.
        smoothing: The smoothing that was used. `"auto"` chooses one for all outputs,
            or, if they were fitted apart, one for each.
    """

    residual: Float[Array, "*out"]
    condition: Float[Array, ""]
    smoothing: Float[Array, "*#out"]

    # Leaf files hold exactly those three. So a plain fit's errors ride beside them.
    __slots__ = ("_beside",)

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return show_fields(self)

    @property
    def stderr(self) -> StandardError:
        """A function: `stderr(x, y)` is the standard error of p(x, y). It is traceable.

        It leaves out the noise of a new measurement, and the bias of too low a degree.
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
        """With `robust=True`, which values were left out, in the values' shape."""
        return getattr(self, "_outliers", None)

    def covariance(self) -> Float[Array, "*out c c"]:
        """The covariance of each output's coefficients, in the order of `ravel`."""
        return self.stderr.covariance()


class WholeFitReport(FitReport):
    """That of a robust or an automatic fit, all of which is in its leaves."""

    _errors: StandardError
    _outliers: Bool[Array, "*out_and_points"] | None

    def __repr__(self) -> str:
        names = ["residual", "condition", "smoothing", "noise"]
        return show_fields(self, names + ["outliers"] * (self._outliers is not None))


def report_on(
    p: Cheb2, figures: Figures, points: tuple[int, ...], varies: bool, whole: bool
) -> FitReport:
    """The report for points of that shape, whose smoothing perhaps `varies`."""
    residual, noise, smoothing, group = (a.reshape(p.shape) for a in figures[:4])
    smoothing = smoothing if varies else figures.smoothing[0]
    fields = residual, figures.condition.max(), smoothing
    residual, condition, smoothing = to_device(fields)
    one = Cheb2(np.ones((1, 1), noise.dtype), domain_of(p), outside=p.outside)
    noise, root, group = to_device((noise, figures.root, group))
    errors = StandardError(noise, root, group, one, p.degree)
    if not whole:
        report = FitReport(residual, condition, smoothing)
        object.__setattr__(report, "_beside", errors)
        return report
    outliers = jax.tree.map(lambda a: a.reshape(p.shape + points), figures.outliers)
    return WholeFitReport(residual, condition, smoothing, errors, to_device(outliers))
