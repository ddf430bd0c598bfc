"""Runs of a costly function on an executor, such that no finished one is lost."""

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

from . import forked
from .store import Point

# A point, and a function that returns f's result there, or raises its exception.
Run = tuple[Point, Callable[[], Any]]

# What a job on dask returns if its batch was given up before it started.
_SKIPPED = "jaxcheb2: skipped"
# The most points that an error lists.
_LISTED = 8

_FORKS: weakref.WeakKeyDictionary[Executor, bool] = weakref.WeakKeyDictionary()


class _Jobs:
    """How one batch of calls is handed to an executor, and withdrawn."""

    def __init__(self, f: Callable[..., Any], executor: Executor) -> None:
        self._f, self._executor = f, executor

    def submit(self, point: Point) -> Future:
        """Queue `job.f(x, y)`, spelt so that a worker does not need this package."""
        return self._executor.submit(operator.methodcaller("f", *point), self._job())

    def _job(self) -> Any:
        # Dask would answer a call that it has seen with the old result, even a failure.
        # With the ticket, no two calls look alike.
        return types.SimpleNamespace(f=self._f, ticket=uuid.uuid4().hex)

    def withdraw(self, futures: list[Future]) -> None:
        """Keep the calls that have not started from starting.

        An executor that does not say which are running would cancel those too, and
        their values would be lost. So there all are left to finish.
        """
        is_standard = isinstance(
            self._executor, ThreadPoolExecutor | ProcessPoolExecutor
        )
        if is_standard or any(future.running() for future in futures):
            for future in futures:
                _cancel(future)


def _cancel(future: Future) -> None:
    """`future.cancel()`, made safe for a process pool that breaks afterwards.

    Python 3.11 then sets an exception on every queued future. A cancelled one refuses
    it, the pool's thread dies with its workers still alive, and Python never exits.
    """
    set_exception = future.set_exception

    def unless_cancelled(exception: BaseException | None) -> None:
        with contextlib.suppress(InvalidStateError):
            set_exception(exception)

    future.set_exception = unless_cancelled
    future.cancel()


class _ForkedJobs(_Jobs):
    """On workers that are copies of this process, where JAX may be unable to run."""

    def submit(self, point: Point) -> Future:
        return self._executor.submit(forked.call, self._f, *point)


class _DaskJobs(_Jobs):
    """Dask's futures never say that they are running, and it cancels any of them.

    So none is cancelled. Each job first asks the cluster whether it is still wanted.
    """

    def __init__(self, f: Callable[..., Any], executor: Executor) -> None:
        from distributed import Event  # noqa: PLC0415 (dask is optional)

        super().__init__(f, executor)
        name, skipped = f"jaxcheb2-{uuid.uuid4().hex}", _SKIPPED
        # Dask sends a lambda whole, so that workers still do not need this package.
        self._run = lambda job, x, y: skipped if Event(name).is_set() else job.f(x, y)
        self._give_up = lambda: Event(name).set()

    def submit(self, point: Point) -> Future:
        return self._executor.submit(self._run, self._job(), *point)

    def withdraw(self, futures: list[Future]) -> None:
        submit: Any = self._executor.submit
        with contextlib.suppress(Exception):  # The cluster may be gone.
            submit(self._give_up, priority=2**30)  # Ahead of all that is queued.
            # A `with Client()` block would not wait for the running calls as it ends.
            wait(futures)


def _jobs_for(f: Callable[..., Any], executor: Executor) -> _Jobs:
    if type(executor).__module__.startswith("distributed."):
        return _DaskJobs(f, executor)
    if isinstance(executor, ProcessPoolExecutor) and _forks(executor):
        return _ForkedJobs(f, executor)
    return _Jobs(f, executor)


def _forks(pool: ProcessPoolExecutor) -> bool:
    """A pool does not say how it starts its workers, so one of them is asked, once.

    The question waits its turn in the pool's queue, as the calls of f would.
    """
    if pool not in _FORKS:
        _FORKS[pool] = pool.submit(multiprocessing.get_start_method).result() == "fork"
    return _FORKS[pool]


def _was_skipped(future: Future) -> bool:
    if future.cancelled() or future.exception() is not None:
        return False
    return isinstance(result := future.result(), str) and result == _SKIPPED


def is_executors_fault(error: BaseException) -> bool:
    """Whether the error says nothing of the point at which it was raised."""
    is_killed = type(error).__name__ == "KilledWorker"  # Dask's.
    return is_killed or isinstance(error, BrokenExecutor | CancelledError)


def blame_executor(error: BaseException, unfinished: list[Point]) -> None:
    """Add a note to such an error."""
    error.add_note(
        "A worker died or the executor was stopped, so the point at fault, if any, is "
        f"not known. The first of the {len(unfinished):,} unfinished points (x, y) are "
        f"{', '.join(map(str, unfinished[:_LISTED]))}. Go on with a new executor: with "
        "one worker, the first point listed is the one that it died on."
    )


@contextlib.contextmanager
def side_by_side(
    f: Callable[..., Any],
    executor: Executor,
    points: list[Point],
    adopt: Callable[[Point], Future | None],
    abandon: Callable[[Point, Future], Any],
) -> Iterator[Iterator[list[Run]]]:
    """A context that gives lists of the runs at those points, as they finish.

    `adopt` gives the run of a point that an earlier batch left behind, if there is one.
    If the context is left early, `abandon` gets each run that could not be withdrawn.
    """
    jobs, done = _jobs_for(f, executor), queue.SimpleQueue[Future]()
    pending: dict[Future, Point] = {}

    def start(point: Point, future: Future | None) -> None:
        future = future or jobs.submit(point)
        pending[future] = point
        future.add_done_callback(done.put)

    def collect() -> Iterator[list[Run]]:
        futures = [done.get(), *(done.get() for _ in range(done.qsize()))]
        yield [(pending[run], run.result) for run in futures if not _was_skipped(run)]
        for future in futures:  # Only now are they safe from an interrupt.
            point = pending.pop(future)
            if _was_skipped(future):
                start(point, None)

    def arrivals() -> Iterator[list[Run]]:
        for point in points:
            start(point, adopt(point))
            if not done.empty():  # An executor may be slow to take its work.
                yield from collect()
        while pending:
            yield from collect()

    try:
        yield arrivals()
    finally:
        try:
            if pending:
                jobs.withdraw(list(pending))
        finally:  # Even after a second Ctrl-C.
            for future, point in pending.items():
                if not future.cancelled():
                    abandon(point, future)
