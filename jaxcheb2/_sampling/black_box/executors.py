"""Parallel calls of a costly function on an executor, with no finished call lost.

A batch submits one call for each point, and passes the results on as they arrive. If it
ends early, on an error or on Ctrl-C, the queued calls should not start, while the
running ones should finish and have their values kept. Executors differ in how that can
be done, so there is a class of batch for each kind: the standard and unknown ones,
process pools that fork, and dask.
"""

import contextlib
import multiprocessing
import operator
import queue
import types
import uuid
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

from .cache_file import SamplePoint
from .forked import call_in_fork

# A point, and a function that returns f's result there or raises f's exception.
PointResult = tuple[SamplePoint, Callable[[], Any]]

# What a call on dask returns if its batch was aborted before the call started.
_SKIPPED = "jaxcheb2: skipped"

# A priority high enough to put a dask task ahead of all that is queued.
_TOP_PRIORITY = 2**30

# An error message lists at most this many points. It affects only the message's length.
_MAX_LISTED_POINTS = 8

# The answers of `_pool_forks`, which has to run a task to find one.
_POOL_FORKS: weakref.WeakKeyDictionary[Executor, bool] = weakref.WeakKeyDictionary()


class _ExecutorBatch:
    """How the calls of one batch are submitted to an executor, and aborted."""

    def __init__(self, f: Callable[..., Any], executor: Executor) -> None:
        self._f = f
        self._executor = executor

    def submit(self, point: SamplePoint) -> Future:
        """Queue the call `task.f(x, y)`.

        It is built from the standard library alone, so that a worker can unpickle it
        without this package.
        """
        call = operator.methodcaller("f", *point)
        return self._executor.submit(call, self._unique_task())

    def _unique_task(self) -> Any:
        """An object that holds f, and that differs from all others.

        Dask answers a call that it has seen before with the old result, even if that
        was a failure. The random ticket prevents that.
        """
        return types.SimpleNamespace(f=self._f, ticket=uuid.uuid4().hex)

    def abort(self, futures: list[Future]) -> None:
        """Keep the queued calls from starting, and let the running ones finish.

        An executor that does not mark its futures as running would cancel the running
        calls too, and their values would be lost. So unless the executor is known or
        seen to mark them, all the calls are left to finish.
        """
        is_standard = isinstance(
            self._executor, ThreadPoolExecutor | ProcessPoolExecutor
        )
        if is_standard or any(future.running() for future in futures):
            for future in futures:
                _cancel_safely(future)


def _cancel_safely(future: Future) -> None:
    """`future.cancel()`, made safe for a process pool that breaks afterwards.

    When a pool breaks, Python 3.11 sets an exception on every queued future. A
    cancelled future refuses it, the pool's thread dies with its workers still alive,
    and Python never exits. So this future is made to ignore the exception.
    """
    set_exception = future.set_exception

    def set_unless_cancelled(exception: BaseException | None) -> None:
        with contextlib.suppress(InvalidStateError):
            set_exception(exception)

    future.set_exception = set_unless_cancelled
    future.cancel()


class _ForkedBatch(_ExecutorBatch):
    """A batch on workers that were forked from this process, where JAX may deadlock."""

    def submit(self, point: SamplePoint) -> Future:
        x, y = point
        return self._executor.submit(call_in_fork, self._f, x, y)


class _DaskBatch(_ExecutorBatch):
    """A batch on a dask cluster.

    Dask never marks a future as running, and will cancel one that is. So none is
    cancelled. Instead, each call first looks at a flag on the cluster, and returns
    `_SKIPPED` at once if the batch has been aborted.
    """

    def __init__(self, f: Callable[..., Any], executor: Executor) -> None:
        from distributed import Event  # noqa: PLC0415 (dask is optional)

        super().__init__(f, executor)
        flag = f"jaxcheb2-{uuid.uuid4().hex}"
        # Dask pickles a lambda by value, so the workers do not need this package.
        skipped = _SKIPPED
        self._call_unless_aborted = lambda task, x, y: (
            skipped if Event(flag).is_set() else task.f(x, y)
        )
        self._set_abort_flag = lambda: Event(flag).set()

    def submit(self, point: SamplePoint) -> Future:
        x, y = point
        task = self._unique_task()
        return self._executor.submit(self._call_unless_aborted, task, x, y)

    def abort(self, futures: list[Future]) -> None:
        """Make the queued calls skip f, and block until the running ones finish.

        Unlike a standard pool, a `with Client()` block does not wait for running calls
        as it ends. Without the wait here, their values would be lost.
        """
        submit: Any = self._executor.submit
        # The cluster may be gone, and then there is nothing to stop or to wait for.
        with contextlib.suppress(Exception):
            submit(self._set_abort_flag, priority=_TOP_PRIORITY)
            wait(futures)


