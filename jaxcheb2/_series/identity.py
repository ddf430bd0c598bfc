"""How series compare, hash and print.

Two series are equal if their class, domain, `outside` mode, type and coefficients are,
and equal series hash alike. `jax.jit(p)` looks p up in a cache, even inside a trace,
where every JAX operation would give a tracer. So both are computed in NumPy whenever
the values can be read.

A tree map may have put anything in place of the coefficients, such as None or a label.
These functions must still work then.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._runtime.tracing import traced

# A hash reads about this many coefficients, evenly spread, so that its cost does not
# grow with the degree. This affects only speed: equality compares them all.
_HASHED_COEFFS = 256


def _is_readable(leaf: Any) -> bool:
    """Whether the leaf is an array whose values can be read in this process."""
    if isinstance(leaf, jax.Array):
        return not (traced(leaf) or leaf.is_deleted()) and leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray)


def _is_deleted(leaf: Any) -> bool:
    """Whether the leaf's buffer has been freed, as it is by donation to a `jit`."""
    return isinstance(leaf, jax.Array) and not traced(leaf) and leaf.is_deleted()


def are_equal(p: Any, other: Any) -> Any:
    """Whether `other` is a series equal to p. The flag is traced if the values are."""
    if not isinstance(other, eqx.Module):
        return False
    leaves, structure = jax.tree.flatten(p)
    other_leaves, other_structure = jax.tree.flatten(other)
    # The structure holds the class and all the static fields.
    if structure != other_structure:
        return False

    all_leaves = leaves + other_leaves
    if all(map(_is_readable, all_leaves)):
        pairs = zip(leaves, other_leaves, strict=True)
        return np.all([a.dtype == b.dtype and np.array_equal(a, b) for a, b in pairs])
    if p is other:
        return True
    # JAX's cache may still hold a series whose buffer is gone. Reading it would raise.
    if any(map(_is_deleted, all_leaves)):
        return False
    return eqx.tree_equal(p, other)


def hash_of(p: Any) -> int:
    """A hash of some coefficients, or the object's id if they cannot be read."""
    leaves, structure = jax.tree.flatten(p)
    if not any(map(eqx.is_array, leaves)):
        return hash(structure)
    if not all(map(_is_readable, leaves)):
        return id(p)
    coeffs = np.asarray(p.coeffs).ravel()
    # Setting the lowest bit keeps the stride from being zero.
    stride = coeffs.size // _HASHED_COEFFS | 1
    chosen = coeffs[::stride]
    # -0.0 equals 0.0, but its bytes differ.
    chosen = np.where(chosen == 0, 0, chosen)
    return hash((p.coeffs.shape, chosen.tobytes()))


def describe(p: Any, axes: int, leading_parts: Sequence[str] = ()) -> str:
    """A short repr. The last `axes` axes of the coefficients are not outputs."""
    parts = list(leading_parts)
    if getattr(p.coeffs, "ndim", 0) >= axes:
        parts += [f"degree={p.degree}", f"domain={p.domain}"]
        if p.shape:
            parts.append(f"shape={p.shape}")
        parts.append(f"dtype={p.coeffs.dtype}")
    else:
        parts += [f"coeffs={p.coeffs!r}", f"domain={p.domain}"]
    if p.outside != "nan":
        parts.append(f"outside={p.outside!r}")
    return f"{type(p).__name__}({', '.join(parts)})"
