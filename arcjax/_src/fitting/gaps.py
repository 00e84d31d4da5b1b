"""Missing entries: which values they omit, and what the model sees in their place."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arcjax._src.backend import checks
from arcjax._src.data.columns import Column
from arcjax._src.fitting import rows
from arcjax._src.fitting.rows import Alignment


def first_row(flags: np.ndarray) -> Any:
    where = tuple(map(int, np.argwhere(np.atleast_1d(flags))[0]))
    return where[0] if len(where) == 1 else where


def refuse(name: str, values: Any, bad: np.ndarray) -> None:
    if bad.any():
        raise ValueError(
            f"`{name}` is {np.atleast_1d(values)[first_row(bad)]} at row {first_row(bad)}; "
            'mend or drop that row, or mark it NaN and pass nan_policy="omit".'
        )


def unusable(values: Any) -> np.ndarray:
    column = Column(np.asarray(values))
    return ~np.isfinite(column.values) if column.is_numeric else column.blank


def _may_hold(flags: Any) -> bool:
    return checks.is_traced(flags) or bool(flags.any())


class Gaps:
    """A masked entry is one. So is NaN if `omit`, except in `args`, where it may be deliberate."""

    def __init__(self, shape: tuple[int, ...], omit: bool) -> None:
        self.shape, self._omit = shape, omit
        self.known = np.zeros(shape, bool)  # the omitted values
        self.traced: Any = None  # any others, which only the program will know

    def _of(self, name: str, column: Column) -> Any:
        masked = np.broadcast_to(column.masked, column.values.shape)
        return masked | column.blank if self._omit and name != "args" else masked

    def add(self, name: str, column: Column) -> None:
        gaps, alignment = self._of(name, column), Alignment.of(column.values.shape, self.shape)
        if not _may_hold(gaps):
            return
        if alignment is not None:
            gaps = alignment.spoiled(gaps)
        elif gaps.shape != self.shape:
            if checks.is_traced(gaps):  # The solve will find its input invalid.
                return
            raise ValueError(
                f"`{name}` has missing entries in an array of shape {gaps.shape}, whose rows are "
                f"not those of `ydata`, of shape {self.shape}; fill them in."
            )
        if checks.is_traced(gaps):
            self.traced = gaps if self.traced is None else self.traced | gaps
        else:
            self.known = self.known | gaps

    @property
    def kept_rows(self) -> np.ndarray:
        return ~self.known.reshape(*self.shape[:1], -1).all(-1)

    def marked(self, y: Any) -> tuple[Any, bool]:
        """The values with NaN for each omitted one, and whether there can be any."""
        omitted = self.known if self.traced is None else self.known | self.traced
        if not _may_hold(omitted):
            return y, False
        return checks.numpy_for(y, omitted).where(omitted, np.nan, y), True

    def mended(self, name: str, column: Column, whole_rows: bool = False) -> Any:
        """With sound entries in its gaps; with `whole_rows`, in every omitted row."""
        values, gaps = column.values, self._of(name, column)
        alignment = Alignment.of(values.shape, self.shape)
        checked = name != "args" and not checks.is_traced(values)
        if alignment is not None and self.known.any():
            if checked:
                gaps = gaps | (alignment.needless(self.known) & unusable(values))
            if whole_rows:
                omitted = np.broadcast_to(~self.kept_rows, self.shape[::-1]).T
                gaps = gaps | alignment.needless(omitted)
        if alignment is not None and _may_hold(gaps):
            values = alignment.filled(values, gaps)
        if checked and not checks.is_traced(values):
            refuse(name, values, unusable(values))
        return values


class Inputs(NamedTuple):
    x: Any
    args: tuple[Any, ...]


def without_rows(
    predict: Callable[..., Any], gaps: Gaps, given: Inputs, filled: Inputs
) -> tuple[Inputs, np.ndarray | None] | None:
    """The model's inputs and `Data.sources`, such that no omitted row has a part in the fit.

    A model that treats its rows one by one gets them all, `filled`, so that one program serves any
    gaps. This gives `None` if the model has arrays of its own with all the rows.
    """
    kept, shape = gaps.kept_rows, gaps.shape
    fewer = rows.only(kept, given, shape)
    for part, whole in (
        (fewer._replace(args=given.args), filled._replace(args=given.args)),
        (fewer, filled),
    ):
        try:
            jaxpr, output = predict(*part)
        except Exception:
            continue
        if np.prod(np.shape(output)) != kept.sum() * np.prod(shape[1:]):
            continue
        with contextlib.suppress(Exception):
            if rows.are_independent(predict(*whole)[0], jaxpr, len(kept)):
                return whole, None
        return part, np.maximum(np.cumsum(kept, dtype=np.int32) - 1, 0)
    return None
