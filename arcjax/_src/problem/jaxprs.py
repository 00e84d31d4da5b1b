"""Reading and running jaxprs, in the ways that differ between versions of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core, source_info_util

from arcjax._src.kernels.control import with_leaves

Closed: Any = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def needed(jaxpr: Any) -> list[Any]:
    """The equations that its outputs depend on."""
    variables = lambda atoms: {atom for atom in atoms if isinstance(atom, core.Var)}
    wanted, found = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted |= variables(equation.invars)
            found.append(equation)
    return found[::-1]


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def without_constants(closed: Any) -> Any:
    """Its jaxpr, which then holds none of their values. The newest JAX keeps them inside."""
    return Closed(closed.jaxpr, [None] * len(closed.consts)).jaxpr


def bind(equation: Any, *arrays: Any) -> Any:
    with equation.ctx.manager:
        parameters = equation.primitive.get_bind_params(equation.params)
        return equation.primitive.bind(*arrays, **parameters)


def at_source(equation: Any) -> Any:
    """A context in which errors and profiles point at the user's own line and named scope."""
    source = equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    return source_info_util.user_context(source.traceback, name_stack=names)


def scan_carry(equation: Any) -> range:
    """Where the carry is among a scan's operands: after the constants, before the sequences."""

    def whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])[0]
    end = whole(equation.invars, body.invars)
    return range(end - whole(equation.outvars, body.outvars), end)


def scan_with(equation: Any, body: Callable[..., list[Any]], arrays: Sequence[Any]) -> list[Any]:
    """The scan, with `body` in place of its own."""
    places = scan_carry(equation)

    def step(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*arrays[: places.start], *carry, *entries)
        return outputs[: len(places)], outputs[len(places) :]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    first, sequences = arrays[places.start : places.stop], arrays[places.stop :]
    last, stacked = lax.scan(step, list(first), list(sequences), **options)
    return last + stacked


def checkpoint_with(equation: Any, body: Callable[..., Any], arrays: Sequence[Any]) -> list[Any]:
    """The `jax.checkpoint`, with `body` in place of its own."""
    options = {key: equation.params[key] for key in ("prevent_cse", "policy")}
    return jax.checkpoint(body, **options)(*arrays)  # pyright: ignore[reportPrivateImportUsage]


def custom_rule(equation: Any) -> Any:
    """The closed jaxpr of the derivative that a `custom_jvp` or `custom_vjp` defines."""
    given, avals = equation.params, [var.aval for var in equation.invars]
    own = range(given["num_consts"], len(avals))
    moving = [i for i in own if jnp.issubdtype(avals[i].dtype, jnp.inexact)]
    if equation.primitive.name == "custom_jvp_call":  # A third of the time that `jax.jvp` takes
        zeros = [given["symbolic_zeros"] and i not in moving for i in own]
        return Closed(*given["jvp_jaxpr_fun"].call_wrapped(*zeros)[:2])

    def derivative(*arrays: Any) -> Any:
        def call(*parts: Any) -> list[Any]:
            outputs = bind(equation, *with_leaves(arrays, moving, list(parts)))
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        outputs, pullback = jax.vjp(call, *(arrays[i] for i in moving))
        return pullback(outputs)

    return jax.make_jaxpr(derivative)(*avals)
