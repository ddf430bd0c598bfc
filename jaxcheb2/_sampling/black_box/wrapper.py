"""A memoising wrapper for a costly function.

A request for values is answered from memory, then from the cache file, and only then by
calls of f. Three rules decide what is kept.

- A finite value is kept as soon as it arrives, whatever happens to the other calls.
- An exception, NaN or infinity is never kept, since its cause may pass, as when a
  licence server is down. That point is tried again when it is next needed.
- All the values kept have one shape. A result of another shape is an error.
"""

import collections
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Float, Inexact

from ..._inputs.containers import as_numbers
from ..._inputs.precision import default_float
from ..._runtime.errors import warn
from ..._runtime.tracing import traced
from ..plain_calls import (
    MATH_ERRORS,
    OnCount,
    ignore_count,
    not_finite_error,
    stack_with_gaps,
)
from .cache_file import CacheFile, SamplePoint, SampleTable
from .executors import (
    PointResult,
    is_executor_failure,
    note_unfinished_points,
    run_in_parallel,
)
from .fingerprint import fingerprint, ignoring_self_modification
from .source_hash import name_and_source_hash

NEVER_TRACED = (
    "A black box cannot be used inside jit, grad or vmap. Make a series of it outside, "
    "with jc.approximate, and use that."
)

# Results that are not finite, by point. None means that f raised one of MATH_ERRORS.
_NonFiniteResults = dict[SamplePoint, np.ndarray | None]


def _jax_is_in_float32() -> bool:
    return default_float() == np.float32


def _copy_as_inexact(result: Any) -> Inexact[np.ndarray, "*out"]:
    """A result of f as a new array, since f may fill the same one at every call."""
    value = np.array(as_numbers(result, "The result of f"))
    return value if value.dtype.kind in "fc" else value.astype(float)


