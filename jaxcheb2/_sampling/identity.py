"""A function's name, and a digest of its source.

A cache keeps both beside the function's fingerprint. In files that were written before
there were fingerprints they are all that there is, so neither may ever change.
"""

import functools
import hashlib
import inspect
import numbers
import textwrap
import types
from collections.abc import Callable
from typing import Any


def _compiled(code: Any) -> Any:
    """The steps of a code object and of those inside it, without their addresses."""
    if isinstance(code, frozenset):
        return sorted(map(repr, code))  # Its order changes from process to process.
    if not isinstance(code, types.CodeType):
        return code
    return code.co_code, code.co_names, [*map(_compiled, code.co_consts)]


def _source(f: Any) -> str:
    """For a lambda, `inspect` would give all its line, and at a prompt nothing."""
    if f.__name__ != "<lambda>":
        try:
            return textwrap.dedent(inspect.getsource(f))
        except (OSError, TypeError):
            pass
    return repr(_compiled(getattr(f, "__code__", None)))


def identify(f: Callable[..., Any]) -> tuple[str, str]:
    """Its name, with any numbers that a `partial` binds, and a digest of its source."""
    if isinstance(f, functools.partial):
        name, digest = identify(f.func)
        bound = [*enumerate(f.args), *sorted(f.keywords.items())]
        shown = (f"{k}={v}" for k, v in bound if isinstance(v, numbers.Number))
        return f"{name}({', '.join(shown)})", digest
    named = inspect.unwrap(f) if hasattr(f, "__name__") else type(f)
    if not hasattr(named, "__name__"):  # As for `jax.jit` of a partial.
        return identify(named)
    name = getattr(named, "__qualname__", None) or named.__name__
    return name, hashlib.sha256(_source(named).encode()).hexdigest()
