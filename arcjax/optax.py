"""ARC as an Optax transformation, for people who keep their own training loop."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from arcjax._src.api import dispatch
from arcjax._src.api.call import describe
from arcjax._src.api.single_step import single_step
from arcjax._src.methods.arp.method import ARC, ARp
from arcjax._src.models.quasi_newton import LBFGS
from arcjax._src.subproblems.lanczos import Lanczos
from arcjax._src.tracing.packing import Packed, is_array
from arcjax._src.tracing.variables import Layout, is_floating, is_module

__all__ = ["ARCState", "arc"]


class ARCState(NamedTuple):
    """The state of `arc`.

    Attributes:
        count: Updates so far.
        sigma: The regularization weight; 0 when the next update is to choose it afresh.
        value: The loss after the last update, for `optax.value_and_grad_from_state`.
        grad: Its gradient there.
    """

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    sigma: Array
    value: Array
    grad: Any


def _accepted_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """In a chain, some keywords are meant for other transformations."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return keywords
    return {name: value for name, value in keywords.items() if name in parameters}


def _variables(tree: Any) -> Packed:
    """With the floating leaves as its arrays. A Python float is one, except in a module."""
    floating = lambda leaf: np.asarray(leaf) if type(leaf) in (float, complex) else leaf
    return Packed.of(jax.tree.map(floating, tree, is_leaf=is_module), is_floating)


def _matching(name: str, tree: Any, params: Packed) -> dict[int, Any]:
    arrays = _variables(tree).arrays
    if list(map(np.shape, arrays)) != list(map(np.shape, params.arrays)):
        raise ValueError(
            f"`{name}` is not shaped as `params`. To hold some parameters, leave `arc` unmasked, "
            "and pass optax.chain(optax.freeze(mask), arcjax.optax.arc())."
        )
    return dict(enumerate(arrays))


def _with_zeros(arrays: dict[int, Array], params: Packed) -> Any:
    """These at the variables' places, and zeros at those of the other arrays."""
    structure, others = params.rest
    zeros = tuple(jnp.zeros_like(leaf) if is_array(leaf) else leaf for leaf in others)
    return Packed(list(arrays.values()), (structure, zeros)).unpack()


def arc(method: ARp | None = None) -> optax.GradientTransformationExtraArgs:
    """One step of adaptive cubic regularization for each update, called as `optax.lbfgs` is.

    `update(grads, state, params, value=..., grad=..., value_fn=..., **extra)` tries one step on
    `value_fn(params, **extra)`, which may be a new batch each time. A rejected step gives a zero
    update and raises σ. If an earlier transformation in a chain has changed `grads` from `grad`,
    the difference joins the loss as a linear term. A leaf whose `grads` are all zero stays put, as
    does an entry that was set to zero, so `optax.freeze` and masks hold. The update needs no
    learning rate.

    Args:
        method: An `ARC` or `ARp`. `None` is matrix-free, with up to 250 products a step.

    Examples:
        >>> import arcjax.optax, jax, jax.numpy as jnp, optax
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> optimizer, x = arcjax.optax.arc(), jnp.ones(2)
        >>> state = optimizer.init(x)
        >>> for _ in range(5):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     extra = {"value": value, "grad": grad, "value_fn": loss}
        ...     updates, state = optimizer.update(grad, state, x, **extra)
        ...     x = optax.apply_updates(x, updates)
        >>> [round(entry, 3) for entry in x.tolist()]
        [3.0, 3.0]
    """
    method = ARC(subproblem=Lanczos(max_products=250)) if method is None else method
    if not isinstance(method, ARp) or isinstance(method.hessian, LBFGS):
        raise TypeError(
            "`method` must be ARC(...) or ARp(...), without LBFGS, whose pairs would be lost."
        )

    def init(params: Any) -> ARCState:
        variables = _variables(params)
        layout = Layout(variables.arrays)
        zeros = dict(enumerate(map(jnp.zeros, layout.shapes, layout.dtypes)))
        # `init` does not see the loss, whose dtype `value_and_grad_from_state` expects here.
        precision = jnp.bfloat16 if set(layout.dtypes) == {jnp.dtype("bfloat16")} else layout.dtype
        sigma, value = jnp.zeros((), layout.dtype), jnp.full((), jnp.inf, precision)
        return ARCState(jnp.int32(0), sigma, value, _with_zeros(zeros, variables))

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Any = None,
        grad: Any = None,
        value: Any = None,
        **extra: Any,
    ) -> tuple[Any, ARCState]:
        if params is None or value_fn is None:
            raise TypeError("`params` and `value_fn` are needed; pass both, as to optax.lbfgs.")
        variables, extra = _variables(params), _accepted_by(value_fn, extra)

        def loss(arrays: dict[int, Array]) -> Array:
            return value_fn(Packed(list(arrays.values()), variables.rest).unpack(), **extra)

        updates = _matching("updates", updates, variables)
        grad = updates if grad is None else _matching("grad", grad, variables)
        call = describe("value_fn", loss, dict(enumerate(variables.arrays)), (), method=method)
        change, sigma, value, grad = dispatch.run(
            call, single_step, state.sigma, updates, grad, state.value
        )
        following = ARCState(state.count + 1, sigma, value, _with_zeros(grad, variables))
        return _with_zeros(change, variables), following

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