def _as_coordinates(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """x and y broadcast to one shape. They must be concrete, real and finite."""
    if traced(x, y):
        raise TypeError(NEVER_TRACED)
    x, y = np.broadcast_arrays(as_numbers(x, "x"), as_numbers(y, "y"))
    if not all(np.isrealobj(z) and np.isfinite(z).all() for z in (x, y)):
        raise ValueError("A black box takes only finite, real x and y. Mend them.")
    return x, y


def _as_points(
    x: Float[np.ndarray, " p"], y: Float[np.ndarray, " p"]
) -> list[SamplePoint]:
    """Pairs of Python floats. Adding 0.0 turns -0.0 into 0.0, to give one key."""
    xs, ys = ((z.astype(float) + 0.0).tolist() for z in (x, y))
    return list(zip(xs, ys, strict=True))


class BlackBox:
    """What [`blackbox`][jaxcheb2.blackbox] returns."""

    # Users pickle black boxes, so the attributes must keep their names.
    #
    # Calls that outlive their batch are received on the executor's threads. So
    # `_known`, `_unsaved` and `_running` may change at any time, and a loop over one of
    # them must take a copy.

    def __init__(
        self,
        f: Callable[..., Any],
        cache: CacheFile | None,
        executor: Executor | None,
    ) -> None:
        self._f = f
        # The `CacheFile`, or None. Pickles fix the names of these attributes.
        self._store = cache
        self._executor = executor
        stored, stored_in_float32 = cache.open() if cache else ({}, False)
        # Whether some value was computed while JAX was in single precision.
        self._has_single = stored_in_float32
        # The finite values so far, and the shape that they all have.
        self._known: SampleTable = {}
        self._shape: tuple[int, ...] | None = None
        self._add_stored_values(stored)
        # The known values that have not been written to the cache yet.
        self._unsaved: SampleTable = {}
        # The calls that were too far on to cancel when their batch ended early.
        self._running: dict[SamplePoint, Future] = {}
        # Whether to watch for changes that f makes to its own state. They matter only
        # to a cache, which compares fingerprints.
        self._may_change_itself = cache is not None
        self._warn_of_float32_values()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Start from a new black box, as an older release pickled fewer attributes."""
        self.__init__(state["_f"], cache=None, executor=None)
        vars(self).update(state | {"_known": {}})
        self._add_stored_values(state["_known"])

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """f. A fingerprint of the black box is taken of this, not of its values."""
        return self._f

    def __repr__(self) -> str:
        name, _ = name_and_source_hash(self._f)
        return f"blackbox({name}, {len(self._known):,} values known)"

    def __call__(self, x: Any, y: Any) -> Any:
        """f at a point, or at the points of two arrays that broadcast."""
        x, y = _as_coordinates(x, y)
        values = self.at(x.ravel(), y.ravel())
        return values.reshape((*values.shape[:-1], *x.shape))[()]

    def at(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        on_progress: OnCount = ignore_count,
        *,
        must_be_finite: bool = False,
        math_errors_as_nan: bool = False,
    ) -> Inexact[np.ndarray, "*out p"]:
        """f at the points (x[i], y[i]). It is called only where no value is known.

        Args:
            x: The first coordinates.
            y: The second coordinates.
            on_progress: Called with the number of points that have just been done.
            must_be_finite: Raise at the first value that is not finite, so that no
                more calls are spent on a construction that must fail.
            math_errors_as_nan: Return NaN where f raises one of `MATH_ERRORS`.
        """
        self._warn_of_float32_values()
        if self._store:
            self._store.is_interrupted = False
        # There is nothing new to save, but this retries any write that has failed.
        self._save({}, in_float32=_jax_is_in_float32())

        points = _as_points(x, y)
        new_points = self._unknown_among(list(dict.fromkeys(points)))
        on_progress(len(points) - len(new_points))
        non_finite: _NonFiniteResults = {}
        if new_points:
            non_finite = self._evaluate(
                new_points,
                on_progress,
                must_be_finite=must_be_finite,
                math_errors_as_nan=math_errors_as_nan,
            )

        # A failed call may have returned one NaN in place of all its outputs. It then
        # becomes a gap, which is filled with NaN of the right shape.
        shape = self._shape
        non_finite = {
            point: value if value is None or shape in (None, value.shape) else None
            for point, value in non_finite.items()
        }
        results = [non_finite.get(point, self._known.get(point)) for point in points]
        return stack_with_gaps(results, shape or ())

    # Looking values up.

    def _unknown_among(self, points: list[SamplePoint]) -> list[SamplePoint]:
        """The points with no value, in memory or in the cache.

        The cache is read again each time, since other processes may be adding to it.
        """
        missing = [point for point in points if point not in self._known]
        if self._store and missing:
            self._add_stored_values(self._store.read(missing))
        return [point for point in missing if point not in self._known]

    def _add_stored_values(self, stored: SampleTable) -> None:
        """Add values from a cache or a pickle to the known ones.

        An older release may have stored a faulty result. So values that lack the
        commonest shape are left out, and will be computed again.
        """
        if self._shape is None and stored:
            shapes = collections.Counter(value.shape for value in stored.values())
            self._shape = shapes.most_common(1)[0][0]
        self._known |= {
            point: value
            for point, value in stored.items()
            if value.shape == self._shape
        }

    def _warn_of_float32_values(self) -> None:
        """Warn, once, if values that JAX computed in float32 are used in float64."""
        if self._has_single and not _jax_is_in_float32():
            if fingerprint(self._f).may_use_jax:
                warn(
                    f"{self} has values that were computed before jax_enable_x64 was "
                    "set. If f uses JAX, they have only float32's seven digits. For "
                    "new values make a new black box, with another path as cache.",
                    UserWarning,
                )
            self._has_single = False

    # Calling f.

    def _evaluate(
        self,
        points: list[SamplePoint],
        on_progress: OnCount,
        *,
        must_be_finite: bool,
        math_errors_as_nan: bool,
    ) -> _NonFiniteResults:
        """Call f at the points. Keep its finite values, and return the others."""
        non_finite: _NonFiniteResults = {}
        in_float32 = _jax_is_in_float32()
        with (
            self._watching_for_self_modification(),
            self._calls_at(points, in_float32=in_float32) as groups,
        ):
            try:
                for results in groups:
                    non_finite |= self._receive(
                        results,
                        math_errors_as_nan=math_errors_as_nan,
                        in_float32=in_float32,
                    )
                    on_progress(len(results))
                    if must_be_finite and non_finite:
                        point, value = next(iter(non_finite.items()))
                        raise not_finite_error(point, value)
            except BaseException as error:
                # This comes before the `with` ends the batch, which may write values.
                if self._store and isinstance(error, KeyboardInterrupt):
                    self._store.is_interrupted = True
                if self._executor and is_executor_failure(error):
                    unfinished = [
                        point
                        for point in points
                        if point not in self._known and point not in non_finite
                    ]
                    note_unfinished_points(error, unfinished)
                raise
        return non_finite

    def _watching_for_self_modification(
        self,
    ) -> contextlib.AbstractContextManager[None]:
        """A context in which the changes that f makes to itself are recorded.

        That costs two fingerprints a batch, so it ends after a batch with no change.
        """
        if not self._may_change_itself:
            return contextlib.nullcontext()

        def stop_watching() -> None:
            self._may_change_itself = False

        return ignoring_self_modification(self._f, if_unchanged=stop_watching)

    def _calls_at(
        self, points: list[SamplePoint], *, in_float32: bool
    ) -> contextlib.AbstractContextManager[Iterator[list[PointResult]]]:
        """A context that yields the results at the points, in groups as they arrive."""
        if self._executor is None:
            return contextlib.nullcontext(self._sequential_calls(points))
        return run_in_parallel(
            self._f,
            self._executor,
            points,
            earlier_call=self._take_earlier_call,
            on_unfinished=functools.partial(
                self._receive_when_done, in_float32=in_float32
            ),
        )

    def _sequential_calls(
        self, points: list[SamplePoint]
    ) -> Iterator[list[PointResult]]:
        for point in points:
            # Another process may have stored this value during the previous call.
            if self._unknown_among([point]):
                yield [(point, functools.partial(self._f, *point))]
            else:
                yield [(point, functools.partial(self._known.get, point))]

    def _receive_when_done(
        self, point: SamplePoint, future: Future, *, in_float32: bool
    ) -> None:
        """Arrange to keep the value of a call whose batch has ended without it."""

        def on_done(future: Future) -> None:
            # No caller is left to take an error. The point is tried again when needed.
            with contextlib.suppress(Exception):
                if future.exception() is None and point not in self._known:
                    self._receive(
                        [(point, future.result)],
                        math_errors_as_nan=False,
                        in_float32=in_float32,
                    )
            self._running.pop(point, None)

        self._running[point] = future
        future.add_done_callback(on_done)

    def _take_earlier_call(self, point: SamplePoint) -> Future | None:
        """The call at that point which an earlier batch left running, if any."""
        future = self._running.pop(point, None)
        if future is None and point in self._known:
            # It has finished since the point was found to be unknown.
            future = Future()
            future.set_result(self._known[point])
        return future

    # Keeping the results.

    def _receive(
        self, results: list[PointResult], *, math_errors_as_nan: bool, in_float32: bool
    ) -> _NonFiniteResults:
        """Keep the finite values, and return the others.

        The first error is raised only after all the good values have been saved.
        """
        new_values: SampleTable = {}
        non_finite: _NonFiniteResults = {}
        errors: list[Exception] = []
        for point, get_result in results:
            try:
                value = _copy_as_inexact(get_result())
            except Exception as error:
                if math_errors_as_nan and isinstance(error, MATH_ERRORS):
                    non_finite[point] = None
                    continue
                if not (self._executor and is_executor_failure(error)):
                    error.add_note(f"The black box failed at (x, y) = {point}.")
                errors.append(error)
                continue
            if not np.isfinite(value).all():
                non_finite[point] = value
            elif self._shape not in (None, value.shape):
                errors.append(self._reject_other_shape(point, value, new_values))
            elif point not in self._known:
                new_values[point] = value
                self._known[point] = value
                self._shape = value.shape
        self._save(new_values, in_float32=in_float32)
        if errors:
            raise errors[0]
        return non_finite

    def _reject_other_shape(
        self, point: SamplePoint, value: np.ndarray, new_values: SampleTable
    ) -> ValueError:
        """The error for a value whose shape is not that of the known values.

        If just one value is known, either of the two may be the faulty one. So that one
        is dropped too: from memory, from the cache, and from the `new_values` that the
        caller is about to save.
        """
        known_point = next(iter(self._known.copy()))
        known_shape = self._shape
        consequence = "That value was not kept"
        if len(self._known) == 1:
            consequence = "Neither value was kept"
            self._shape = None
            for values in self._known, self._unsaved, new_values:
                values.pop(known_point, None)
            if self._store:
                self._store.delete(known_point)
        return ValueError(
            f"f gave a result of shape {value.shape} at (x, y) = {point}, but one of "
            f"shape {known_shape} at {known_point}. {consequence}. f must return the "
            "same shape at every point, and if it has changed, it needs another path "
            "as cache."
        )

    def _save(self, new_values: SampleTable, *, in_float32: bool) -> None:
        """Write new values to the cache, with any that an earlier write missed."""
        self._has_single |= in_float32 and bool(new_values)
        if self._store and (new_values or self._unsaved):
            self._unsaved.update(new_values)
            to_write = self._unsaved.copy()
            self._store.write(to_write, in_float32=in_float32)
            for point in to_write:
                self._unsaved.pop(point, None)


class Composed:
    """The function outer(*inner(x, y)) of a black box `outer`, for `compose`.

    A plain lambda would hide the black box, and be traced and sampled as if it were
    cheap. This class is recognised by `is_costly`.
    """

    def __init__(self, outer: BlackBox, inner: Callable[..., Any]) -> None:
        self._outer = outer
        self._inner = inner

    def __call__(self, x: Any, y: Any) -> Any:
        return self._outer(*self._inner(x, y))

    def at(
        self,
        x: Float[np.ndarray, " p"],
        y: Float[np.ndarray, " p"],
        on_progress: OnCount = ignore_count,
        *,
        must_be_finite: bool = False,
        math_errors_as_nan: bool = False,
    ) -> Inexact[np.ndarray, "*out p"]:
        """`BlackBox.at`, at the points to which `inner` takes x and y."""
        u, v = _as_coordinates(*self._inner(x, y))
        return self._outer.at(
            u,
            v,
            on_progress,
            must_be_finite=must_be_finite,
            math_errors_as_nan=math_errors_as_nan,
        )


def is_costly(f: Any) -> TypeGuard[BlackBox | Composed]:
    """Whether f must be sampled through its method `at`, and sparingly."""
    return isinstance(f, BlackBox | Composed)


def blackbox(
    f: Callable[[float, float], Any],
    *,
    cache: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
) -> BlackBox:
    """Mark f as costly, so that it is called as few times as possible.

    f is never traced. It is called with two Python floats, once at each point, and each
    finite value is remembered. [`approximate`][jaxcheb2.approximate] then starts from a
    small grid, and spends few samples on validation.

    Args:
        f: A function of two floats that returns a number or an array.
        cache: The path of an SQLite file that keeps each value as it arrives, for
            later runs and for other processes. The file is made if it does not exist.
            There is a warning unless f, and all that it refers to, is the same as when
            the stored values were written.
        executor: Any `concurrent.futures` executor, to run many calls at once. When
            one call fails, those that have not started are cancelled.

    Returns:
        A function of x and y, which can be used in place of f outside a trace.

    Raises:
        ValueError: If `cache` is some other file, or is damaged. The file is left as
            it is.

    Notes:
        - If another process has locked the cache, the black box waits for up to ten
          minutes and then raises `TimeoutError`. Ctrl-C ends the wait. Values that
          could not be written stay in memory, and are written at the next call.
        - If f may use JAX, there is a warning when values that were computed before
          `jax_enable_x64` was set are asked for after it.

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
    cache_file = None
    if cache is not None:
        cache_file = CacheFile(cache, name_and_source_hash(f), fingerprint(f))
    return BlackBox(f, cache_file, executor)
