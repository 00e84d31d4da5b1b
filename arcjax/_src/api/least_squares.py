"""`least_squares`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from arcjax._src.api import dispatch
from arcjax._src.api.call import MAX_STEPS, describe
from arcjax._src.api.sets import Ball, Box, Projection, Simplex
from arcjax._src.core.algorithm import Method
from arcjax._src.core.result import Result
from arcjax._src.drivers.monitor import Iterate


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    residual_tol: ArrayLike | None = None,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: ArrayLike = 1.0,
    method: Method | None = None,
    bounds: Any = None,
    within: Box | Ball | Simplex | Projection | None = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraints: Any = (),
    tol: ArrayLike | None = None,
    feasibility_tol: ArrayLike | None = None,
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
    """Find a local minimizer of ½‖r‖², where r = `residuals(x, *args)`.

    The solve succeeds when ‖r‖ ≤ `residual_tol` or ‖Jᵀr‖/‖r‖ ≤ `tol`, a test that needs no
    assumption on J's rank (Cartis, Gould and Toint, 2013, section 2). The other keywords are those
    of `minimize`, except that `bounds` is never read as one pair for each variable.

    Args:
        residuals: A JAX function that returns any pytree of real or complex values.
        x0: The start, as for `minimize`.
        args: Further arguments for `residuals`, `eq` and `ineq`.
        residual_tol: An absolute threshold on ‖r‖.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy. The
            objective is then ½·f_scale²·Σρ((r/f_scale)²). Your own JAX function of z
            returns ρ, ρ′ and ρ″ of each entry, stacked.
        f_scale: The size of residual at which a robust loss starts to act.

    Examples:
        >>> import arcjax
        >>> result = arcjax.least_squares(lambda x: [x[0] ** 2 - 4, x[0] * x[1] - 6], [1, 1])
        >>> result.x.round(4).tolist()
        [2.0, 3.0]
    """
    call = describe(
        "residuals",
        residuals,
        x0,
        args,
        residual_tol=residual_tol,
        loss=loss,
        f_scale=f_scale,
        squares=True,
        method=method,
        bounds=bounds,
        within=within,
        eq=eq,
        ineq=ineq,
        constraints=constraints,
        tol=tol,
        feasibility_tol=feasibility_tol,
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
