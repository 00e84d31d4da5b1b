"""A user's function traced once, with everything it closes over made explicit."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from arcjax._src.backend.config import full_precision, users_precision
from arcjax._src.backend.queries import pytree, query, static
from arcjax._src.core.costs import Cost
from arcjax._src.tracing import jaxprs, keys, modes, primitives, singularities
from arcjax._src.tracing.arguments import without_tracer
from arcjax._src.tracing.costs import cost_of
from arcjax._src.tracing.outline import key_with_values
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.variables import is_floating


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A function as the user wrote it."""

    jaxpr: Any  # open
    constants: list[Any]  # with an `Argument` for each that is traced


class Code:
    """What a traced function does with its vectors and constants.

    Two are equal if they have the same `key`, so the host traces their derivatives only once.
    """

    def __init__(self, run: Callable[..., Any], graph: Graph, key: Callable[[], Hashable]) -> None:
        self.run = run
        self.graph = graph
        self._key = functools.cache(key)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: Any) -> bool:
        return self is other or type(other) is Code and self._key() == other._key()


@pytree
class Traced:
    """A function of flat vectors, as a pytree whose leaves are the values it depends on."""

    constants: list[Any]
    code: Code = static()
    cost: Cost = static()
    smoothness: int = static()  # how many derivatives exist, counted up to 2
    cusps: bool = static()  # whether a slope can be infinite where the value is not
    flattens: bool = static()  # whether it holds a function that nears a limit, as exp does

    @property
    def graph(self) -> Graph:
        return self.code.graph

    @query
    def __call__(self, *vectors: Array) -> Any:
        return self.code.run(*vectors, *self.constants)


def make_jaxpr(name: str, function: Callable[..., Any], *like: Any) -> tuple[Any, Any]:
    """The closed jaxpr and the output's shapes. JAX caches these, so pass a new `function`."""
    try:
        with users_precision():
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
            return jaxprs.without_own_refs(closed), shapes
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes its argument to NumPy or SciPy, which JAX cannot differentiate; "
            "use jax.numpy and jax.scipy in it."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"`{name}` needs the value of a traced number, as `if`, `float` and `math` do; "
            "use jnp.where, jax.lax.cond and jax.numpy in it."
        ) from error


def trace_at(name: str, function: Callable[..., Any], start: Any, *inputs: Any) -> tuple[Any, Any]:
    """The same for `function(start, *inputs)`, whose pytrees may hold more than arrays."""
    variables, given = Packed.of(start, is_floating), Packed.of(inputs)
    call = lambda p, rest: Packed.of(function(p.unpack(), *rest.unpack()))
    closed, output = make_jaxpr(name, call, variables, given)
    return closed, output.unpack()


def trace(name: str, function: Callable[..., Any], *like: Array, smooth: bool = True) -> Traced:
    """Trace `function`. If `smooth`, it returns one array, and gets both modes of derivative."""
    closed, shapes = make_jaxpr(name, function, *like)
    structure = jax.tree.structure(shapes)
    count = len(like)
    jaxpr, constants = jaxprs.opened(closed)
    stand_ins = list(map(without_tracer, constants))
    infinite = singularities.infinite_among(jaxpr, constants) if smooth else []
    guarded = singularities.guarded(jaxpr, constants, infinite) if smooth else None

    def program(*values: Any) -> Any:
        if guarded is not None:
            return structure.unflatten(guarded(*values))
        return structure.unflatten(jaxprs.evaluate(jaxpr, *values[count:], *values[:count]))

    cusps = jaxprs.mentions(jaxpr, primitives.CUSPS)
    flattens = jaxprs.mentions(jaxpr, primitives.FLATTENING)
    graph = Graph(jaxpr, stand_ins)
    cost = cost_of(closed)
    known = modes.are_all_known(jaxpr)

    def key() -> Hashable:
        """A user's derivative rule, or a tracer in a jaxpr, makes a function like no other."""
        if known:
            with contextlib.suppress(keys.TracerInKey):
                rules = [
                    equation.params["jvp_jaxpr_fun"].debug_info.func_src_info
                    for equation in jaxprs.equations(jaxpr)
                    if equation.primitive.name == "custom_jvp_call"
                ]
                return keys.Key(key_with_values(jaxpr), structure, *rules, smooth, *infinite)
        return object()

    if not smooth or known or modes.has_all_modes(jaxpr, program, *like, *constants):
        return Traced(constants, Code(program, graph, key), cost, 2, cusps, flattens)
    completed = modes.with_both_modes(program)
    # JAX keeps these traces for the solve only if its settings are the same.
    with full_precision():
        smoothness = modes.smoothness(completed, *like, *constants)
    if smoothness == 0:
        raise TypeError(
            f"`{name}` has no derivative that JAX can take; give the operation that lacks one, "
            "such as a host callback, a jax.custom_jvp or jax.custom_vjp rule."
        )
    return Traced(constants, Code(completed, graph, object), cost, smoothness, cusps, flattens)
