"""The units of Astropy, Pint and their like, and those of NumPy's dates. None is a dependency."""

from typing import Any

import numpy as np

# Someone chose one of these. A finer one is only the resolution at which times are stored, and so
# are seconds in a library such as pandas, which infers it.
_CALENDAR_UNITS, _SECONDS = ("Y", "M", "W", "D", "h", "m"), ("s", "ms")


def unit_of(value: Any) -> Any:
    """A library's unit, the text that xarray holds as one, or `None`."""
    for name in ("unit", "units"):
        if hasattr(type(value), name) or name in getattr(value, "__dict__", ()):
            unit = getattr(value, name)
            return None if isinstance(unit, str) else unit
    text = getattr(value, "attrs", None)
    return str(text["units"]) if isinstance(text, dict) and "units" in text else None


def of_times(container: Any, dtype: np.dtype) -> np.dtype | None:
    """The dtype, if counting in it is plainly what was meant."""
    plain = _CALENDAR_UNITS if hasattr(container, "to_numpy") else _CALENDAR_UNITS + _SECONDS
    return dtype if np.datetime_data(dtype)[0] in plain else None


def _converted(values: Any, unit: Any, target: Any) -> np.ndarray:
    if isinstance(unit, str):
        raise TypeError("A unit that is only text cannot be converted.")
    quantity = type(1 * unit)(values, unit)
    try:
        quantity = quantity.to(target)
    except Exception:  # The target may be another library's.
        quantity = quantity.to(str(target))
    return np.asarray(getattr(quantity, "magnitude", quantity))


def differ(unit: Any, other: Any) -> bool:
    return unit is not None and other is not None and str(unit) != str(other)


def converted(name: str, values: Any, unit: Any, target: Any) -> np.ndarray:
    try:
        return _converted(np.asarray(values, np.result_type(values, np.float64)), unit, target)
    except Exception as error:  # Each library has its own class.
        raise ValueError(
            f"`{name}` is in {str(unit)!r}, which does not convert to {str(target)!r}; pass it in "
            "that unit."
        ) from error


def other_scale(unit: Any, other: Any) -> bool:
    """Whether they measure one kind of thing, by different numbers."""
    try:
        return differ(unit, other) and not np.isclose(_converted(1.0, unit, other), 1)
    except Exception:
        return False


def of_differences(unit: Any, power: int = 1) -> Any:
    """That of an error, or of its power. For °C and for magnitudes it is not the values' own."""
    if isinstance(unit, np.dtype):
        return np.dtype(unit.str.replace("M8", "m8")) if power == 1 else None
    if unit is None or isinstance(unit, str):
        return unit if power == 1 else None
    return unit_of(1 * unit - 1 * unit) ** power


def counts(name: str, times: np.ndarray, unit: np.dtype) -> np.ndarray:
    """Durations in this unit, or dates as their distance from 1970, as NumPy counts them."""
    code, multiple = np.datetime_data(unit)
    if times.dtype == unit:
        return np.where(np.isnat(times), np.nan, times.astype(np.int64))
    try:
        return (times - np.zeros((), unit)) / np.timedelta64(multiple, code)  # pyright: ignore
    except TypeError:
        raise TypeError(
            f"`{name}` has the dtype {times.dtype}, which does not convert to {unit}; pass that."
        ) from None
