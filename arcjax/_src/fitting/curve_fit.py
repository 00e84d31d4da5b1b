"""`curve_fit`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.api import losses, solve
from arcjax._src.api.call import Call
from arcjax._src.api.flatten import Flattened
from arcjax._src.api.least_squares import least_squares
from arcjax._src.backend import checks
from arcjax._src.backend.config import full_precision
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import has_derivative
from arcjax._src.drivers.programs import Job
from arcjax._src.fitting import padding, parameters, uncertainty
from arcjax._src.fitting.calls import described, finished
from arcjax._src.fitting.fit import Fit
from arcjax._src.fitting.objective import Objective, flattener
from arcjax._src.fitting.observations import observe
from arcjax._src.fitting.robust import Influence
from arcjax._src.fitting.scipy_call import accepts_scipy_arguments
from arcjax._src.fitting.starts import as_minima
from arcjax._src.fitting.uncertainty import Freedom, Spread, length
from arcjax._src.fitting.weights import Data, Weighted
from arcjax._src.tracing.gating import differentiable_where
from arcjax._src.tracing.traced import Traced, trace
from arcjax._src.tracing.variables import Layout


class _Linearized(NamedTuple):
    columns: Array  # Jᵀ, with each residual weighted by the root of its loss's curvature
    misfit: Array  # √χ²
    plain: Array  # ‖r‖
    influence: Influence | None


class _Prepared(NamedTuple):
    flat: Flattened
    present: Array  # the number of values that are data
    variation: Array  # the norm of the residuals that the best constant leaves
    robust: Traced | None  # gives the `_Linearized` fit under a robust loss


def _plain(problem: Problem, x: Array) -> _Linearized:
    # With a unit of 1, the host finds the query that the steps have asked.
    values, columns = problem.in_unit(xp.ones((), x.dtype)).oracle.residuals_and_jacobian(x)
    return _Linearized(columns, length(values), length(values), None)


def _robust(call: Call, residuals: Traced, count: Array, x: Array) -> _Linearized:
    assert call.loss is not None
    values, columns = Oracle(residuals, squares=True).residuals_and_jacobian(x)
    influence = Influence.of(values, call.loss, call.f_scale, count)
    misfit = length(losses.soften(values, call.loss, call.f_scale))
    return _Linearized(columns * influence.weights, misfit, length(values), influence)


def _prepare(call: Call, data: Data, absolute_sigma: bool) -> _Prepared:
    weighted = Weighted(data)
    tracer = flattener(call, weighted, data.x)
    x = tracer.x
    checks.fits_in_memory(
        f"The covariance of {x.size:,} parameters",
        x.size * (tracer.outputs[call.name].size + x.size),
        x.dtype.itemsize,
        "Call least_squares, which is matrix-free.",
        factored=x.size,
    )
    robust = None
    with full_precision():
        if call.loss != "linear":
            residuals = trace(call.name, tracer.plain_residuals, x)
            linearized = functools.partial(_robust, call, residuals, weighted.count)
            robust = trace(call.name, linearized, x, smooth=False)
        variation = weighted.variation
    return _Prepared(tracer.flattened(), weighted.count, variation, robust)


def _with_noise(spread: Spread, at: _Linearized, dof: Array, absolute_sigma: bool) -> Spread:
    """With the size of the data's errors. χ² may be outside the dtype's range where that is not."""
    dof = dof.astype(at.misfit.dtype)
    some = xp.maximum(dof, 1)
    if at.influence is None:
        deviation = scatter = 1.0 if absolute_sigma else at.misfit / xp.sqrt(some)
    else:
        # Outliers are what `sigma` does not describe, so even an absolute one cannot stand for ψ.
        deviation = at.influence.deviation(spread.rank.astype(dof.dtype), some)
        scatter = 1.0 if absolute_sigma else deviation / xp.sqrt(at.influence.mean)
    return spread._replace(
        deviation=deviation,
        scatter=scatter,
        misfit=at.misfit,
        dof=xp.inf if absolute_sigma else dof,
    )


def _fit(prepared: _Prepared, call: Call, data: Data, absolute_sigma: bool) -> dict[str, Any]:
    flat, count, variation, robust = prepared
    result, outcome = solve.solve_flat(flat, call)
    x = outcome.solution.x
    variables = Layout(call.start)
    with full_precision():
        linearized = robust or functools.partial(_plain, flat.problem)
        at = differentiable_where(has_derivative(result.status), lambda: linearized(x))
        freedom = Freedom.of(flat, x)
        spread = uncertainty.from_jacobian(at.columns, freedom, flat.problem.precision)
        dof = count - spread.rank
        spread = _with_noise(spread, at, dof, absolute_sigma)
        return uncertainty.fields(variables, spread, freedom) | {
            "params": result.x,
            "dof": dof,
            "chi2": 2 * result.fun,
            "result": result,
            "minima": as_minima(outcome.minima, variables),
            "_unexplained": (at.plain / variation).astype(x.dtype),
        }


_FIT = Job(_prepare, _fit)


@accepts_scipy_arguments
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    fixed: Any = None,
    starts: Any = None,
    nan_policy: str = "raise",
    args: Any = (),
    **keywords: Any,
) -> Fit:
    """Fit `model` to data by weighted least squares, and estimate the parameters' errors.

    A call written for `scipy.optimize.curve_fit` works with a JAX model. `maxfev` sets
    `max_steps`; SciPy's `method`, `jac`, tolerances and scalings are accepted and ignored.

    Args:
        model: Called as `model(x, *p)` for a sequence or vector `p0`, `model(x, **p)` for a dict,
            and `model(x, p)` for any other pytree.
        xdata: An array, a sequence of predictors, a data frame, or any pytree. The model may
            apply NumPy to it, and take a frame's columns by name.
        ydata: The values to fit, real or complex.
        p0: The start. `None` reads the model's signature, and starts from ones.
        sigma: The values' standard deviations, or their covariance matrix. An infinite one gives
            its value no weight.
        absolute_sigma: Whether `sigma` is absolute. If not, the covariance is scaled by χ²/dof.
        fixed: Parameters to hold at their start: names, indices, or booleans shaped as `p0`.
            A dict from names to numbers holds them at those numbers.
        starts: A number of starts to solve from, in one batch, or a list of them. `p0` is always
            one. The others are drawn within the bounds, or else around `p0`, and are the same on
            each call. The best fit is returned, and `Fit.minima` lists the minima.
        nan_policy: `"raise"`, or `"omit"` to leave out rows with NaN. Masked entries are always
            left out.
        args: Further positional arguments for `model`, `eq` and `ineq`.
        **keywords: Those of `least_squares`.

    Examples:
        >>> import arcjax
        >>> line = lambda t, slope, offset: slope * t + offset
        >>> fit = arcjax.curve_fit(line, [0, 1, 2, 3], [1, 3, 4, 8])
        >>> [f"{p:.2f} ± {e:.2f}" for p, e in zip(fit.params, fit.stderr)]
        ['2.20 ± 0.42', '0.70 ± 0.79']
    """
    checks.function("model", model, "model(x, *params)")
    checks.keywords("curve_fit", keywords, least_squares)
    args, absolute_sigma = args if isinstance(args, tuple) else (args,), bool(absolute_sigma)
    start = parameters.start_of(model, p0, keywords.get("bounds"), len(args))
    seen = observe(model, start, xdata, ydata, sigma, args, nan_policy, absolute_sigma)
    call = described("model", model, start, (), fixed, starts, squares=True, **keywords)
    objective = Objective(call._replace(args=seen.args), seen.data)
    fields = padding.padded(objective).run(_FIT, absolute_sigma)
    fields = finished(objective, padding.unpadded(fields, objective))
    return Fit(**fields, _reading=(seen.reader, seen.unit))
