"""A costly function: called once a point, never traced, and perhaps by many workers."""

import contextlib
import functools
import operator
import os
import queue
import types
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Float, Inexact

from .._checks import traced
from .._containers import as_numbers
from . import plain
from .identity import identify
from .store import Point, Store, Values

NEVER_TRACED = (
    "A black box cannot be used inside jit, grad or vmap. Make a series of it outside, "
    "with jc.approximate, and use that."
)

# A point, and a function that returns f's result there, or raises its exception.
_Run = tuple[Point, Callable[[], Any]]


def _as_value(result: Any) -> Inexact[np.ndarray, "*out"]:
    """A copy, since a simulator may fill the same array at every call."""
    value = np.array(as_numbers(result, "The result of f"))
    return value if value.dtype.kind in "fc" else value.astype(float)


def _coordinates(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    if traced(x, y):
        raise TypeError(NEVER_TRACED)
    x, y = np.broadcast_arrays(as_numbers(x, "x"), as_numbers(y, "y"))
    if not all(np.isrealobj(z) and np.isfinite(z).all() for z in (x, y)):
        raise ValueError("A black box takes only finite, real x and y. Mend them.")
    return x, y


class BlackBox:
    """What [`blackbox`][jaxcheb2.blackbox] returns."""

    def __init__(
        self, f: Callable[..., Any], store: Store | None, executor: Executor | None
    ) -> None:
        self._f, self._store, self._executor = f, store, executor
        self._known: Values = store.open() if store else {}
        self._running: dict[Point, Future] = {}  # Too late to cancel, after a failure.

    def __repr__(self) -> str:
        return f"blackbox({identify(self._f)[0]}, {len(self._known):,} values known)"

    def __call__(self, x: Any, y: Any) -> Any:
        """f at a point, or at the points of two arrays that broadcast."""
        x, y = _coordinates(x, y)
        values = self.at(x.ravel(), y.ravel())
        return values.reshape((*values.shape[:-1], *x.shape))[()]

    def at(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        advance: Callable[[int], Any] = int,
        *,
        finite: bool = False,
        lenient: bool = False,
    ) -> Inexact[np.ndarray, "*out p"]:
        """f at the points. `advance` hears of each.

        If they must be `finite`, stop at the first value that is not. If `lenient`,
        f's math errors are NaN.
        """
        xs, ys = ((z.astype(float) + 0.0).tolist() for z in (x, y))  # No -0.0.
        points: list[Point] = list(zip(xs, ys, strict=True))
        wanted = self._unknown(list(dict.fromkeys(points)))
        advance(len(points) - len(wanted))
        runs = self._in_turn if self._executor is None else self._side_by_side
        failed: dict[Point, np.ndarray | None] = {}
        with contextlib.closing(runs(wanted)) as arrivals:
            for finished in arrivals:
                failed |= self._receive(finished, lenient)
                advance(len(finished))
                if finite and failed:
                    raise plain.not_finite(*next(iter(failed.items())))
        results = [failed.get(point, self._known.get(point)) for point in points]
        like = next(iter(self._known.values()), 0)
        return plain.stacked_with_gaps(results, np.shape(like))

    def _unknown(self, points: list[Point]) -> list[Point]:
        """Those with no value, here or in the file, which other processes add to."""
        missing = [point for point in points if point not in self._known]
        if self._store and missing:
            self._known |= self._store.read(missing)
        return [point for point in missing if point not in self._known]

    def _in_turn(self, points: list[Point]) -> Any:
        for point in points:
            call = functools.partial(self._f, *point)
            known = functools.partial(self._known.get, point)
            yield [(point, call if self._unknown([point]) else known)]

    def _side_by_side(self, points: list[Point]) -> Any:
        """Lists of the runs that have finished. Closing it gives up the rest."""
        done, pending = queue.SimpleQueue(), {}
        try:
            for point in points:
                future = self._start(point)
                pending[future] = point
                future.add_done_callback(done.put)
                if not done.empty():  # An executor may be slow to take its work.
                    yield from self._collect(done, pending)
            while pending:
                yield from self._collect(done, pending)
        finally:
            started = [future for future in pending if not future.cancel()]
            for future in started:
                self._running[pending[future]] = future
                future.add_done_callback(functools.partial(self._late, pending[future]))

    def _start(self, point: Point) -> Future:
        if running := self._running.pop(point, None):
            return running
        if point in self._known:  # It came in late, just now.
            (future := Future()).set_result(self._known[point])
            return future
        assert self._executor is not None
        # Workers need only f. Dask would answer a call that it has seen with the old
        # result, even a failure, so no two calls look alike.
        job = types.SimpleNamespace(f=self._f, ticket=uuid.uuid4().hex)
        return self._executor.submit(operator.methodcaller("f", *point), job)

    @staticmethod
    def _collect(done: Any, pending: dict[Future, Point]) -> Iterator[list[_Run]]:
        futures = [done.get(), *(done.get() for _ in range(done.qsize()))]
        yield [(pending[future], future.result) for future in futures]
        for future in futures:  # Only now are they safe from an interrupt.
            del pending[future]

    def _late(self, point: Point, future: Future) -> None:
        """Keep the value of a run that nobody waits for."""
        with contextlib.suppress(Exception):  # It is tried again when it is needed.
            if future.exception() is None:
                self._receive([(point, future.result)], lenient=False)
        self._running.pop(point, None)

    def _receive(
        self, runs: list[_Run], lenient: bool
    ) -> dict[Point, np.ndarray | None]:
        """Keep the finite values, and return the others."""
        good, failed = {}, {}
        try:
            for point, result in runs:
                try:
                    value = _as_value(result())
                except Exception as error:
                    if not (lenient and isinstance(error, plain.MATH_ERRORS)):
                        error.add_note(f"The black box failed at (x, y) = {point}.")
                        raise
                    value = None
                is_good = value is not None and np.isfinite(value).all()
                (good if is_good else failed)[point] = value
        finally:
            self._known |= good
            if self._store and good:
                self._store.write(good)
        return failed


class Composed:
    """A black box, at the points to which `inner` takes (x, y). It is as costly."""

    def __init__(self, outer: BlackBox, inner: Callable[..., Any]) -> None:
        self._outer, self._inner = outer, inner

    def __call__(self, x: Any, y: Any) -> Any:
        return self._outer(*self._inner(x, y))

    def at(self, x: np.ndarray, y: np.ndarray, *args: Any, **rules: Any) -> np.ndarray:
        """As for a black box."""
        return self._outer.at(*_coordinates(*self._inner(x, y)), *args, **rules)


def is_costly(f: Any) -> TypeGuard[BlackBox | Composed]:
    """Whether f must be sampled by its `at`, and sparingly."""
    return isinstance(f, BlackBox | Composed)


def blackbox(
    f: Callable[[float, float], Any],
    *,
    cache: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> BlackBox:
    """Mark f as costly. The result goes wherever a function does, outside a trace.

    f is never traced. It is called with two Python floats, once a point, and each
    finite value is remembered. [`approximate`][jaxcheb2.approximate] then starts from
    a small grid, and spends few samples on checks.

    Args:
        f: A function of two floats that returns a number or an array.
        cache: The path of an SQLite file that keeps each value as it arrives, for
            later runs and other processes. It is made if it does not exist.
        executor: Any `concurrent.futures` executor, to run many calls at once. When
            one fails, those that have not started are cancelled.

    Raises:
        ValueError: If `cache` is some other file, or is damaged. It is left alone.

    Examples:
        >>> g = jc.blackbox(lambda x, y: 2 ** (x * y))
        >>> p, report = jc.approximate(g, rtol=1e-4, full_output=True)
        >>> print(report.samples, f"{p(1, 1):.3f}")
        65 2.000
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, y), not {type(f).__name__}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, not "
            f"{type(executor).__name__}. For dask, pass client.get_executor()."
        )
    return BlackBox(f, None if cache is None else Store(cache, identify(f)), executor)
