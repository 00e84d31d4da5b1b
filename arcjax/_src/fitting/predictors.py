"""`xdata`, read alike for a fit and for its predictions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.backend import checks
from arcjax._src.data import arrays, columns, digits, tables
from arcjax._src.data.columns import Column, columns_in, each_column
from arcjax._src.fitting.rows import Alignment
from arcjax._src.tracing.variables import default_float, is_floating, is_number, is_random_key


def _is_sequence_of_scalars(node: Any) -> bool:
    nested = lambda entry: columns.is_column(entry) and np.ndim(entry) > 0
    return type(node) in (list, tuple) and not any(
        nested(entry) or isinstance(entry, tuple | dict) for entry in node
    )


def _is_one_array(xdata: Any) -> bool:
    if type(xdata) in (list, tuple):
        return _is_sequence_of_scalars(xdata)
    return columns.is_column(xdata) or is_number(xdata)


def _in_tree(tree: Any) -> Any:
    def leaf(node: Any) -> Any:
        keep = not columns.is_column(node) or is_random_key(node)
        return node if keep else columns.read("xdata", node)

    return jax.tree.map(leaf, tree, is_leaf=lambda node: type(node) is list)


def _read(xdata: Any) -> Any:
    if _is_one_array(xdata):
        return columns.read("xdata", xdata)
    return type(xdata)(map(_read, xdata)) if type(xdata) in (list, tuple) else _in_tree(xdata)


def floating(name: str, column: Column) -> Column:
    """Integers as floats that keep their digits, until those have been checked."""
    column = column.numbers(name)
    values = column.values
    if is_floating(values):
        return column
    if not isinstance(values, np.ndarray):
        return dataclasses.replace(column, values=values.astype(default_float()))
    exact = np.longdouble if np.abs(values.astype(float)).max(initial=0) > 2**53 else np.float64
    return dataclasses.replace(column, values=values.astype(exact))


def _joined(read: Any) -> Any:
    """One array of floats, as SciPy makes of a sequence. Within other pytrees, integers stay."""
    if type(read) is Column:
        return floating("xdata", read)
    if type(read) not in (list, tuple):
        return each_column(lambda column: column.counted("xdata"), read)
    parts = [_joined(part) for part in read]
    if all(type(p) is Column and p.values.shape == parts[0].values.shape for p in parts):
        return columns.stacked("xdata", parts)
    return type(read)(parts)


def widest_real(dtypes: list[Any]) -> np.dtype:
    return max((jnp.finfo(dtype).dtype for dtype in dtypes), key=lambda dtype: dtype.itemsize)


def widened(values: Any, dtype: Any) -> Any:
    """With at least the parameters' width, and integers too wide to wrap around in a model."""
    if is_floating(values):
        values = arrays.at_most_double(values)
        least = np.result_type(dtype, np.complex64) if values.dtype.kind == "c" else np.dtype(dtype)
        return values.astype(least) if values.dtype.itemsize < least.itemsize else values
    if values.dtype.kind not in "iu" or (values.dtype == np.uint32 and values.shape[-1:] == (2,)):
        return values  # The last is a random key, in JAX's older form.
    return values.astype(np.int64 if isinstance(values, np.ndarray) else int)


def check_digits(values: Any) -> None:
    """A model may subtract an offset from integers exactly, so they get only a warning."""
    whole = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
    if whole:
        digits.check_integers("xdata", values.astype(np.int64))
    digits.check("xdata", values, np.inf if whole else digits.NOTICEABLE, by_column=True)


def for_model(values: Any, dtype: Any) -> Any:
    return widened(values, dtype) if arrays.is_numeric(values) else tables.as_labels(values)


def _for_trial(values: Any) -> Any:
    values = arrays.at_most_double(values)
    return tables.host_copy(values) if isinstance(values, np.ndarray) else values


def with_nan(tree: Any, dtype: Any) -> Any:
    """Its columns for a model, with NaN for each masked number."""

    def values(column: Column) -> Any:
        shown = column.values
        if np.any(column.masked) and column.is_numeric:
            shown = checks.numpy_for(shown).where(column.masked, np.nan, shown)
        return for_model(shown, dtype)

    return each_column(values, tree)


@dataclasses.dataclass(frozen=True)
class Reader:
    """What a fit learned of its `xdata`."""

    names: tuple[Any, ...] | None  # the columns that the model reads, if it does so by name
    is_dict: bool
    units: tuple[Any, ...] = ()  # one for each column

    @staticmethod
    def of(xdata: Any, trial: Callable[[Any], Any]) -> "Reader":
        """`trial(x)` traces the model."""
        is_dict = type(xdata) is dict
        if not is_dict and tables.column_names(xdata) is None:
            return Reader(None, False)

        def column(name: Any) -> Any:
            read = each_column(lambda found: found.counted("xdata"), _in_tree(xdata[name]))
            return each_column(lambda found: _for_trial(found.values), read)

        names = tables.used_columns(xdata, column, trial)
        return Reader(None if names is None else tuple(names), is_dict)

    def _selected(self, xdata: Any) -> Any:
        given = list(xdata) if type(xdata) is dict else tables.column_names(xdata)
        if self.names is None or given is None:
            return _read(xdata)
        if missing := [name for name in self.names if name not in given]:
            raise ValueError(f"`xdata` lacks the columns {missing}; pass all that the model reads.")
        chosen = _in_tree({name: xdata[name] for name in self.names})
        return chosen if self.is_dict else tables.Frame(chosen)

    def first(self, xdata: Any) -> tuple["Reader", Any]:
        """The fit's own predictors as a tree of columns, and the reader that knows their units."""
        read = each_column(lambda column: column.counted("xdata"), self._selected(xdata))
        units = tuple(column.unit for column in columns_in(read))
        return dataclasses.replace(self, units=units), _joined(read)

    def of_one(self, values: Any) -> Any:
        """The `xdata` whose only predictor has these values."""
        return values if self.names is None else dict.fromkeys(self.names, values)

    def again(self, xdata: Any, dtype: Any) -> Any:
        """Other predictors, in the fit's units."""
        read = self._selected(xdata)
        if len(columns_in(read)) == len(self.units):
            remaining = iter(self.units)
            read = each_column(lambda column: column.in_unit("xdata", next(remaining)), read)
        return with_nan(_joined(read), dtype)


def unread_columns(xdata: Any, reader: Reader, shape: tuple[int, ...]) -> list[Column]:
    """A dict was put together for this fit, so a gap in any of its numbers omits the row."""
    if not reader.is_dict or reader.names is None:
        return []
    others = _in_tree({name: xdata[name] for name in xdata if name not in reader.names})
    return [c for c in columns_in(others) if c.is_numeric and Alignment.of(c.values.shape, shape)]
