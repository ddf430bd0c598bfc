"""A function's name, and the SHA-256 hash of its own source.

A cache stores both beside the function's fingerprint. The hash is much weaker than the
fingerprint, as it does not cover what the function refers to. But in caches from before
there were fingerprints, the name and the hash are all that identifies a function. So
the results of this module must never change.
"""

import functools
import hashlib
import inspect
import numbers
import textwrap
import types
from collections.abc import Callable
from typing import Any


def _bytecode(item: Any) -> Any:
    """A code object, or a constant in one, in a form with a reproducible repr."""
    if isinstance(item, frozenset):
        # The order of a set's members changes from process to process.
        return sorted(map(repr, item))
    if isinstance(item, types.CodeType):
        # The repr of the code object itself would have its address.
        return item.co_code, item.co_names, [*map(_bytecode, item.co_consts)]
    return item


def _source_or_bytecode(f: Any) -> str:
    """f's source, or else its bytecode as text.

    For a lambda, `inspect` would give the whole line that it stands in. For a function
    that was typed at a prompt, it has no source to give.
    """
    if f.__name__ != "<lambda>":
        try:
            return textwrap.dedent(inspect.getsource(f))
        except (OSError, TypeError):
            pass
    return repr(_bytecode(getattr(f, "__code__", None)))


def name_and_source_hash(f: Callable[..., Any]) -> tuple[str, str]:
    """f's name, with any numbers that a `partial` binds, and the hash of its source.

    A decorated function is identified by what it wraps, and a callable object by its
    class.
    """
    if isinstance(f, functools.partial):
        name, source_hash = name_and_source_hash(f.func)
        arguments = [*enumerate(f.args), *sorted(f.keywords.items())]
        bound_numbers = ", ".join(
            f"{key}={value}"
            for key, value in arguments
            if isinstance(value, numbers.Number)
        )
        return f"{name}({bound_numbers})", source_hash
    definition = inspect.unwrap(f) if hasattr(f, "__name__") else type(f)
    if not hasattr(definition, "__name__"):
        # A named wrapper held something nameless, as `jax.jit` of a partial does.
        return name_and_source_hash(definition)
    name = getattr(definition, "__qualname__", None) or definition.__name__
    return name, hashlib.sha256(_source_or_bytecode(definition).encode()).hexdigest()
