"""One step of ARp on a loss that may change before the next, with only σ carried over."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.api.call import Call
from arcjax._src.api.flatten import flatten, method_of
from arcjax._src.backend.config import full_precision
from arcjax._src.core.problem import Goal
from arcjax._src.drivers.default_precision import default_on_cpu
from arcjax._src.drivers.loop import Loop
from arcjax._src.linalg import dot, norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.arp.method import ARp
from arcjax._src.tracing.variables import Layout


class Stepped(NamedTuple):
    change: Any
    sigma: Array
    value: Array
    gradient: Any


def _held(updates: Array, gradient: Array) -> Array:
    """The entries of one leaf that an earlier transformation has stopped.

    A whole leaf of zeros counts even if its gradient is zero too, since curvature would move it.
    """
    stopped = (updates == 0) & ((gradient != 0) | jnp.all(updates == 0))
    return jnp.where(stopped, 1 + 1j if jnp.iscomplexobj(updates) else 1, 0).astype(updates.dtype)


def single_step(call: Call, sigma: Array, updates: Any, gradient: Any, value: Array) -> Stepped:
    """`updates` is the `gradient` as earlier transformations left it. `value` gives a dtype."""
    flat = flatten(call)
    layout, x, loss = Layout(call.start), flat.x, flat.problem.function
    held = layout.flatten(jax.tree.map(_held, updates, gradient)) != 0
    tilt = layout.flatten(updates) - layout.flatten(gradient)

    def objective(y: Array) -> Array:
        y = jnp.where(held, x, y)
        return loss(y) + dot(tilt, y - x)

    def restricted(product: Any) -> Any:
        return product and (lambda y, v: jnp.where(held, 0, product(y, jnp.where(held, 0, v))))

    problem = flat.problem.derived(
        objective,
        hessian=restricted(flat.problem.hessian),
        preconditioner=restricted(flat.problem.preconditioner),
    )
    method = method_of(call, flat.problem)
    assert isinstance(method, ARp)
    with full_precision():
        # σ belongs to its norm, and the state holds no scale.
        choices = dataclasses.replace(method._choices(problem, x), equilibrates=False)
        algorithm = choices.assemble(problem, Goal(tol=jnp.zeros_like(sigma)))
        # One step claims no solution, so it needs no certificate.
        stop = dataclasses.replace(algorithm.stop, shuns_saddles=False)
        algorithm = dataclasses.replace(algorithm, stop=stop)
        carried, once = {"sigma": sigma}, jnp.int32(1)
        loop = Loop(problem, algorithm, once, rows=2)
        run = default_on_cpu(loop.compiled)(loop.start(x, carried, flat.valid))
        outcome = loop.finish(run, flat.valid)
    solution, rows = outcome.solution, outcome.history
    assert rows is not None

    # A step that rounding hides says nothing about σ, which would rise until no loss could move x.
    precision, length = problem.precision, rows["step_norm"][1]
    visible = rows["optimality"][0] * length > precision.rounding * jnp.abs(rows["fun"][0])
    visible &= length > Precision.of(x).eps * norm(x)
    learned = jnp.where(visible, solution.carried["sigma"], 0)

    reached = layout.flatten(layout.unflatten(jnp.where(held, x, solution.x)))  # rounded as stored
    lowered, slope = jax.value_and_grad(loss)(reached)
    return Stepped(
        layout.unflatten(reached - x),
        jnp.where(jnp.isfinite(solution.fun), learned, sigma),
        lowered.astype(value.dtype),
        layout.unflatten(slope),
    )
