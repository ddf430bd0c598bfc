"""Fit outputs that cannot share one problem, and join the results.

A *group* is a set of outputs that are fitted together. At a fixed degree, outputs with
equal masks form a group. In a robust or an automatic fit each output is its own, since
each has its own outliers and smoothness. All groups get the domain of the whole data.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._runtime.padding import resize
from .._runtime.tracing import in_trace, namespace, to_numpy
from .._series.domain import Domain, Rectangle
from .auto.fit import AutoDegree
from .data.diagnostics import require_valid_data
from .data.reading import FitData
from .fixed_degree import FixedDegree
from .report import FitResult, FitStatistics
from .robust.fit import fit_robustly


def fit_per_output(
    fixed: FixedDegree | None,
    data: FitData,
    domain: Rectangle | Domain | None,
    *,
    robust: bool,
    with_statistics: bool,
) -> tuple[FitResult, Domain]:
    """Fit each group by the method `fixed`, or for None at an automatic degree.

    The result's statistics may be asked for only if `with_statistics`.
    """
    if fixed is not None:
        # Masks and outliers become weights, so even a table needs the general solver.
        fixed.require_term_limit()
    domain, _ = require_valid_data(data, domain)

    def fit_group(z: Array, mask: Any) -> tuple[Array, FitStatistics | None]:
        method = AutoDegree() if fixed is None else fixed
        group_data = data.with_values(z, excluded=mask)
        if robust:
            result, _ = fit_robustly(method, group_data, domain)
        else:
            result, _ = method.fit(group_data, domain)
        return to_numpy(result.coeffs), result.statistics() if with_statistics else None

    z = to_numpy(data.samples.z)
    masks = data.masks
    if fixed is not None and not robust:
        groups = data.outputs_by_mask()
    else:
        groups = [[output] for output in range(len(z))]

    if robust and len(z) > 1 and in_trace(data.samples):
        # Loop in JAX, so that the search for outliers is compiled only once.
        stacked = jax.lax.map(lambda row: fit_group(row[0][None], row[1]), (z, masks))
        coeffs, statistics = jax.tree.map(lambda a: a[:, 0], stacked)
    elif len(groups) == 1:
        coeffs, statistics = fit_group(z, None)
    else:
        mask_of = lambda group: None if masks is None else masks[group[0]]
        results = [fit_group(z[np.array(group)], mask_of(group)) for group in groups]
        coeffs, statistics = jax.tree.map(_concatenate_padded, *results)
    return _in_output_order(coeffs, statistics, groups), domain


def _concatenate_padded(*arrays: Any) -> Any:
    """Join along the first axis, with zeros where the other axes differ in length."""
    degree = tuple(np.max([a.shape[1:] for a in arrays], 0).astype(int) - 1)
    return namespace(arrays).concatenate([resize(a, degree) for a in arrays])


def _in_output_order(
    coeffs: Array, statistics: FitStatistics | None, groups: list[list[int]]
) -> FitResult:
    """Put results that are in the order of the groups back in that of the outputs."""
    order = np.argsort(np.concatenate(groups))
    sizes = [len(group) for group in groups]
    group_indices = np.repeat(np.arange(len(groups), dtype=np.int32), sizes)

    def reordered_statistics() -> FitStatistics:
        assert statistics is not None
        # Outliers need no reordering, as a robust fit has a group for each output.
        return statistics._replace(
            residual=statistics.residual[order],
            noise=statistics.noise[order],
            smoothing=statistics.smoothing[order],
            group=group_indices[order],
        )

    return FitResult(coeffs[order], reordered_statistics)
