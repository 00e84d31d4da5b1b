"""Work that only JAX can do, such as a derivative of the user's function.

The compiled driver inlines a query. The host driver traces it once, and then runs that trace on
NumPy arrays. It finds the trace by the structure of the arguments. So a query gets its arrays only
as leaves of its arguments, and a function among them is a `Partial` and never a closure.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import jax
from jax.tree_util import Partial

from arcjax._src.backend.namespace import running, xp

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def query(question: F) -> F:
    @functools.wraps(question)
    def ask(*arguments: Any) -> Any:
        host = running.host
        return question(*arguments) if host is None else host.answer(question, arguments)

    return cast(F, ask)


def as_traced(asked: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """On the host, a query as a function for other queries to differentiate.

    JAX differentiates a gradient's trace in a third of the time that it takes with the gradient.
    """
    assert running.host is not None
    return running.host.trace_of(inspect.unwrap(asked), arguments)


def traced_once(function: F) -> F:
    """The compiled driver would otherwise trace and lower the function anew for each call."""
    return cast(F, jax.jit(function)) if running.host is None else function


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(kind: type[T]) -> type[T]:
    """A frozen dataclass that a query can take. It is many times quicker than Equinox's module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(kind))


@query
def evaluate(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


@query
def output_size(function: Callable[[Any], Any], x: Any) -> int:
    return jax.eval_shape(function, x).size


@query
def _on_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    return jax.vmap(function)(rows)


def vmap(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """`jax.vmap`. On the host, a `Partial` gets all rows in one query, and any other one by one."""

    def mapped(rows: Any) -> T:
        if running.host is None:
            return jax.vmap(function)(rows)
        if isinstance(function, Partial):
            return _on_rows(function, rows)
        count = len(jax.tree.leaves(rows)[0])
        outputs = [function(jax.tree.map(lambda leaf, i=i: leaf[i], rows)) for i in range(count)]
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs)

    return mapped


def in_turn(function: Callable[[Any], T], rows: Any) -> T:
    """`function` on each row, one after another."""
    return jax.lax.map(function, rows) if running.host is None else vmap(function)(rows)
