"""A costly function: called once a point, never traced, and perhaps by many workers."""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Float, Inexact

from .._inputs.containers import as_numbers
from .._inputs.precision import default_float
from .._runtime.errors import warn
from .._runtime.tracing import traced
from . import plain
from .fingerprint import fingerprint, own_changes
from .identity import identify
from .store import Point, Store, Values
from .workers import Run, blame_executor, is_executors_fault, side_by_side

NEVER_TRACED = (
    "A black box cannot be used inside jit, grad or vmap. Make a series of it outside, "
    "with jc.approximate, and use that."
)

# Results that are not finite. None stands for a math error.
_Failed = dict[Point, np.ndarray | None]


def _is_single() -> bool:
    return default_float() == np.float32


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

    # An executor's threads deliver abandoned runs through `_receive`. So `_known`,
    # `_unsaved` and `_running` may change at any time, and loops take copies of them.

    def __init__(
        self, f: Callable[..., Any], store: Store | None, executor: Executor | None
    ) -> None:
        self._f, self._store, self._executor = f, store, executor
        # `_has_single` says that some value was computed with JAX's float64 off.
        values, self._has_single = store.open() if store else ({}, False)
        self._known: Values = {}
        self._shape: tuple[int, ...] | None = None  # That of all the known values.
        self._learn(values)
        self._unsaved: Values = {}  # Known, but the file could not be written.
        self._running: dict[Point, Future] = {}  # Too late to cancel, after a failure.
        self._may_change_itself = store is not None  # Only a file compares f.
        self._check_precision()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older release's pickle lacks some attributes, so start from a new box."""
        self.__init__(state["_f"], None, None)
        vars(self).update(state | {"_known": {}})
        self._learn(state["_known"])

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """f. It stands for the black box in a fingerprint, without the values known."""
        return self._f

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
        advance: Callable[[int], Any] = lambda _: None,
        *,
        finite: bool = False,
        lenient: bool = False,
    ) -> Inexact[np.ndarray, "*out p"]:
        """f at the points. `advance` hears of each.

        If they must be `finite`, stop at the first value that is not. If `lenient`,
        f's math errors are NaN.
        """
        self._check_precision()
        if self._store:
            self._store.is_interrupted = False
        self._keep({}, _is_single())  # Try again any write that failed.
        xs, ys = ((z.astype(float) + 0.0).tolist() for z in (x, y))  # No -0.0.
        points: list[Point] = list(zip(xs, ys, strict=True))
        wanted = self._unknown(list(dict.fromkeys(points)))
        advance(len(points) - len(wanted))
        failed = self._run(wanted, advance, finite, lenient) if wanted else {}
        shape = self._shape
        # A failed run may have given one NaN for all its outputs.
        fits = lambda value: shape in (None, np.shape(value))
        failed = {p: value if fits(value) else None for p, value in failed.items()}
        results = [failed.get(point, self._known.get(point)) for point in points]
        return plain.stacked_with_gaps(results, shape or ())

    def _check_precision(self) -> None:
        if self._has_single and not _is_single():
            if fingerprint(self._f).may_use_jax:
                warn(
                    f"{self} has values that were computed before jax_enable_x64 was "
                    "set. If f uses JAX, they have only float32's seven digits. For "
                    "new values make a new black box, with another path as cache.",
                    UserWarning,
                )
            self._has_single = False  # It is said once.

    def _learn(self, stored: Values) -> None:
        """Take in values from the file. An older release may have stored a faulty run,
        so those that lack the commonest shape are left out, to be run again."""
        if self._shape is None and stored:
            shapes = collections.Counter(value.shape for value in stored.values())
            self._shape = shapes.most_common(1)[0][0]
        self._known |= {p: v for p, v in stored.items() if v.shape == self._shape}

    def _unknown(self, points: list[Point]) -> list[Point]:
        """Those with no value, here or in the file, which other processes add to."""
        missing = [point for point in points if point not in self._known]
        if self._store and missing:
            self._learn(self._store.read(missing))
        return [point for point in missing if point not in self._known]

    def _run(
        self,
        points: list[Point],
        advance: Callable[[int], Any],
        finite: bool,
        lenient: bool,
    ) -> _Failed:
        """Call f at the points. Keep its finite values, and return the others."""
        failed: _Failed = {}
        single = _is_single()
        with self._watching_f(), self._runs(points, single) as runs:
            try:
                for finished in runs:
                    failed |= self._receive(finished, lenient, single)
                    advance(len(finished))
                    if finite and failed:
                        raise plain.not_finite(*next(iter(failed.items())))
            except BaseException as error:
                if self._store and isinstance(error, KeyboardInterrupt):
                    self._store.is_interrupted = True
                if self._executor and is_executors_fault(error):
                    left = [
                        p for p in points if p not in self._known and p not in failed
                    ]
                    blame_executor(error, left)
                raise
        return failed

    def _watching_f(self) -> contextlib.AbstractContextManager[None]:
        """Note what f changes in itself. That ends once runs have changed nothing."""

        def stop() -> None:
            self._may_change_itself = False

        watches = self._may_change_itself
        return own_changes(self._f, stop) if watches else contextlib.nullcontext()

    def _runs(
        self, points: list[Point], single: bool
    ) -> contextlib.AbstractContextManager[Iterator[list[Run]]]:
        """A context that gives lists of the runs that are ready to be received."""
        if self._executor is None:
            return contextlib.nullcontext(self._in_turn(points))
        abandon = functools.partial(self._abandon, single=single)
        return side_by_side(self._f, self._executor, points, self._adopt, abandon)

    def _in_turn(self, points: list[Point]) -> Iterator[list[Run]]:
        for point in points:
            call = functools.partial(self._f, *point)
            known = functools.partial(self._known.get, point)
            yield [(point, call if self._unknown([point]) else known)]

    def _abandon(self, point: Point, future: Future, single: bool) -> None:
        """Keep the value of a run that nobody waits for, when it comes."""

        def finish(future: Future) -> None:
            # If it has failed, it is tried again when it is needed.
            with contextlib.suppress(Exception):
                if future.exception() is None and point not in self._known:
                    self._receive([(point, future.result)], False, single)
            self._running.pop(point, None)

        self._running[point] = future
        future.add_done_callback(finish)

    def _adopt(self, point: Point) -> Future | None:
        """The abandoned run of that point, if there is one."""
        future = self._running.pop(point, None)
        if future is None and point in self._known:  # It has finished just now.
            (future := Future()).set_result(self._known[point])
        return future

    def _receive(self, runs: list[Run], lenient: bool, single: bool) -> _Failed:
        """Keep the finite values, and return the others. An error loses no value."""
        good: Values = {}
        failed: _Failed = {}
        errors: list[Exception] = []
        for point, result in runs:
            try:
                value = _as_value(result())
            except Exception as error:
                if lenient and isinstance(error, plain.MATH_ERRORS):
                    failed[point] = None
                    continue
                if not (self._executor and is_executors_fault(error)):
                    error.add_note(f"The black box failed at (x, y) = {point}.")
                errors.append(error)
                continue
            if not np.isfinite(value).all():
                failed[point] = value
            elif self._shape not in (None, value.shape):
                errors.append(self._reject(point, value, good))
            elif point not in self._known:
                good[point] = self._known[point] = value
                self._shape = value.shape
        self._keep(good, single)
        if errors:
            raise errors[0]
        return failed

    def _reject(self, point: Point, value: np.ndarray, fresh: Values) -> ValueError:
        """The error for a value of another shape than the known ones, which have the
        `fresh` ones among them. If only one is known, either may be the faulty one."""
        first, shape = next(iter(self._known.copy())), self._shape
        outcome = "That value was not kept"
        if len(self._known) == 1:
            outcome = "Neither value was kept"
            self._shape = None
            for values in self._known, self._unsaved, fresh:
                values.pop(first, None)
            if self._store:
                self._store.delete(first)
        return ValueError(
            f"f gave a result of shape {value.shape} at (x, y) = {point}, but one of "
            f"shape {shape} at {first}. {outcome}. f must return the same shape at "
            "every point, and if it has changed, it needs another path as cache."
        )

    def _keep(self, values: Values, single: bool) -> None:
        """Write new values to the file, with any that an earlier write missed."""
        self._has_single |= single and bool(values)
        if self._store and (values or self._unsaved):
            self._unsaved.update(values)
            self._store.write(due := self._unsaved.copy(), single)
            for point in due:
                self._unsaved.pop(point, None)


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
            later runs and other processes. It is made if it does not exist. There is
            a warning unless f, and all that it refers to, is as when it wrote them.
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
    store = None if cache is None else Store(cache, identify(f), fingerprint(f))
    return BlackBox(f, store, executor)
