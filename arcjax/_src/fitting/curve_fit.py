"""`curve_fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arcjax._src import checks
from arcjax._src.config import full_precision
from arcjax._src.fitting import parameters, uncertainty
from arcjax._src.fitting.data import Data, Weighted, clean
from arcjax._src.fitting.fit import Fit
from arcjax._src.fitting.scipy_call import accepts_scipy_keywords
from arcjax._src.kernels import autodiff
from arcjax._src.kernels.control import differentiable_where
from arcjax._src.kernels.linalg import as_matrix, largest, power_of_two
from arcjax._src.problem import losses
from arcjax._src.problem.call import Call, describe
from arcjax._src.problem.flatten import Flattened
from arcjax._src.problem.packing import Packed
from arcjax._src.problem.tracing import Traced, trace
from arcjax._src.problem.variables import as_variables
from arcjax._src.run import solve
from arcjax._src.status import has_derivative


def _root(squares: Array) -> Array:
    """The square root, with the derivative 0 at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _linearized(flat: Flattened, x: Array, status: Array) -> tuple[Array, Array]:
    """Jᵀ at the fit, with each residual weighted by the root of its loss's curvature; and √χ²."""
    call, loss = flat.call, flat.call.loss or "linear"
    plain = (
        trace(call.name, flat.plain_residuals, x)
        if call.loss != "linear"
        else flat.problem.function
    )

    def columns(residuals: Traced, x: Array) -> tuple[Array, Array]:
        values, push = autodiff.linearize(residuals, x)
        checks.fits_in_memory(
            f"The covariance of {x.size:,} parameters",
            x.size * (values.size + x.size),
            x.dtype.itemsize,
            "Call least_squares, which is matrix-free.",
        )
        softened = losses.soften(values, loss, call.f_scale)
        unit = power_of_two(lax.stop_gradient(largest(softened)))
        weighted = as_matrix(push, x) * losses.curvature_root(values, loss, call.f_scale)
        return weighted, unit * _root(jnp.sum((softened / unit) ** 2))

    return differentiable_where(has_derivative(status), columns, plain, x)


def _prediction(model: Callable[..., Any], params: Any, x: Any, *args: Any) -> Any:
    return parameters.predict(model, x, params, args)


def _fit(call: Call, given: Data, absolute_sigma: bool) -> Fit:
    data = Weighted(given)

    def residuals(params: Any, *args: Any) -> Any:
        output = call.function(params, data.x, *args)
        return (data.residuals(output[0]), output[1]) if call.has_aux else data.residuals(output)

    flat = Flattened(call._replace(function=residuals))
    flat.valid &= data.valid
    resolution = data.resolution(flat.problem.precision).astype(flat.x.dtype)
    flat.problem = dataclasses.replace(flat.problem, resolution=lax.stop_gradient(resolution))
    result, (solution, _, _) = solve.solve_flat(flat)

    problem, x = flat.problem, solution.x
    free = jnp.ones(x.size, bool) if call.bounds is None else jnp.less(*call.bounds)
    with full_precision():
        columns, misfit = _linearized(flat, x, solution.status)
        normals = None if problem.eq is None else jax.jacfwd(problem.eq)(x)
        frozen = lax.stop_gradient((columns, free, normals))
        spread = uncertainty.spread(*frozen, problem.precision)
        unit = uncertainty.unit_covariance(columns / spread.scale[:, None], spread.root)
    chi2, dof = 2 * result.fun, data.count - spread.rank
    # χ² and the variances may be outside the dtype's range where the errors are not.
    deviation = (
        jnp.ones_like(chi2)
        if absolute_sigma
        else misfit / jnp.sqrt(jnp.maximum(dof, 1).astype(x.dtype))
    )
    sizes = deviation / spread.scale
    unknown = spread.undetermined(jnp.diag(spread.scale))
    unknown |= free & (dof <= 0) & (not absolute_sigma)
    covariance = jnp.where(
        (unknown | unknown[:, None]) & free & free[:, None], jnp.inf, sizes * unit * sizes[:, None]
    )
    stderr = jnp.where(unknown & free, jnp.inf, sizes * _root(jnp.diagonal(unit)))
    return Fit(
        params=result.x,
        stderr=flat.variables.unflatten(stderr, others=False),
        covariance=covariance,
        rank=spread.rank,
        dof=dof,
        chi2=chi2,
        result=result,
        _spread=spread._replace(root=spread.root * lax.stop_gradient(deviation)),
        _error_dof=jnp.asarray(jnp.inf if absolute_sigma else dof, x.dtype),
        _model=None,
    )


def _holding(call: Call, fixed: Any) -> Call:
    held, values = parameters.fixing(fixed, call.function, call.start)
    if not held.any():
        return call
    if call.within is not None:
        raise ValueError("`fixed` cannot be used with `within`; close the model over the value.")
    ends = call.bounds or (-np.inf, np.inf)
    xp: Any = jnp if checks.is_traced(values, ends) else np
    lower, upper = (xp.where(held, values, end) for end in ends)
    return call._replace(bounds=(lower, upper))


@accepts_scipy_keywords
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    fixed: Any = None,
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
        xdata: An array, a sequence of predictors, or any pytree.
        ydata: The values to fit, real or complex.
        p0: The start. `None` reads the model's signature, and starts from ones.
        sigma: The values' standard deviations, or their covariance matrix.
        absolute_sigma: Whether `sigma` is absolute. If not, the covariance is scaled by χ²/dof.
        fixed: Parameters to hold at their start: names, indices, or booleans shaped as `p0`.
            A dict from names to numbers holds them at those numbers.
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
    args = args if isinstance(args, tuple) else (args,)
    if p0 is None:
        p0 = parameters.default_start(model, keywords.get("bounds"), len(args))
    call = describe("model", model, as_variables("p0", p0), args, squares=True, **keywords)
    call = call if fixed is None else _holding(call, fixed)
    data = clean(xdata, ydata, sigma, nan_policy)
    call = call._replace(function=jax.tree_util.Partial(_prediction, model))
    fit = solve.run(call, _fit, data, bool(absolute_sigma), data=(data.x,))
    plain = _without_aux(model) if call.has_aux else model
    return dataclasses.replace(
        fit, result=solve.trimmed(fit.result, call), _model=Packed.of((plain, args))
    )


def _without_aux(model: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(model)(lambda *args, **keywords: model(*args, **keywords)[0])
