"""What a fit finds, and the report that a user gets of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._checks import namespace
from .._ladder import resize, to_device
from .._series.base import domain_of
from .._series.cheb2 import Cheb2
from .._show import show_fields
from .uncertainty import Root, StandardError


class Figures(NamedTuple):
    """The diagnostics of one or more groups of outputs that were fitted together."""

    residual: Float[Array, " outputs"]
    noise: Float[Array, " outputs"]
    smoothing: Float[Array, " outputs"]
    condition: Float[Array, " groups"]
    root: Root
    outliers: Bool[Array, "outputs *points"] | None = None


class Fit(NamedTuple):
    """The series, and its figures, which cost nothing until they are asked for."""

    coeffs: Inexact[Array, "outputs n m"]
    figures: Callable[[], Figures]


def joined(groups: list[Any]) -> Any:
    """Pytrees as one, along each leaf's first axis, with zeros where sizes differ."""

    def join(*leaves: Any) -> Any:
        degree = tuple(
            max(sizes) - 1 for sizes in zip(*(a.shape[1:] for a in leaves), strict=True)
        )
        return namespace(leaves).concatenate([resize(a, degree) for a in leaves])

    return groups[0] if len(groups) == 1 else jax.tree.map(join, *groups)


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

    # Leaf files hold exactly these three. So a plain fit's errors ride beside them.
    residual: Float[Array, "*out"]
    condition: Float[Array, ""]
    smoothing: Float[Array, "*#out"]

    def __repr__(self) -> str:
        known = "_errors" in vars(self)
        extra = ["noise"] * known + ["outliers"] * (self.outliers is not None)
        return show_fields(self, ["residual", "condition", "smoothing", *extra])

    @property
    def stderr(self) -> StandardError:
        """A function: `stderr(x, y)` is the standard error of p(x, y). It is traceable.

        It leaves out the noise of a new measurement, and the bias of too low a degree.
        """
        if "_errors" not in vars(self):
            raise AttributeError(
                "This report has lost its noise, stderr and covariance: those of a "
                "plain fit are not among its leaves, so they do not pass through jit, "
                "vmap, a tree map or a leaf file. Pass report.stderr or report.noise "
                "through instead."
            )
        return vars(self)["_errors"]

    @property
    def noise(self) -> Float[Array, "*out"]:
        """The standard deviation of the noise in a value of weight 1, for each output.

        It is infinite if the fit has as many coefficients as points.
        """
        return self.stderr.noise

    @property
    def outliers(self) -> Bool[Array, "*out_and_points"] | None:
        """With `robust=True`, which values were left out, in the values' shape."""
        return vars(self).get("_outliers")

    def covariance(self) -> Float[Array, "*out c c"]:
        """The covariance of each output's coefficients, in the order of `ravel`."""
        return self.stderr.covariance()


class WholeFitReport(FitReport):
    """That of a robust or an automatic fit, all of which is in its leaves."""

    _errors: StandardError
    _outliers: Bool[Array, "*out_and_points"] | None


def report_on(p: Cheb2, figures: Figures, group: Any, whole: bool) -> FitReport:
    """The report, from figures that have the shapes that the user is to see."""
    figures, group = to_device((figures, group))
    one = Cheb2(np.ones((1, 1), figures.noise.dtype), domain_of(p), outside=p.outside)
    errors = StandardError(figures.noise, figures.root, group, one, p.degree)
    fields = figures.residual, figures.condition, figures.smoothing
    if whole:
        return WholeFitReport(*fields, errors, figures.outliers)
    report = FitReport(*fields)
    vars(report)["_errors"] = errors
    return report
