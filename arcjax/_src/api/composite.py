"""`minimize_composite`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from arcjax._src.api import dispatch
from arcjax._src.api.call import MAX_STEPS, describe
from arcjax._src.api.sets import Ball, Box, Projection, Simplex
from arcjax._src.backend import checks
from arcjax._src.core.result import Result
from arcjax._src.drivers.monitor import Iterate
from arcjax._src.methods.composite.method import Composite
from arcjax._src.sets.convex import NORMS


def _zero(*_: Any) -> float:
    return 0.0


def minimize_composite(
    fun: Callable[..., Any] | None,
    h: str | Callable[[Any], Any],
    c: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    within: Box | Ball | Simplex | Projection | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = MAX_STEPS,
    resume: Result | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    stop: Callable[[Iterate], ArrayLike] | None = None,
) -> Result:
    """Find a critical point of f(x) + h(c(x)), for smooth f and c and a convex h with kinks.

    Each step minimizes ∇fᵀs + h(c + Js) + σ‖s‖²/2 (Toint's slides, 2011). Convergence is quadratic
    at a vertex, as most ℓ1 and minimax fits are, and linear otherwise. `optimality` is an upper
    bound on ψ, the most that the linearized objective falls over steps of length 1.
    `multipliers.eq` is minus a subgradient of h. The other keywords are those of `minimize`.

    Args:
        fun: f, as `fun(x, *args)`; or `None`.
        h: `"l1"`, `"l2"`, `"linf"`, or a finite convex JAX function of c's value. Only a solve with
            one of the three norms can be differentiated.
        c: `c(x, *args)`, for any pytree of values.
        x0: The start, as for `minimize`.
        args: Further arguments for `fun` and `c`.

    Examples:
        >>> import arcjax
        >>> median = arcjax.minimize_composite(None, "l1", lambda x: [x - 1, x - 2, x - 9], 0.0)
        >>> round(float(median.x), 4)
        2.0
    """
    if not callable(h):
        checks.one_of("h", h, tuple(NORMS))
    checks.function("c", c, "c(x, *args)")
    call = describe(
        "fun",
        _zero if fun is None else fun,
        x0,
        args,
        eq=c,
        method=Composite(),
        bounds=bounds,
        within=within,
        tol=tol,
        max_steps=max_steps,
        resume=resume,
        has_aux=has_aux,
        history=history,
        progress=progress,
        callback=callback,
        stop=stop,
    )._replace(outer=h)
    return dispatch.trimmed(dispatch.run(call), call)
