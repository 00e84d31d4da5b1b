"""One array of data from any container, with the mask and the unit that it carried."""

import array
import collections
import dataclasses
import datetime
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from arcjax._src.backend import checks
from arcjax._src.data import arrays, units

_SEQUENCES = (list, range, array.array, collections.deque, memoryview)
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    values: Any  # numbers of their own width, or else text, dates or objects
    masked: Any = False  # or an array shaped as the values
    unit: Any = None

    @property
    def is_numeric(self) -> bool:
        return arrays.is_numeric(self.values)

    @property
    def blank(self) -> Any:
        """Which entries are NaN, or its like among dates and objects."""
        kind = self.values.dtype.kind
        if kind == "O":
            return np.vectorize(arrays.is_absent, [bool])(self.values)
        if kind in "biuSUT":
            return np.zeros(self.values.shape, bool)
        return checks.numpy_for(self.values).isnan(self.values)

    def spread_over(self, shape: tuple[int, ...]) -> "Column":
        """Without its own axes of length 1, and broadcast."""
        if self.values.shape == shape:
            return self
        shaped = lambda array: checks.numpy_for(array).broadcast_to(array.squeeze(), shape)
        values = self.values.squeeze()
        values = values if values.shape == shape else shaped(values)
        return Column(values, np.any(self.masked) and shaped(self.masked), self.unit)

    def in_unit(self, name: str, unit: Any) -> "Column":
        """Bare numbers are taken to be in that unit already."""
        if isinstance(unit, np.dtype) and self.values.dtype.kind in "mM":
            return Column(units.counts(name, self.values, unit), self.masked, unit)
        if units.differ(self.unit, unit) and self.is_numeric:
            return Column(units.converted(name, self.values, self.unit, unit), self.masked, unit)
        return self

    def counted(self, name: str) -> "Column":
        """With times as numbers, if their unit is plain."""
        return self.in_unit(name, self.unit) if self.values.dtype.kind in "mM" else self

    def numbers(self, name: str) -> "Column":
        """As `counted`, but what is no number is refused."""
        column = self.counted(name)
        if column.is_numeric:
            return column
        if any(isinstance(entry, _TIMES) for entry in self.values.flat):
            raise TypeError(
                f"`{name}` holds dates or durations, whose origin and unit are for you to choose; "
                'pass numbers, such as (dates - dates.min()) / np.timedelta64(1, "D").'
            )
        raise arrays.not_numbers(name, self.values)


def each_column(function: Callable[[Column], Any], tree: Any) -> Any:
    if not columns_in(tree):
        return tree
    return jax.tree.map(lambda leaf: function(leaf) if type(leaf) is Column else leaf, tree)


def columns_in(tree: Any) -> list[Column]:
    return [leaf for leaf in jax.tree.leaves(tree) if type(leaf) is Column]


def has_mask(value: Any) -> bool:
    """As NumPy's masked arrays and Astropy's containers have. In pandas, `mask` is a method."""
    return hasattr(type(value), "mask") and not callable(value.mask)


def is_column(value: Any) -> bool:
    return isinstance(value, _SEQUENCES) or hasattr(value, "__array__") or has_mask(value)


def stacked(name: str, parts: list[Column]) -> Column:
    values = [part.values for part in parts]
    if len({part.shape for part in values}) > 1:
        arrays.as_array(name, [np.empty(part.shape, bool) for part in values])  # It is ragged.
    masks = [np.broadcast_to(part.masked, part.values.shape) for part in parts]
    return Column(checks.numpy_for(values).stack(values), np.any(masks) and np.stack(masks))


def _of_entries(name: str, entries: Any) -> Column:
    """NumPy would drop the masks and units of a list's entries."""
    parts = [read(name, entry) for entry in entries]
    unit = next((part.unit for part in parts if part.unit is not None), None)
    whole = stacked(name, [part.in_unit(name, unit) for part in parts])
    return dataclasses.replace(whole, unit=unit)


def read(name: str, value: Any) -> Column:
    if isinstance(value, jax.Array | jax.core.Tracer):
        return Column(value)
    if isinstance(value, list | tuple):
        if checks.is_traced(value):
            return Column(jnp.asarray(value))
        kinds = set(map(type, value))
        if any(not issubclass(k, numbers.Number | np.generic) and _holds_more(k) for k in kinds):
            return _of_entries(name, value)
    return _of_container(name, value)


def _of_container(name: str, value: Any) -> Column:
    unit, masked = units.unit_of(value), False
    if unit is not None and hasattr(type(value), "magnitude"):
        value = value.magnitude
    if has_mask(value):
        masked = False if value.mask is None else np.asarray(value.mask)
        value = getattr(value, "unmasked" if hasattr(value, "__array__") else "data", value)
    values = arrays.from_objects(arrays.as_array(name, value))
    if values.dtype.names:
        raise TypeError(f"`{name}` is a table; pass one of its columns {values.dtype.names}.")
    if values.dtype.kind in "mM":
        unit = units.of_times(value, values.dtype)
    return Column(values, np.any(masked) and np.broadcast_to(masked != 0, values.shape), unit)


def _holds_more(kind: type) -> bool:
    """Whether an entry of this type is an array or a quantity."""
    return issubclass(kind, list | tuple) or hasattr(kind, "__array__")
