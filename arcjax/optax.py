"""ARC as an Optax transformation, for people who keep their own training loop."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from arcjax._src.kernels.linalg import dot
from arcjax._src.methods.arp.method import ARC, ARp
from arcjax._src.parts.problem import Goal
from arcjax._src.parts.quasi_newton import LBFGS
from arcjax._src.problem.call import describe
from arcjax._src.problem.flatten import Flattened
from arcjax._src.problem.variables import Layout
from arcjax._src.run import loop
from arcjax._src.subproblems.lanczos import Lanczos

__all__ = ["ARCState", "arc"]


class ARCState(NamedTuple):
    """The state of `arc`.

    Attributes:
        count: Updates so far.
        sigma: The regularization weight; 0 before the first update.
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


def arc(method: ARp | None = None) -> optax.GradientTransformationExtraArgs:
    """One step of adaptive cubic regularization for each update, called as `optax.lbfgs` is.

    `update(grads, state, params, value=..., grad=..., value_fn=..., **extra)` tries one step on
    `value_fn(params, **extra)`, which may be a new batch each time. A rejected step gives a zero
    update and raises σ. If an earlier transformation in a chain has changed `grads` from `grad`,
    the difference joins the loss as a linear term. The update needs no learning rate.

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
        zero = jnp.zeros((), Layout(params).dtype)
        return ARCState(jnp.int32(0), zero, zero + jnp.inf, jax.tree.map(jnp.zeros_like, params))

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
        layout, extra = Layout(params), _accepted_by(value_fn, extra)
        x = layout.flatten(params)
        tilt = 0 * x if grad is None else layout.flatten(updates) - layout.flatten(grad)

        def loss(y: Array) -> Array:
            return value_fn(layout.unflatten(y), **extra)

        flat = Flattened(
            describe("value_fn", lambda y: loss(y) + dot(tilt, y - x), x, (), method=method)
        )
        assert isinstance(flat.method, ARp)
        carried, goal = {"sigma": state.sigma}, Goal(tol=jnp.zeros_like(state.sigma))
        with jax.default_matmul_precision("highest"):
            # σ belongs to its norm, and the state holds no scale.
            choices = dataclasses.replace(flat.method._choices(flat.problem, x), equilibrates=False)
            algorithm = choices.assemble(flat.problem, goal)
            outcome = loop.iterate(flat.problem, algorithm, x, carried, jnp.int32(1), flat.valid)
        solution = outcome.solution
        reached, gradient = jax.value_and_grad(loss)(solution.x)
        sigma = jnp.where(jnp.isfinite(solution.fun), solution.carried["sigma"], state.sigma)
        following = ARCState(
            state.count + 1, sigma, reached.astype(x.dtype), layout.unflatten(gradient)
        )
        return layout.unflatten(solution.x - x), following

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
