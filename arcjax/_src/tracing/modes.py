"""Forward and reverse derivatives of a function that JAX can differentiate in one mode only.

A `while_loop` has no reverse rule, and a `custom_vjp` no forward one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from arcjax._src.backend import autodiff
from arcjax._src.backend.config import own_modes
from arcjax._src.backend.control import with_leaves
from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.variables import is_floating

Function = Callable[..., Array]

# Entries in one batch of Jacobian rows or columns.
MOST_ENTRIES = 2**22


def _works(function: Callable[..., Any], *values: Any) -> bool:
    try:
        jax.eval_shape(function, *values)
    except Exception:  # JAX has no one class for a missing rule.
        return False
    return True


def are_all_known(jaxpr: Any) -> bool:
    """Whether each operation is known to have all derivatives, which spares a trial of them."""
    return all(
        equation.primitive.name in primitives.DIFFERENTIABLE
        or equation.primitive.name == "custom_jvp_call"
        and jaxprs.is_from_jax(equation.params["jvp_jaxpr_fun"])
        for equation in jaxprs.equations(jaxpr)
    )


def has_all_modes(jaxpr: Any, function: Function, *values: Any) -> bool:
    """Whether JAX's own derivatives exist in both modes, up to the second, in all of the values."""
    # A `custom_vjp` has no forward rule, and a trial of one would take as long as a gradient.
    if jaxprs.mentions(jaxpr, ("custom_vjp_call",)):
        return False
    moving = [i for i, value in enumerate(values) if is_floating(value)]

    def reverse_over_forward(*values: Any) -> Any:
        def forward(*parts: Any) -> Any:
            return jax.jvp(lambda *p: function(*with_leaves(values, moving, list(p))), parts, parts)

        outputs, pullback = jax.vjp(forward, *(values[i] for i in moving))
        return pullback(outputs)

    return _works(reverse_over_forward, *values)


def _of_one(function: Function, values: tuple[Any, ...], index: int) -> Function:
    return lambda value: function(*values[:index], value, *values[index + 1 :])


def _over_units(linear: Function, like: Array) -> Array:
    def image(position: Array) -> Array:
        return linear((jnp.arange(like.size) == position).astype(like.dtype).reshape(like.shape))

    if like.size**2 <= MOST_ENTRIES:
        return jax.vmap(image)(jnp.arange(like.size))
    return lax.map(image, jnp.arange(like.size), batch_size=max(1, MOST_ENTRIES // like.size))


def _jacobian(function: Function, index: int, forward: bool) -> Function:
    """The Jacobian in one argument, with a row for each output."""

    def jacobian(*values: Any) -> Array:
        partial, at = _of_one(function, values, index), jnp.asarray(values[index])
        if forward:
            return _over_units(lambda v: autodiff.jvp(partial, (at,), (v,))[1].ravel(), at).T
        value, pullback = autodiff.vjp(partial, at)
        return _over_units(lambda weights: pullback(weights)[0].ravel(), value)

    return jacobian


def _transposed_pullback(function: Function, index: int) -> Function:
    def push(tangent: Array, *values: Any) -> Array:
        value, pullback = autodiff.vjp(_of_one(function, values, index), values[index])
        return autodiff.vjp(pullback, jnp.zeros_like(value))[1]((tangent,))[0]

    return push


def with_both_modes(function: Function) -> Function:
    """The same function, whose derivatives of every order go through the mode that it has.

    An ODE solver's own rules take seconds to trace, so each Jacobian is tried and traced once.
    """
    has_mode: dict[tuple[int, bool], bool] = {}

    @functools.cache
    def jacobian(index: int, forward: bool) -> Function:
        return jax.jit(_jacobian(function, index, forward), inline=True)

    @functools.cache
    def completed_jacobian(index: int, forward: bool) -> Function:
        return with_both_modes(jacobian(index, forward))

    def term(values: tuple[Any, ...], index: int, tangent: Array, value: Array) -> Array:
        for mode in (True, False):
            if (index, mode) not in has_mode:
                has_mode[index, mode] = _works(jacobian(index, mode), *values)
        forward = has_mode[index, True]
        reverse = has_mode[index, False]
        if forward and reverse:
            return autodiff.jvp(_of_one(function, values, index), (values[index],), (tangent,))[1]
        if reverse and value.size > 1 and value.size * tangent.size > MOST_ENTRIES:
            push = _transposed_pullback(function, index)
            if _works(push, tangent, *values):
                return push(tangent, *values)
        matrix = completed_jacobian(index, forward)(*values)
        return jnp.real(matrix @ tangent.ravel()).reshape(value.shape).astype(value.dtype)

    @own_modes()
    def rule(values: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        value = completed(*values)
        terms = [
            term(values, index, tangent, value)
            for index, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return value, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(value)

    completed = jax.custom_jvp(lambda *values: function(*values))
    completed.defjvp(rule, symbolic_zeros=True)
    return completed


def smoothness(function: Function, *values: Any) -> int:
    """How many derivatives exist in the first argument, counted up to 2."""
    first = _jacobian(lambda *given: jnp.sum(function(*given)), 0, False)
    if not _works(first, *values):
        return 0
    return 1 + _works(_jacobian(first, 0, True), *values)
