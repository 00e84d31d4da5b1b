"""`xdata`, `ydata`, `sigma` and `args` as one checked set of data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from arcjax._src.backend import checks
from arcjax._src.data import columns, digits
from arcjax._src.data.arguments import for_jax, read_args, with_tables
from arcjax._src.data.columns import Column, columns_in, each_column
from arcjax._src.fitting import model as models
from arcjax._src.fitting import parameters, predictors, rows
from arcjax._src.fitting.gaps import Gaps, Inputs, refuse, unusable, without_rows
from arcjax._src.fitting.predictors import Reader, floating, for_model, widened
from arcjax._src.fitting.sigma import Errors
from arcjax._src.fitting.weights import Data
from arcjax._src.tracing.traced import trace_at
from arcjax._src.tracing.variables import Layout


class Observations(NamedTuple):
    data: Data
    args: tuple[Any, ...]  # with all their rows, and NaN where they are masked
    reader: Reader
    unit: Any  # of y


class _Model:
    """Traces the model at the start, to see how it treats its inputs."""

    def __init__(self, function: Callable[..., Any], start: Any) -> None:
        self._function, self._start = function, start
        self.dtype = predictors.widest_real(Layout(start).dtypes)

    def __call__(self, x: Any, args: Any) -> tuple[Any, Any]:
        return trace_at("model", models.bound(self._function, x, args), self._start, x, *args)

    def unmended(self, tree: Any) -> Any:
        return each_column(lambda column: for_model(column.values, self.dtype), tree)

    def on_table(self, table: Any, args: Any) -> None:
        given = self.unmended(read_args(args))
        predict = lambda params: parameters.predict(self._function, table, params, given)
        trace_at("model", predict, self._start)


def _values(y: Column, gaps: Gaps) -> tuple[Any, bool]:
    if gaps.known.all():
        raise ValueError("`ydata` is empty, or all missing; pass at least one value.")
    if not checks.is_traced(y.values):
        refuse("ydata", y.values, unusable(y.values) & ~gaps.known)
    if isinstance(y.values, np.ndarray):
        present = y.values[~gaps.known] if gaps.known.any() else y.values
        digits.check("ydata", present, digits.RUINOUS)
    return gaps.marked(y.values)


def _inputs(model: _Model, gaps: Gaps, x: Any, args: Any) -> tuple[Inputs, np.ndarray | None]:
    """What the model gets, and `Data.sources`."""

    def mended(whole_rows: bool) -> Inputs:
        def predictor(column: Column) -> Any:
            values = gaps.mended("xdata", column, whole_rows)
            if whole_rows:
                predictors.check_digits(values)
            return for_model(values, model.dtype)

        def argument(column: Column) -> Any:
            values = gaps.mended("args", column, whole_rows)
            return widened(for_jax(values, True) if whole_rows else values, model.dtype)

        return Inputs(each_column(predictor, x), each_column(argument, args))

    filled = mended(whole_rows=True)
    if not gaps.known.any():
        return filled, None
    given = mended(whole_rows=False)
    if not gaps.kept_rows.all() and (found := without_rows(model, gaps, given, filled)):
        return found
    made_up = any(
        np.any(c.masked | c.blank) for c in columns_in(x) if isinstance(c.values, np.ndarray)
    )
    if made_up and not rows.keeps_rows(model(*given)[0], gaps.shape[0]):
        checks.warn(
            "`model` combines rows, and cannot be called without the omitted ones, so it gets a "
            "neighbour's `xdata` in each gap; drop those rows from all its arrays yourself."
        )
    return given, None


def observe(
    function: Callable[..., Any],
    start: Any,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    args: tuple[Any, ...],
    nan_policy: str,
    absolute_sigma: bool,
) -> Observations:
    checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
    model = _Model(function, start)
    read = lambda args: Reader.of(xdata, lambda table: model.on_table(table, args)).first(xdata)
    trial = lambda args: model(*model.unmended((read(args)[1], read_args(args))))
    args = with_tables(args, True, trial)
    reader, x = read(args)
    y = floating("ydata", columns.read("ydata", ydata))
    args = read_args(args, (*reader.units, y.unit))
    # One number is the target of every value that an implicit model returns.
    shape = y.values.shape or jnp.shape(model(*model.unmended((x, args)))[1])
    y = y.spread_over(tuple(size for size in shape if size != 1))
    errors = None if sigma is None else Errors(sigma, y)

    gaps = Gaps(y.values.shape, nan_policy == "omit")
    unread = predictors.unread_columns(xdata, reader, gaps.shape) if nan_policy == "omit" else []
    for name, tree in (("ydata", y), ("xdata", (x, unread)), ("args", args)):
        for column in columns_in(tree):
            gaps.add(name, column)
    if errors is not None:
        gaps.add("sigma", errors.each)
    values, omit = _values(y, gaps)
    if errors is not None:
        errors.check(~gaps.known, y.values, absolute_sigma)

    inputs, sources = _inputs(model, gaps, x, args)
    own_args = gaps.known.any() and bool(columns_in(args))
    data = Data(
        inputs.x,
        widened(values, model.dtype),
        None if errors is None else widened(errors.values, model.dtype),
        errors is not None and errors.correlated,
        omit,
        sources,
        inputs.args if own_args else None,
    )
    shown = predictors.with_nan(args, model.dtype) if own_args else inputs.args
    return Observations(data, shown, reader, y.unit)
