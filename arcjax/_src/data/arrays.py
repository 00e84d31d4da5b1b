"""NumPy arrays of a dtype that JAX takes."""

import datetime
import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

# The types by which Python, pandas and NumPy mark a missing entry. Pandas is no dependency.
_ABSENT = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_WIDEST = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}


def as_array(name: str, value: Any) -> np.ndarray:
    """In the machine's byte order, which is the only one that JAX reads."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"`{name}` is ragged; give its rows one length, or make each row an array."
        ) from None
    except TypeError:  # as from a list of quantities with units
        raise not_numbers(name, value) from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_numeric(array: Any) -> bool:
    return array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, np.inexact)


def not_numbers(name: str, value: Any) -> TypeError:
    return TypeError(f"`{name}` holds {value!r:.60}; pass numbers or arrays of numbers.")


def at_most_double(array: Any) -> Any:
    widest = _WIDEST.get(array.dtype.kind, array.dtype)
    return array.astype(widest) if array.dtype.itemsize > widest.itemsize else array


def is_absent(entry: Any) -> bool:
    return type(entry).__name__ in _ABSENT or (isinstance(entry, float) and math.isnan(entry))


def from_objects(array: np.ndarray) -> np.ndarray:
    """An array of Python numbers or of dates, in NumPy's own type. Any other stays as it is."""
    if array.dtype.kind != "O":
        return array
    kinds = {type(entry) for entry in array.flat if not is_absent(entry)}
    if all(issubclass(kind, numbers.Integral) for kind in kinds) and kinds:
        dtype, blank = np.longdouble, np.nan  # which keeps all 64 bits, on most machines
    elif all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        real = not any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        dtype, blank = float if real else complex, np.nan
    elif kinds == {datetime.date}:
        dtype, blank = "datetime64[D]", None
    else:
        return array
    entries = [blank if is_absent(entry) else entry for entry in array.flat]
    return np.array(entries, dtype).reshape(array.shape)
