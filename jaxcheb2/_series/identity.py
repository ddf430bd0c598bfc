"""How series compare, hash and print.

Series are equal if their values are, and equal series hash alike. `jax.jit(p)` needs
both, even inside a trace, so neither may involve JAX unless the values are unknown.
Tree maps may have put anything in place of the coefficients.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._runtime.tracing import traced

# A hash looks at about this many of the coefficients.
_SAMPLE = 256


def _is_known(leaf: Any) -> bool:
    """Whether the leaf is an array whose values can be read here."""
    if isinstance(leaf, jax.Array):
        return not (traced(leaf) or leaf.is_deleted()) and leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray)


def equal(p: Any, other: Any) -> Any:
    """Whether the kind, domain, mode, type and coefficients are all the same."""
    if not isinstance(other, eqx.Module):
        return False
    (left, layout), (right, other_layout) = map(jax.tree.flatten, (p, other))
    if layout != other_layout:
        return False
    if not all(map(_is_known, left + right)):
        gone = (
            isinstance(a, jax.Array) and not traced(a) and a.is_deleted()
            for a in left + right
        )
        return p is other or (not any(gone) and eqx.tree_equal(p, other))
    same = lambda a, b: a.dtype == b.dtype and np.array_equal(a, b)
    return np.all(list(map(same, left, right)))


def digest(p: Any) -> int:
    """A hash from some of the values, or from the identity if those are unknown."""
    leaves, layout = jax.tree.flatten(p)
    if not any(map(eqx.is_array, leaves)):
        return hash(layout)
    if not all(map(_is_known, leaves)):
        return id(p)
    flat = np.asarray(p.coeffs).ravel()
    sample = flat[:: flat.size // _SAMPLE | 1]
    return hash(
        (p.coeffs.shape, np.where(sample == 0, 0, sample).tobytes())
    )  # No -0.0.


def describe(p: Any, axes: int) -> str:
    """A short repr."""
    parts = [f"coeffs={p.coeffs!r}", f"domain={p.domain}"]
    if getattr(p.coeffs, "ndim", 0) >= axes:
        parts[0] = f"degree={p.degree}"
        parts += [f"shape={p.shape}"] if p.shape else []
        parts += [f"dtype={p.coeffs.dtype}"]
    parts += [] if p.outside == "nan" else [f"outside={p.outside!r}"]
    return f"{type(p).__name__}({', '.join(parts)})"
