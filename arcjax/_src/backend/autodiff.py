"""JAX's derivatives, for any vectors and for either driver. On the host each is a query.

Within `shard_map`, JAX wants a tangent to be typed as varying between devices where its point is,
though it may be a constant, such as a column of the identity.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.tree_util import Partial

from arcjax._src.backend import meshes
from arcjax._src.backend.namespace import running
from arcjax._src.backend.queries import evaluate, query

Function = Callable[..., Any]


def _cast_like(point: Any) -> Callable[[Any], Any]:
    axes = meshes.varying_axes(point) if meshes.in_shard_map() else frozenset()
    return functools.partial(meshes.varying, axes)


@query
def value_and_grad(function: Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(x)


@query
def jvp(function: Function, points: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    cast = _cast_like((points, tangents))
    return jax.jvp(function, cast(points), cast(tangents))


@query
def _jacobian_times(function: Function, x: Any, has_aux: bool, tangent: Any) -> Any:
    return jax.jvp(function, (x,), (tangent,), has_aux=has_aux)[1]


@query
def _transpose_times(function: Function, x: Array, weights: Array) -> Array:
    return jax.vjp(function, x)[1](weights)[0]


def linearize(function: Function, x: Any, has_aux: bool = False) -> tuple[Any, ...]:
    """The value, the product with the Jacobian, and any `aux`."""
    if running.host is not None:
        output = evaluate(function, x)
        value, *aux = output if has_aux else (output,)
        return value, Partial(_jacobian_times, function, x, has_aux), *aux
    value, push, *aux = jax.linearize(function, x, has_aux=has_aux)
    cast = _cast_like(x)
    return value, lambda tangent: cast(push(cast(tangent))), *aux


def derivative(function: Function, x: Any) -> Function:
    """The product with the Jacobian alone."""
    if running.host is not None:
        return Partial(_jacobian_times, function, x, False)
    return linearize(function, x)[1]


def vjp(function: Function, x: Any) -> tuple[Any, Function]:
    """Only within a query, or under the compiled driver."""
    cast = _cast_like(x)
    value, pull = jax.vjp(lambda y: cast(function(y)), x)
    return value, lambda weights: pull(cast(weights))


def both_products(function: Function, x: Array) -> tuple[Array, Function, Function]:
    """The value, and the products with the Jacobian and with its transpose."""
    value, push = linearize(function, x)
    if running.host is not None:
        return value, push, Partial(_transpose_times, function, x)
    pull = jax.linear_transpose(push, x)
    cast = _cast_like(x)
    return value, push, lambda weights: pull(cast(weights))[0]


@query
def derivatives_along(function: Function, x: Array, direction: Array, count: int) -> list[Array]:
    """The 0th to `count`-th derivatives of t ↦ function(x + t·direction) at 0."""
    if count == 0:
        return [function(x)]
    lower, higher = jvp(
        lambda y: derivatives_along(function, y, direction, count - 1), (x,), (direction,)
    )
    return [*lower, higher[-1]]


@query
def higher_tensors(gradient: Function, x: Array, order: int) -> tuple[Array, ...]:
    """The derivative tensors of orders 2 to `order`, from one nest of forward passes."""

    def up_to(y: Array, depth: int) -> tuple[Array, ...]:
        if depth == 1:
            return (gradient(y),)

        def last_and_all(z: Array) -> tuple[Array, tuple[Array, ...]]:
            tensors = up_to(z, depth - 1)
            return tensors[-1], tensors

        highest, lower = jax.jacfwd(last_and_all, has_aux=True)(y)
        return *lower, highest

    return up_to(x, order)[1:]


def symmetric_solve(product: Function, right: Array, solve: Function) -> Array:
    """`solve(product, right)`, with the derivatives of an exact solution."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        # An eager `grad` hands its residuals back as if on explicit axes. A call retypes them.
        plain, solve = solve, lambda product, b: jax.jit(functools.partial(plain, product))(b)
    solved = lambda b: lax.custom_linear_solve(product, b, solve, symmetric=True)
    if not meshes.in_shard_map():
        return solved(right)
    # JAX casts what the two functions close over after it has traced them with other types.
    closed = jax.make_jaxpr(solved)(right)
    *casts, last = closed.eqns
    inputs = (*closed.constvars, *closed.invars)
    known: dict[Any, Any] = dict(zip(inputs, (*closed.consts, right), strict=True))
    known |= {cast.outvars[0]: known[cast.invars[0]] for cast in casts}
    return last.primitive.bind(*(known[var] for var in last.invars), **last.params)[0]
