"""What every fit offers: intervals, derived quantities and a report."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from arcjax._src.backend import autodiff, checks
from arcjax._src.backend.config import full_precision, own_modes
from arcjax._src.core import display
from arcjax._src.core.result import Result
from arcjax._src.drivers.plain import plainly
from arcjax._src.fitting import parameters, profile, report
from arcjax._src.fitting.objective import Objective
from arcjax._src.fitting.starts import Minima
from arcjax._src.fitting.uncertainty import Spread
from arcjax._src.linalg import as_matrix
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.traced import Traced, trace
from arcjax._src.tracing.variables import Layout, as_floating

F = TypeVar("F", bound=Callable[..., Any])

_errors = jax.jit(Spread.errors)
_correlation = plainly(Spread.correlation, jax.jit(Spread.correlation))
quantile = plainly(Spread.quantile, jax.jit(Spread.quantile))


def _linear_errors(errors: Callable[..., Array], spread: Spread, function: Traced, x: Array) -> Any:
    values, change = autodiff.linearize(function, x)
    return values, errors(spread, as_matrix(change, x).T)


_values_and_errors = plainly(
    functools.partial(_linear_errors, Spread.errors), functools.partial(_linear_errors, _errors)
)


def for_each_lane(method: F) -> F:
    """A method that also serves the batch of fits that `vmap` returns."""

    @functools.wraps(method)
    def mapped(self: Any, *args: Any, **keywords: Any) -> Any:
        if not np.ndim(self.rank):
            return method(self, *args, **keywords)
        return jax.vmap(lambda lane: mapped(lane, *args, **keywords))(self)

    return cast(F, mapped)


class Estimate(abc.ABC):
    params: Any
    stderr: Any
    covariance: Array
    rank: Array
    result: Result
    minima: Minima | None
    _spread: Spread
    _objective: Packed

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return self.result.success

    @property
    def status(self) -> Array:
        """The solve's `Status`."""
        return self.result.status

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        result = self.result
        if (columns := self._columns()) is not None:
            result = result._with(_names=columns["parameter"])
        return result.message.replace("`x0`", "`p0`").replace("=result`", "=fit.result`")

    @property
    @for_each_lane
    @own_modes()
    def correlation(self) -> Array:
        """Laid out as `covariance`: 0 beside a fixed parameter, NaN beside an undetermined one."""
        with full_precision():
            return _correlation(self._spread)

    def interval(self, level: ArrayLike = 0.95, *, profile: bool = False) -> tuple[Any, Any]:
        """The lower and upper ends of each parameter's confidence interval, shaped as `p0`.

        Args:
            level: The probability that an interval covers the truth; 0.6827 is one σ.
            profile: Whether to minimize over the other parameters at each end, as lmfit's
                `conf_interval` and MINOS do. Such an interval may be lopsided, and respects bounds
                and constraints. An end is infinite if the data set no limit, and NaN if the fit is
                no minimum. Otherwise the interval is a multiple of `stderr`.
        """
        checks.between("level", level, 0, 1)
        self._warn_of_failure()
        if not profile:
            return self._by_covariance(level)
        ends = self._by_profile(level)
        if not checks.is_traced(ends):
            lost = [np.isnan(end) for end in jax.tree.leaves(ends)]
            success = np.asarray(self.success)
            if any(np.any(end.reshape(*success.shape, -1).any(-1) & success) for end in lost):
                checks.warn(report.LOST_PROFILE)
        return ends

    @for_each_lane
    @own_modes()
    def _by_covariance(self, level: ArrayLike) -> tuple[Any, Any]:
        layout = Layout(self.params)
        half = quantile(self._spread, level) * layout.flatten(self.stderr)
        x = layout.flatten(self.params)
        return layout.unflatten(x - half, others=False), layout.unflatten(x + half, others=False)

    @for_each_lane
    def _by_profile(self, level: ArrayLike) -> tuple[Any, Any]:
        objective = Objective.restored(self._objective)
        given = self._spread, self.result.fun, self.success, level
        objective = objective.starting_at(self.params, profile.MOST_STEPS)
        return objective.run(profile.INTERVAL, *given)

    @for_each_lane
    def derived(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The value of `function(params)`, and its standard error by the function's derivative.

        Args:
            function: A JAX function of the parameters, shaped as `p0`. It returns any pytree. For
                a complex value, the error's two parts are those of the value's.
        """
        checks.function("function", function, "function(params)")
        return self._propagated("function", function)

    def _propagated(self, name: str, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        variables, outputs = Layout(self.params), []
        x = variables.flatten(self.params)

        def flat(x: Array) -> Array:
            values = function(variables.unflatten(x))
            values = jax.tree.map(lambda leaf: as_floating(f"{name}(params)", leaf), values)
            outputs.append(Layout(values))
            return outputs[0].flatten(values)

        traced = trace(name, flat, x)
        with own_modes(), full_precision():
            values, errors = _values_and_errors(self._spread, traced, x)
            return outputs[0].unflatten(values), outputs[0].unflatten(errors)

    def to_dataframe(self, level: float = 0.95, *, profile: bool = False) -> Any:
        """A pandas data frame with each parameter's value, error and `interval`."""
        if (columns := self._columns()) is None:
            raise ValueError("This fit is traced, or a batch; pick one lane, with jax.tree.map.")
        ends = map(Layout(self.params).flatten, self.interval(level, profile=profile))
        note = columns.pop("note")
        columns |= dict(zip(("lower", "upper"), map(np.asarray, ends), strict=True))
        return display.data_frame(columns | {"note": note}).set_index("parameter")

    def _warn_of_failure(self) -> bool:
        failed = not checks.is_traced(self.status) and not np.asarray(self.success).all()
        if failed:
            checks.warn(
                f"The fit failed, and its parameters are only its best point. {self.message}"
            )
        return failed

    def _pair(self) -> tuple[Any, Array]:
        """The two alone would not show a failure."""
        known = not self._warn_of_failure() and not checks.is_traced(self.covariance)
        if known and not np.isfinite(np.asarray(self.covariance)).all():
            checks.warn(report.NO_COVARIANCE)
        return self.params, self.covariance

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: Any) -> Any:
        return self._pair()[index]

    @abc.abstractmethod
    def _statistics(self) -> str: ...

    def _columns(self) -> dict[str, Any] | None:
        if (
            checks.is_traced(self.status)
            or getattr(self.status, "ndim", 1)
            or self.result._rows() is None
        ):
            return None
        objective = Objective.restored(self._objective)
        call, layout = objective.call, Layout(self.params)
        flat = lambda tree: None if tree is None else np.asarray(layout.flatten(tree))
        x, held = flat(self.params), flat(None if call.within else self.result.multipliers.bounds)
        return {
            "parameter": parameters.names(objective.data and call.function, self.params),
            "value": x,
            "stderr": flat(self.stderr),
            "note": report.notes(x, call.bounds, held),
        }

    def _footer(self, names: list[str]) -> list[str]:
        return [
            self._statistics(),
            *report.correlations(names, np.asarray(self.correlation)),
            *report.minima(self.minima),
            "Converged." if self.success else self.message,
        ]

    def __repr__(self) -> str:
        if (columns := self._columns()) is None:
            return f"{type(self).__name__}(params={self.params!r}, stderr={self.stderr!r}, ...)"
        table = display.text_table(*report.table(columns))
        return "\n".join([table, *self._footer(columns["parameter"])])

    def _repr_html_(self) -> str | None:
        if (columns := self._columns()) is None:
            return None
        table = display.html_table(*report.table(columns))
        return table + display.html_lines(self._footer(columns["parameter"]))