def _new_batch(f: Callable[..., Any], executor: Executor) -> _ExecutorBatch:
    if type(executor).__module__.startswith("distributed."):
        return _DaskBatch(f, executor)
    if isinstance(executor, ProcessPoolExecutor) and _pool_forks(executor):
        return _ForkedBatch(f, executor)
    return _ExecutorBatch(f, executor)


def _pool_forks(pool: ProcessPoolExecutor) -> bool:
    """Whether the pool starts its workers by `fork`.

    A pool has no public attribute for that, so a worker is asked, once. The question
    waits its turn in the pool's queue, as the calls of f would.
    """
    if pool not in _POOL_FORKS:
        start_method = pool.submit(multiprocessing.get_start_method).result()
        _POOL_FORKS[pool] = start_method == "fork"
    return _POOL_FORKS[pool]


def _was_skipped(future: Future) -> bool:
    """Whether a finished future belongs to an aborted dask batch, and never ran f."""
    if future.cancelled() or future.exception() is not None:
        return False
    result = future.result()
    return isinstance(result, str) and result == _SKIPPED


def is_executor_failure(error: BaseException) -> bool:
    """Whether the error comes from the executor, and not from f at some point.

    When a worker dies, every unfinished future gets such an error, so the point whose
    future raised it need not be at fault.
    """
    is_killed_dask_worker = type(error).__name__ == "KilledWorker"
    return is_killed_dask_worker or isinstance(error, BrokenExecutor | CancelledError)


def note_unfinished_points(error: BaseException, unfinished: list[SamplePoint]) -> None:
    """Add a note to an executor's failure, on how to find the point that caused it."""
    listed = ", ".join(map(str, unfinished[:_MAX_LISTED_POINTS]))
    error.add_note(
        "A worker died or the executor was stopped, so the point at fault, if any, is "
        f"not known. The first of the {len(unfinished):,} unfinished points (x, y) are "
        f"{listed}. Go on with a new executor: with one worker, the first point listed "
        "is the one that it died on."
    )


@contextlib.contextmanager
def run_in_parallel(
    f: Callable[..., Any],
    executor: Executor,
    points: list[SamplePoint],
    *,
    earlier_call: Callable[[SamplePoint], Future | None],
    on_unfinished: Callable[[SamplePoint, Future], Any],
) -> Iterator[Iterator[list[PointResult]]]:
    """A context that yields f's results at the points, in groups as they arrive.

    Args:
        f: The function.
        executor: What runs it.
        points: Where to call it.
        earlier_call: Returns the future that an earlier batch left running at a point,
            or None. Such a future is used in place of a new call.
        on_unfinished: If the context is left early, this gets each call that was not
            cancelled and whose result has not been dealt with.
    """
    batch = _new_batch(f, executor)
    finished = queue.SimpleQueue[Future]()
    pending: dict[Future, SamplePoint] = {}

    def track(point: SamplePoint, future: Future) -> None:
        pending[future] = point
        future.add_done_callback(finished.put)

    def next_group() -> Iterator[list[PointResult]]:
        """Wait for one call to finish, and yield it with any others that have."""
        futures = [finished.get()]
        futures += [finished.get() for _ in range(finished.qsize())]
        yield [
            (pending[future], future.result)
            for future in futures
            if not _was_skipped(future)
        ]
        # The futures stay pending until the caller has come back for more. If it is
        # interrupted before it has saved their values, `on_unfinished` gets them.
        for future in futures:
            point = pending.pop(future)
            if _was_skipped(future):
                track(point, batch.submit(point))

    def all_groups() -> Iterator[list[PointResult]]:
        for point in points:
            track(point, earlier_call(point) or batch.submit(point))
            # Submitting can be slow, so results are passed on in the meantime.
            if not finished.empty():
                yield from next_group()
        while pending:
            yield from next_group()

    try:
        yield all_groups()
    finally:
        try:
            if pending:
                batch.abort(list(pending))
        finally:
            # This must happen even if a second Ctrl-C interrupts `abort`.
            for future, point in pending.items():
                if not future.cancelled():
                    on_unfinished(point, future)
