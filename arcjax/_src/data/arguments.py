"""The arrays and tables in `args`."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from arcjax._src.data import arrays, digits, tables, units
from arcjax._src.data.columns import Column, each_column, read


def _is_host_array(leaf: Any) -> bool:
    """Other objects are left to the user's function, which may want their attributes."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.names is None
    return hasattr(leaf, "to_numpy") or type(leaf) in (np.longdouble, np.clongdouble)


def read_args(args: Any, beside: Sequence[Any] = ()) -> Any:
    """With a `Column` for each array of numbers on the host. `beside` are other data's units."""
    seen = [unit for unit in beside if unit is not None]

    def column(leaf: Any) -> Any:
        if not _is_host_array(leaf) or not (found := read("args", leaf)).is_numeric:
            return leaf
        if found.unit is not None and all(units.differ(found.unit, unit) for unit in seen):
            if others := [unit for unit in seen if units.other_scale(found.unit, unit)]:
                raise ValueError(
                    f"`args` has an array in {str(found.unit)!r} beside data in "
                    f"{str(others[0])!r}, and functions see only their numbers; convert one of "
                    "them, or pass its bare values."
                )
            seen.append(found.unit)
        return found

    return jax.tree.map(column, args) if any(map(_is_host_array, jax.tree.leaves(args))) else args


def for_jax(values: Any, fitting: bool) -> Any:
    """Integers stay integers. Only in `fitting` are the others known to be measurements."""
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype.kind in "iu":
        digits.check_integers("args", values)
    else:
        digits.check("args", values, digits.RUINOUS if fitting else np.inf)
    return arrays.at_most_double(values)


def _plain(column: Column, fitting: bool) -> Any:
    if np.any(column.masked):
        raise ValueError(
            "`args` has an array with masked entries, which a function would see as numbers; "
            "pass array.compressed(), or array.filled(0) and the mask, or call curve_fit."
        )
    return for_jax(column.values, fitting) if column.is_numeric else column.values


def plain_args(args: Any, fitting: bool) -> Any:
    """With arrays that JAX reads rightly."""
    return each_column(lambda column: _plain(column, fitting), read_args(args))


def _named_column(table: Any, fitting: bool, name: Any) -> np.ndarray:
    return tables.host_copy(_plain(read("args", table[name]), fitting))


def with_tables(args: Any, fitting: bool, *trials: Callable[[Any], Any]) -> Any:
    """With a `Frame` for each table that one of the `trials` of `args` reads by name.

    Its columns reach the program as arrays that the function closes over.
    """
    leaves, structure = jax.tree.flatten(args)
    recorders = {
        place: tables.Recorder("args", leaf, functools.partial(_named_column, leaf, fitting))
        for place, leaf in enumerate(leaves)
        if (isinstance(leaf, np.ndarray) or hasattr(leaf, "to_numpy")) and tables.column_names(leaf)
    }
    if not recorders:
        return args

    def framed(chosen: dict[int, tables.Recorder]) -> Any:
        return structure.unflatten(
            tables.Frame(chosen[place]) if place in chosen else leaf
            for place, leaf in enumerate(leaves)
        )

    for trial in trials:
        with contextlib.suppress(Exception):  # The solve's own trace shows any true fault.
            trial(framed(recorders))
    return framed({place: recorder for place, recorder in recorders.items() if recorder.used})
