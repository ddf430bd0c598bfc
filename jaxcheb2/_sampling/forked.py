"""Calls of f in a worker that was made by `fork`.

A fork copies a process without its threads. If JAX had started by then, the copy waits
for ever for XLA's. That does not harm a function that leaves JAX alone, so the worker
is not refused. Instead JAX is made to raise in it, before it can wait.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

# JAX's three refusals have no class of their own. If their wording changes, the user
# gets JAX's error in place of ours.
_REFUSALS = "no_tracing", "no_execution", "Disallowed host-to-device"


def _jax_has_started() -> bool:
    """JAX has no public way to ask, but from then on it refuses this setting."""
    config: Any = jax.config
    devices = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


@functools.cache
def _jax_would_hang(process: int) -> bool:
    """Whether JAX has started, yet that process, this one, has none of its threads.

    Where there is no /proc to list them, it is taken to have none.
    """
    names = Path(f"/proc/{process}/task").glob("*/comm")
    return _jax_has_started() and not any("XLA" in name.read_text() for name in names)


def call(f: Callable[..., Any], x: float, y: float) -> Any:
    """f(x, y), or an error in place of a hang."""
    if not _jax_would_hang(os.getpid()):
        return f(x, y)
    no_transfers = jax.transfer_guard_host_to_device("disallow_explicit")
    try:
        with jax.no_tracing(True), jax.no_execution(True), no_transfers:
            return f(x, y)
    except RuntimeError as error:
        if not any(words in str(error) for words in _REFUSALS):
            raise
    raise RuntimeError(
        "f uses JAX, which would hang in these workers: they were forked from a "
        "process in which it had started. Give ProcessPoolExecutor the argument "
        'mp_context=multiprocessing.get_context("spawn"), or use threads.'
    )
