"""Keep a failed solve's NaN out of the derivatives of what is computed from it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from arcjax._src.backend.config import own_modes
from arcjax._src.backend.control import with_leaves
from arcjax._src.backend.namespace import running
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.variables import is_floating

T = TypeVar("T")


def differentiable_where(condition: Array, function: Callable[[], T]) -> T:
    """`function()`, whose derivative is zero, and never NaN, unless `condition` holds.

    Under `vmap`, a mask gives each lane its own copy of an array that the lanes share. So masks go
    only on what is differentiated, and only when it is.
    """
    if running.host is not None:
        return function()
    # The rule outlives this trace, and so must not hold its tracers.
    jaxpr, closed_over, shapes = jaxprs.traced(function)

    @jax.custom_jvp
    def run(condition: Array, constants: list[Any]) -> list[Any]:
        # An output that the lanes share is masked in the rule, and must have the same type here.
        outputs = jaxprs.evaluate(jaxpr, *constants)
        return [jnp.where(condition, y, y) if is_floating(y) else y for y in outputs]

    @own_modes()
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
        condition, constants = primals
        moving = [i for i, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)]

        def masked(value: Any) -> Any:
            if not is_floating(value):
                return value
            return jnp.where(condition, value, lax.stop_gradient(value))

        def gated(values: list[Any]) -> list[Any]:
            given = with_leaves(constants, moving, list(map(masked, values)))
            return list(map(masked, jaxprs.evaluate(jaxpr, *given)))

        return jax.jvp(
            gated, ([constants[i] for i in moving],), ([tangents[1][i] for i in moving],)
        )

    run.defjvp(rule, symbolic_zeros=True)
    return jax.tree.structure(shapes).unflatten(run(condition, closed_over))
