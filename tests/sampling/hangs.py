"""Uses of a black box that could hang. The tests run each in a process of its own."""

import contextlib
import multiprocessing
import os
import signal
import sqlite3
import sys
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import close
from tests.sampling.simulators import ripple

X = np.linspace(0, 1, 40)


def interrupts(path):
    """Ctrl-C ends a wait to open, to read or to write. The values are saved later."""
    # A shell's background job starts with this signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jc.blackbox(ripple, cache=path)
    db = sqlite3.connect(path, isolation_level=None)
    with ThreadPoolExecutor(4) as pool:
        alone, shared = (
            jc.blackbox(ripple, cache=path, executor=e) for e in (None, pool)
        )
        for lock, use in (
            ("EXCLUSIVE", lambda: jc.blackbox(ripple, cache=path)),
            ("EXCLUSIVE", lambda: alone(X, 0)),
            ("IMMEDIATE", lambda: alone(X, 0)),
            ("IMMEDIATE", lambda: shared(X, 1)),
        ):
            db.execute(f"BEGIN {lock}")
            with pytest.raises(KeyboardInterrupt):
                threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
                use()
            db.execute("ROLLBACK")
        alone(X, 0), shared(X, 1)
    assert db.execute("SELECT count(*) FROM samples").fetchone() == (2 * len(X),)


def with_jax(x, y):
    return jnp.cos(2 * x + y)


def with_a_transfer(x, y):
    return np.asarray(jax.device_put(np.full(10**5, x)))[0]


def forks():
    """JAX works in a fork made before it started, and raises in a later one."""
    warnings.filterwarnings("ignore", ".*fork")
    pool = lambda: ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    run = lambda f, workers: jc.blackbox(f, executor=workers)(X, 0)
    with pool() as early, pool() as used:
        early.submit(int).result()  # A pool forks at its first job.
        list(used.map(with_jax, X, X))
        close(run(with_jax, early), np.cos(2 * X), 4)
        with_jax(0.5, 0.5).block_until_ready()
        close(run(with_jax, used), np.cos(2 * X), 4)
    with pool() as late:
        for f in with_jax, with_a_transfer:
            with pytest.raises(RuntimeError, match="spawn"):
                run(f, late)
        close(run(ripple, late), np.cos(2 * X), 4)


def fails_and_then_dies(x, y):
    if x == X[0] and y:
        raise RuntimeError("The licence server is down.")
    time.sleep(0.3 * (x > 0))
    if x == X[2]:
        os.kill(os.getpid(), signal.SIGKILL)
    return ripple(x, y)


def deaths():
    """No innocent point is blamed, and Python exits though runs had been cancelled."""
    pool = lambda count: ProcessPoolExecutor(count, multiprocessing.get_context("fork"))
    with pytest.raises(BrokenExecutor) as caught:
        jc.blackbox(fails_and_then_dies, executor=pool(1))(X, 0)
    (note,) = caught.value.__notes__
    assert "is not known" in note
    assert f"38 unfinished points (x, y) are ({X[2]}, 0.0), " in note

    workers = pool(3)
    with pytest.raises(RuntimeError, match="licence"):
        jc.blackbox(fails_and_then_dies, executor=workers)(X, 1)
    with contextlib.suppress(BrokenExecutor):
        workers.submit(time.sleep, 5).result()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
