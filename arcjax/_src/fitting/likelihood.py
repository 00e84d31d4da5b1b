"""`likelihood_fit`, and what it returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from arcjax._src.api import solve
from arcjax._src.api.call import Call
from arcjax._src.api.flatten import Flattened, flatten
from arcjax._src.api.minimize import minimize
from arcjax._src.backend import checks
from arcjax._src.backend.config import full_precision, own_modes
from arcjax._src.core.problem import Problem
from arcjax._src.core.result import Result
from arcjax._src.core.status import has_derivative
from arcjax._src.drivers.programs import Job
from arcjax._src.fitting import uncertainty
from arcjax._src.fitting.calls import described, finished
from arcjax._src.fitting.estimate import Estimate
from arcjax._src.fitting.objective import Objective
from arcjax._src.fitting.starts import Minima, as_minima
from arcjax._src.fitting.uncertainty import Freedom, Spread
from arcjax._src.linalg import as_matrix
from arcjax._src.tracing.gating import differentiable_where
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.variables import Layout, as_variables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodFit(Estimate):
    """Maximum-likelihood parameters with their uncertainties, as a pytree.

    It has the fields and methods of a `Fit` that need no data. The covariance is the inverse of the
    exact Hessian, which MINUIT's HESSE estimates. A parameter that ends on a bound also gets the
    square of its slope there for curvature, and leaves the others their errors. Intervals use the
    normal distribution.

    Attributes:
        params: The parameters, shaped as `p0`.
        stderr: Their standard errors, shaped as `p0`: 0 if fixed, and infinite if the function
            does not curve up along them.
        covariance: Over the flattened parameters; a dict's keys come in sorted order.
        rank: How many independent directions the likelihood determines.
        result: The solve's `Result`, whose `fun` is the negative log-likelihood.
        minima: See `Minima`; `None` without `starts`.
    """

    params: Any
    stderr: Any
    covariance: Array
    rank: Array
    result: Result
    _spread: Spread
    _objective: Packed
    minima: Minima | None = None

    @property
    @own_modes()
    def aic(self) -> Array:
        """Twice the sum of the negative log-likelihood and `rank`."""
        return 2 * (self.result.fun + self.rank)

    def _statistics(self) -> str:
        return f"nll {float(self.result.fun):.8g}, rank {self.rank}, AIC {float(self.aic):.8g}."


def _hessian(problem: Problem, x: Array, multipliers: Array | None) -> Array:
    """The Lagrangian's, since an equality's curvature is the likelihood's along it."""
    oracle = dataclasses.replace(problem.oracle, ineq=None, hessian=None)
    if problem.eq is None or multipliers is None:
        return oracle.second_order(x)[1]()
    return as_matrix(oracle.lagrangian_product(x, 1, multipliers), x)


def _prepare(call: Call, _: None) -> Flattened:
    flat = flatten(call)
    if flat.problem.smoothness < 2:
        raise TypeError(
            "`nll` has no second derivative that JAX can take, and its errors need one; call "
            "minimize, or give the operation that lacks it a jax.custom_jvp rule."
        )
    size, cure = flat.x.size, "Call minimize, which is matrix-free."
    checks.fits_in_memory(f"The covariance of {size:,} parameters", size**2, 8, cure, size)
    return flat


def _fit(flat: Flattened, call: Call, _: None) -> dict[str, Any]:
    variables = Layout(call.start)
    result, outcome = solve.solve_flat(flat, call)
    x, usable = outcome.solution.x, has_derivative(result.status)
    with full_precision():
        multipliers = outcome.solution.eq
        hessian = differentiable_where(usable, lambda: _hessian(flat.problem, x, multipliers))
        freedom = Freedom.of(flat, x)
        if flat.region.kind is None and (forces := outcome.solution.bounds) is not None:
            hessian = uncertainty.beside_bounds(hessian, forces, freedom, flat.problem.precision)
        spread = uncertainty.from_hessian(hessian, freedom, flat.problem.precision)
        minima = as_minima(outcome.minima, variables)
        fields = uncertainty.fields(variables, spread, freedom)
    return fields | {"params": result.x, "result": result, "minima": minima}


_FIT = Job(_prepare, _fit)


def _solution_of(result: Result, keywords: dict[str, Any]) -> Any:
    """A `Result` holds no constraints, and its errors would be those of another problem."""
    held = result.multipliers
    for multipliers, names in (
        (held.bounds, ("bounds", "within")),
        (held.eq, ("eq", "constraints")),
        (held.ineq, ("ineq", "constraints")),
    ):
        if multipliers is not None and not keywords.keys() & set(names):
            raise ValueError(
                f"`p0` is the result of a solve with `{names[0]}` or `{names[1]}`; pass the same "
                "here, or pass `result.x` to go on without."
            )
    return result.x


def likelihood_fit(
    nll: Callable[..., Any],
    p0: Any,
    args: Any = (),
    *,
    fixed: Any = None,
    starts: Any = None,
    **keywords: Any,
) -> LikelihoodFit:
    """Minimize a negative log-likelihood as `minimize` does, and estimate the parameters' errors.

    Args:
        nll: `nll(params, *args)` gives −log L, summed over the data. Halve −2·log L, or a χ².
        p0: The start, as for `minimize`; or the `Result` of `minimize`, to get its errors.
        args: Further arguments for `nll`, `eq` and `ineq`.
        fixed: As for `curve_fit`.
        starts: As for `curve_fit`.
        **keywords: Those of `minimize`.

    Examples:
        >>> import arcjax, jax.numpy as jnp
        >>> poisson = lambda mean, count: mean - count * jnp.log(mean)
        >>> fit = arcjax.likelihood_fit(poisson, 1.0, (4.0,), bounds=(0, None))
        >>> lower, upper = fit.interval(0.6827, profile=True)
        >>> f"{fit.params:.2f} ± {fit.stderr:.2f}, or from {lower:.2f} to {upper:.2f}"
        '4.00 ± 2.00, or from 2.32 to 6.35'
    """
    checks.keywords("likelihood_fit", keywords, minimize)
    start = as_variables("p0", _solution_of(p0, keywords) if isinstance(p0, Result) else p0)
    objective = Objective(described("nll", nll, start, args, fixed, starts, **keywords))
    return LikelihoodFit(**finished(objective, objective.run(_FIT)))
