"""Read what `np.asarray` would drop from a container: masks, dates and units.

Containers are known by their attributes, so that pandas, xarray, astropy and pint are
never imported.
"""

import datetime
import numbers
from typing import Any

import jax
import numpy as np

from .._runtime.errors import warn

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def unwrap(data: Any, name: str) -> np.ndarray:
    """Host data as a numeric array, which is a masked one if any entry is masked."""
    units: set[str] = set()
    array = _read(data, name, units)
    if len(units) > 1:
        raise ValueError(
            f"{name} mixes the units {sorted(units)}, and a series has none. Convert "
            "all to one unit, and pass the plain numbers."
        )
    if units:
        warn(
            f"The unit of {name}, {units.pop()}, is dropped, as a series has none. "
            "Convert to one fixed unit in every call, and pass the plain numbers.",
            UserWarning,
        )
    return array


def as_numbers(data: Any, name: str) -> np.ndarray:
    """Host data as a numeric NumPy array. Masked and missing entries become NaN."""
    return fill_masked(unwrap(data, name), np.nan)


def fill_masked(array: np.ndarray, value: float) -> np.ndarray:
    """A plain array, with `value` in the masked entries."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    return np.where(array.mask, value, array.data)


def _read(data: Any, name: str, units: set[str]) -> np.ndarray:
    """`unwrap`, adding every unit that it meets to `units`."""
    if isinstance(data, list | tuple) and not all(map(_is_plain, {*map(type, data)})):
        parts = [_read(item, name, units) for item in data]
        masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        return np.ma.stack(parts) if masked else np.array(parts)
    if isinstance(data, list) and data and isinstance(data[0], jax.Array):
        # NumPy converts JAX arrays far more quickly one by one than as a list.
        data = list(map(np.asarray, data))
    return _read_container(data, name, units)


def _read_container(data: Any, name: str, units: set[str]) -> np.ndarray:
    """`_read` for one container. They can nest: an xarray may hold pint's data."""
    if hasattr(type(data), "dims") and hasattr(type(data), "data"):  # xarray
        data = data.data
    if unit := _unit(data):
        units.add(unit)
    if hasattr(type(data), "magnitude"):  # pint
        data = data.magnitude
    if hasattr(type(data), "unmasked"):  # astropy
        data = np.ma.masked_array(np.asarray(data.unmasked), data.mask)
    array = _numeric(data, name)
    hidden = isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data)
    return np.ma.masked_array(array, np.ma.getmaskarray(data)) if hidden else array


def _is_plain(kind: type) -> bool:
    """Whether `np.asarray` loses nothing of a list's items of this type."""
    return issubclass(kind, numbers.Number | jax.Array) and kind is not np.timedelta64


def _unit(data: Any) -> str:
    """The physical unit, or "" if there is none.

    A `unit` that is a string is ignored: in pandas it is the resolution of a time.
    """
    for attribute in "unit", "units":
        if hasattr(type(data), attribute) or isinstance(data, np.ndarray):
            unit = getattr(data, attribute, None)
            if unit is not None and not isinstance(unit, str):
                return "" if str(unit) == "dimensionless" else str(unit)
    return ""


def _numeric(data: Any, name: str) -> np.ndarray:
    """A plain array of numbers, with dates and durations in seconds."""
    # With its base type, a pandas column in a time zone is converted to UTC.
    zoned = getattr(getattr(data, "dtype", None), "tz", None) is not None
    array: Any = np.asarray(data, data.dtype.base if zoned else None)
    if array.dtype.kind in "Mm":
        return _seconds(array)
    if array.dtype == object:
        array = _from_objects(array, data)
    if array.dtype.kind in "OSU":
        found = type(array.flat[0]).__name__ if array.size else array.dtype
        raise TypeError(f"{name} must be numeric, not {found}. Convert it to floats.")
    return array


def _from_objects(array: Any, source: Any) -> np.ndarray:
    """An array of Python objects as numbers, or unchanged if they are not numbers."""
    if any(isinstance(item, _TIMES) for item in array.flat):
        return np.vectorize(_seconds_of_object, [float])(array)
    if hasattr(source, "to_numpy"):
        return source.to_numpy(dtype=float, na_value=np.nan)
    if not all(isinstance(item, numbers.Number) for item in array.flat):
        return array
    array = array.astype(complex)
    return array if array.imag.any() else array.real


def _seconds(times: np.ndarray) -> np.ndarray:
    """NumPy's dates as seconds since 1970, and its durations as seconds."""
    whole = times.astype(f"{times.dtype.kind}8[s]")
    # The fraction is NaN for NaT, which marks a missing time.
    fraction = (times - whole) / np.timedelta64(1, "s")
    return np.asarray(whole.astype(np.int64) + fraction)


def _seconds_of_object(time: Any) -> float:
    """`_seconds` for one object of any library. A date with no time zone is in UTC."""
    if isinstance(time, np.datetime64 | np.timedelta64):
        return float(_seconds(np.asarray(time)))
    if isinstance(time, datetime.timedelta):
        return time.total_seconds()
    # pandas's NaT is a date, but like NaN it is not equal to itself.
    if not isinstance(time, datetime.date) or time != time:
        return float(time) if isinstance(time, numbers.Real) else np.nan
    if not isinstance(time, datetime.datetime):
        time = datetime.datetime.combine(time, datetime.time())
    if time.tzinfo is None:
        time = time.replace(tzinfo=datetime.UTC)
    return (time - _EPOCH).total_seconds()
