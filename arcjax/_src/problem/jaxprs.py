"""Reading and running jaxprs, in the ways that differ between versions of JAX."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core, source_info_util

Closed: Any = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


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
