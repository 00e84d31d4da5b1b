"""`minimize`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from arcjax._src.api import dispatch
from arcjax._src.api.call import MAX_STEPS, describe
from arcjax._src.api.sets import Ball, Box, Projection, Simplex
from arcjax._src.core.algorithm import Method
from arcjax._src.core.result import Result
from arcjax._src.drivers.monitor import Iterate


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    bounds: Any = None,
    within: Box | Ball | Simplex | Projection | None = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraints: Any = (),
    tol: ArrayLike | None = None,
    feasibility_tol: ArrayLike | None = None,
    curvature_tol: ArrayLike | None = None,
    third_order_tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    min_decrease: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    resume: Result | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    stop: Callable[[Iterate], ArrayLike] | None = None,
) -> Result:
    """Find a local minimizer of `fun(x, *args)`.

    The solve is one compiled loop, and works under `jit`, `vmap` and `grad`. A numerical failure
    is a `Status`, never an exception.

    Args:
        fun: A JAX function that returns one real number.
        x0: The start: any pytree. A list or tuple of numbers becomes one array. Every number is
            a variable, except in an Equinox or Flax model, where only floating arrays are. A PRNG
            key is kept as it is.
        args: Further arguments for `fun`, `eq` and `ineq`.
        method: `None` picks `ARC()`, or `SSARCqK()` if there is an `eq` or `ineq`.
        bounds: `(lower, upper)`, each `None`, a scalar or a prefix of `x0`'s tree; a `Box`;
            `scipy.optimize.Bounds`; or a list of one `(low, high)` tuple for each variable.
        within: Any other convex set, alone or with `bounds`. No function is evaluated outside them.
        eq: `eq(x, *args) == 0`, for any pytree of values.
        ineq: `ineq(x, *args) >= 0`, likewise.
        constraints: SciPy's dicts, `LinearConstraint` and `NonlinearConstraint`.
        tol: An absolute threshold on `Result.optimality`. `None` goes on to the accuracy that
            the dtype allows, whatever the units.
        feasibility_tol: An absolute threshold on `Result.violation`. `None` follows `tol`.
        curvature_tol: With `tol`, success also needs λ_min(∇²f) ≥ −`curvature_tol`. It is for
            `ARp` with no constraints, and forms the Hessian.
        third_order_tol: Likewise from order 3, a threshold on ∇³f along the Hessian's flat
            directions; see `Taylor.criticality`. `curvature_tol` is then √`tol` unless given.
        target: Stop with `TARGET_REACHED` once `Result.fun` is at most this.
        min_decrease: Stop with `SLOW_PROGRESS` once `patience` steps lower `Result.fun` by less
            than this in all. `None` stops only a long fit of many parameters that has no
            tolerance or target; 0 never stops.
        patience: The steps in each such test. `None` is 50.
        max_steps: The most trial points in this call.
        resume: An earlier result to go on from, with its σ, multipliers and counts.
        has_aux: Whether `fun` returns `(value, aux)`.
        history: Whether to record every step in `Result.history`.
        progress: Whether to draw a bar. Ctrl-C then ends the solve and returns its result.
        callback: Called on the host with an `Iterate` after each step; `True` stops the solve.
        stop: Your own stopping rule: a JAX function of an `Iterate`, which is compiled into the
            loop. It sees the start too. True ends the solve with `STOPPED`, which is no `success`.

    Examples:
        >>> import arcjax
        >>> fun = lambda x: (x[0] - 1) ** 2 + (x[1] + 2) ** 2
        >>> result = arcjax.minimize(fun, [0, 0], bounds=(0, None))
        >>> result.x.round(4).tolist(), bool(result.success)
        ([1.0, 0.0], True)
    """
    call = describe(
        "fun",
        fun,
        x0,
        args,
        method=method,
        bounds=bounds,
        within=within,
        eq=eq,
        ineq=ineq,
        constraints=constraints,
        tol=tol,
        feasibility_tol=feasibility_tol,
        curvature_tol=curvature_tol,
        third_order_tol=third_order_tol,
        target=target,
        min_decrease=min_decrease,
        patience=patience,
        max_steps=max_steps,
        resume=resume,
        has_aux=has_aux,
        history=history,
        progress=progress,
        callback=callback,
        stop=stop,
    )
    return dispatch.trimmed(dispatch.run(call), call)
