"""Call f in a worker that was made by `fork`, without the risk of a deadlock in JAX.

A fork copies a process without its threads. If JAX had started by then, any computation
in the copy waits for ever for XLA's threads. That does not harm a function that leaves
JAX alone, so such workers are not refused. Instead, JAX is set to raise in them before
it can wait, and its error is replaced by one that gives the remedy.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

# Words from the errors of the three guards in `call_in_fork`, which have no exception
# class of their own. If JAX changes its wording, the user gets its error and not ours.
_GUARD_MESSAGES = "no_tracing", "no_execution", "Disallowed host-to-device"


def _jax_has_started() -> bool:
    """Whether JAX has initialised its backend.

    There is no public way to ask, but from then on JAX refuses to change the number of
    CPU devices. So that is tried, and undone if it succeeds.
    """
    config: Any = jax.config
    devices = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


@functools.cache
def _jax_would_deadlock(own_process_id: int) -> bool:
    """Whether JAX has started, although this process has none of its threads.

    The process id is an argument so that a fork does not inherit its parent's cached
    answer. Where there is no /proc to list the threads, there are taken to be none.
    """
    thread_names = Path(f"/proc/{own_process_id}/task").glob("*/comm")
    return _jax_has_started() and not any(
        "XLA" in name.read_text() for name in thread_names
    )


def call_in_fork(f: Callable[..., Any], x: float, y: float) -> Any:
    """f(x, y), or a `RuntimeError` if f uses JAX and that would deadlock."""
    if not _jax_would_deadlock(os.getpid()):
        return f(x, y)
    no_transfers = jax.transfer_guard_host_to_device("disallow_explicit")
    try:
        with jax.no_tracing(True), jax.no_execution(True), no_transfers:
            return f(x, y)
    except RuntimeError as error:
        if not any(words in str(error) for words in _GUARD_MESSAGES):
            raise
    raise RuntimeError(
        "f uses JAX, which would hang in these workers: they were forked from a "
        "process in which it had started. Give ProcessPoolExecutor the argument "
        'mp_context=multiprocessing.get_context("spawn"), or use threads.'
    )
