"""Data by name: data frames, record arrays and dicts, and their columns of text."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from arcjax._src.backend import checks


def column_names(table: Any) -> list[Any] | None:
    """Those of a table from pandas, Polars, Arrow, Astropy, xarray or NumPy."""
    if names := getattr(getattr(table, "dtype", None), "names", None):
        return list(names)
    for attribute in ("column_names", "variables", "columns"):
        if hasattr(type(table), attribute):
            return list(getattr(table, attribute))
    return None


class _Series(np.ndarray):
    """An array that also answers the ways in which one is taken out of pandas."""

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)

    values = iloc = property(to_numpy)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


def host_copy(values: Any) -> np.ndarray:
    """For a user's function, which may write to it."""
    return np.array(values).view(_Series)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What a user's function gets in place of a table."""

    _columns: Mapping[Any, Any]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            columns = [self[each] for each in name]
            return checks.numpy_for(columns).stack(columns, axis=-1)
        if not isinstance(name, str):
            raise TypeError(f"This table is read by name, and {name!r:.40} is no column's.")
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        # A model that takes the table as one array may ask for `T`.
        if name.startswith("_") or hasattr(np.ndarray, name) or name not in self._columns:
            raise AttributeError(f"This table has no {name!r}; take its columns as x['name'].")
        return self._columns[name]

    def __len__(self) -> int:
        # A function that takes the table as one array may ask too, so this reads no column.
        table = self._columns.table if isinstance(self._columns, Recorder) else self._columns
        return len(table[next(iter(self._columns))])


class Recorder(Mapping[Any, Any]):
    """Reads a column only when it is asked for."""

    # A mapping's own would read the columns.
    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore[reportAssignmentType]

    def __init__(self, label: str, table: Any, column: Callable[[Any], Any]) -> None:
        self._label, self.table, self._column = label, table, column
        self.names, self.used = column_names(table) or list(table), set[Any]()

    def __getitem__(self, name: Any) -> Any:
        self.used.add(name)
        if name not in self.names:
            raise KeyError(f"`{self._label}` has no column {name!r}; use one of {self.names[:20]}.")
        return self._column(name)

    def __contains__(self, name: Any) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def used_columns(
    xdata: Any, column: Callable[[Any], Any], trial: Callable[[Any], Any]
) -> list[Any] | None:
    """The names that the model reads in `trial`, or `None` if it takes `xdata` as a whole."""
    recorder = Recorder("xdata", xdata, column)
    if type(xdata) is dict:
        with contextlib.suppress(Exception):  # The model may need a real dict, or JAX's arrays.
            trial(recorder)
            return [name for name in recorder.names if name in recorder.used]
        return None
    try:
        trial(Frame(recorder))
    except Exception:
        if recorder.used:
            raise
    return [name for name in recorder.names if name in recorder.used] or None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A column that JAX cannot hold, such as text, as the places of its entries among `names`."""

    codes: Any
    names: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    def values(self) -> np.ndarray:
        return np.array(self.names, self.dtype)[np.asarray(self.codes)]


def as_labels(values: np.ndarray) -> Labels:
    places: dict[Any, int] = {}
    codes = [places.setdefault(entry, len(places)) for entry in values.flat]
    return Labels(np.array(codes, np.int32).reshape(values.shape), tuple(places), values.dtype)
