"""Outputs that cannot share a fit, since their masks, outliers or smoothness differ."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._runtime.padding import resize
from .._runtime.tracing import in_trace, namespace, to_numpy
from .._series.domain import Domain, Rectangle
from .audit import audit
from .auto import Auto
from .data import Data
from .fixed import Fixed
from .report import Figures, Fit
from .robust import fit_robustly


def _joined(*arrays: Any) -> Any:
    """One after another, with zeros where their other axes differ."""
    degree = tuple(np.max([a.shape[1:] for a in arrays], 0).astype(int) - 1)
    return namespace(arrays).concatenate([resize(a, degree) for a in arrays])


def fit_apart(
    method: Fixed | None,
    data: Data,
    domain: Rectangle | Domain | None,
    robust: bool,
    full_output: bool,
) -> tuple[Fit, Domain]:
    """Fit each group on its own, on the domain of all. No `method` is "auto"."""
    if method is not None:
        method.require_room(data.samples, weighted=True)
    domain, _ = audit(data, domain, 1)

    def one(z: Array, mask: Any) -> tuple[Array, Figures | None]:
        own = Auto() if method is None else method
        run = functools.partial(fit_robustly, own) if robust else own.fit
        fit, _ = run(data.part(z, mask), domain)
        return to_numpy(fit.coeffs), fit.figures() if full_output else None

    z, masks = to_numpy(data.samples.z), data.masks
    is_shared = method is not None and not robust
    groups = data.groups() if is_shared else [[k] for k in range(len(z))]
    if robust and len(z) > 1 and in_trace(data.samples):  # To compile one search.
        found = jax.lax.map(lambda a: one(a[0][None], a[1]), (z, masks))
        coeffs, figures = jax.tree.map(lambda a: a[:, 0], found)
    elif len(groups) == 1:
        coeffs, figures = one(z, None)
    else:
        mask = lambda group: None if masks is None else masks[group[0]]
        parts = [one(z[np.array(group)], mask(group)) for group in groups]
        coeffs, figures = jax.tree.map(_joined, *parts)
    order = np.argsort(np.concatenate(groups))
    group = np.repeat(np.arange(len(groups), dtype=np.int32), [*map(len, groups)])

    def in_order() -> Figures:
        assert figures is not None
        return figures._replace(
            residual=figures.residual[order],
            noise=figures.noise[order],
            smoothing=figures.smoothing[order],
            group=group[order],
        )

    return Fit(coeffs[order], in_order), domain
