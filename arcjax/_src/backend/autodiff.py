"""JAX's derivatives, for any vectors.

Within `shard_map`, JAX wants a tangent to be typed as varying between devices where its point is,
though it may be a constant, such as a column of the identity.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from arcjax._src.backend import meshes

Function = Callable[..., Any]


def _cast_like(point: Any) -> Callable[[Any], Any]:
    axes = meshes.varying_axes(point) if meshes.in_shard_map() else frozenset()
    return functools.partial(meshes.varying, axes)


def jvp(function: Function, points: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    cast = _cast_like((points, tangents))
    return jax.jvp(function, cast(points), cast(tangents))


def linearize(function: Function, x: Any, has_aux: bool = False) -> tuple[Any, ...]:
    (value, push, *aux), cast = jax.linearize(function, x, has_aux=has_aux), _cast_like(x)
    return value, lambda tangent: cast(push(cast(tangent))), *aux


def vjp(function: Function, x: Any) -> tuple[Any, Function]:
    cast = _cast_like(x)
    value, pull = jax.vjp(lambda y: cast(function(y)), x)
    return value, lambda weights: pull(cast(weights))


def linear_transpose(push: Function, x: Any) -> Function:
    pull, cast = jax.linear_transpose(push, x), _cast_like(x)
    return lambda weights: pull(cast(weights))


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
