"""Derivatives of a solution, from its optimality conditions and not from the steps to it.

With G = ∇ₓL and P the projection onto the set, a solution has x = P(x − t·G), and c(x) = 0 on its
active constraints. Let D be P's Jacobian, H = ∇ₓ²L, A = ∇c, and write dx = D·w + Ṗ, where a dot is
the change at fixed x. Then w and the multipliers' change solve a symmetric system:

    [ (D − D²)/t + DHD   −DAᵀ ] [ w  ]   [ D(Ṗ/t − HṖ − Ġ) ]
    [ −AD                  0  ] [ dλ ] = [ AṖ + ċ          ]

Where a barrier leaves open whether a bound holds, L gains the barrier's curvature there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from arcjax._src.backend import autodiff
from arcjax._src.backend.config import full_precision, own_modes
from arcjax._src.backend.control import with_leaves
from arcjax._src.core.algorithm import Solution
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import has_derivative
from arcjax._src.drivers.batching import grouped_for
from arcjax._src.drivers.default_precision import default_on_cpu
from arcjax._src.drivers.loop import Outcome
from arcjax._src.drivers.residual_system import has_jacobian, solve_by_jacobian
from arcjax._src.drivers.tangent_system import ROW_PROBES, TangentSystem
from arcjax._src.linalg import (
    Operator,
    dot,
    finite_or_zero,
    generic_vector,
    identity,
    largest,
    quotient,
    row_norms,
)
from arcjax._src.sets.domains import Bounds, Projected
from arcjax._src.tracing.packing import Packed


def _hold(box: Bounds, solution: Solution) -> Callable[[Any, Array], Array]:
    """What puts each variable that a bound holds on that bound, in this box or a moved one."""
    assert solution.bounds is not None
    upper = solution.bounds < 0
    lower = ~upper & ((solution.bounds > 0) | (box.lower == box.upper))
    return lambda moved, z: jnp.where(lower, moved.lower, jnp.where(upper, moved.upper, z))


def _on_its_face(problem: Problem, solution: Solution, units: Array) -> tuple[Array, Array | bool]:
    """x without a barrier's gaps, and the constraints that a free variable can change there.

    A gap would couple the other constraints to free variables, faintly but rigidly. A trace of it
    stays, since a function may be singular on the bound itself.
    """
    x, box, precision = solution.x, problem.domain, problem.precision
    if not (isinstance(box, Bounds) and problem.constrained):
        return x, True
    hold = _hold(box, solution)
    ends, free = hold(box, x), hold(Bounds(0 * x, 0 * x), units)
    x = jnp.where(x == ends, x, jnp.nextafter(ends + precision.eps * (x - ends), x))
    push = autodiff.linearize(problem.oracle.constraints, x)[1]
    both = jnp.stack([free, units])
    slopes = row_norms(lambda v: jax.vmap(push)(both * v), x, ROW_PROBES)
    return x, slopes[0] >= precision.accuracy * slopes[1]


def _projection(
    problem: Problem, solution: Solution, x: Array, gradient: Array, hessian: Operator
) -> tuple[Any, Array, Any]:
    """P as a function of the problem and a point, the point x − t·G, and t."""
    domain = problem.domain
    if isinstance(domain, Projected):
        # Where the set does not bind, G is rounding, and a stride that made it as long as x would
        # leave the set. Then t is held to about 1/‖H‖, which moves x by no more than its error.
        probe = generic_vector(x.size, x.dtype)
        curvature = quotient(largest(finite_or_zero(hessian(probe))), largest(probe))
        stride = jnp.minimum(domain.stride(x, gradient), quotient(1, curvature, jnp.inf))
        stride = lax.stop_gradient(stride)
        return lambda given, z: given.domain.project(z), x - stride * gradient, stride
    if isinstance(domain, Bounds):
        hold = _hold(domain, solution)
        return lambda given, z: hold(given.domain, z), x, 1.0
    return lambda _, z: z, x, 1.0


def _dual_face(problem: Problem, multipliers: Array, gradient: Array) -> tuple[Operator, Any]:
    """For f + h(c), the multipliers maximize L over h's dual ball, so their t is negative."""
    if problem.outer is None:
        return identity, 1.0
    if problem.outer.norm is None:
        raise TypeError(
            "`h` is a function, whose kinks are not known, so the solution has no derivative "
            'here; pass h="l1", "l2" or "linf", or write the problem with `ineq`.'
        )
    # Where c vanishes its entries are rounding, which must not pass for a direction.
    stride = -lax.stop_gradient(1 / jnp.maximum(largest(gradient), problem.precision.half))
    return autodiff.linearize(problem.outer.norm.project, multipliers - stride * gradient)[
        1
    ], stride


def _barrier_term(problem: Problem, stiffness: Array, x: Array, values: Array) -> Array:
    """It has no value and no slope, and stiffens the gaps of x and of the inequalities."""
    box, side = problem.domain, stiffness[: x.size]
    if isinstance(box, Bounds):
        x -= jnp.where(side > 0, box.lower, jnp.where(side < 0, box.upper, 0))
    gaps = jnp.concatenate([x, values[values.size + x.size - stiffness.size :]])
    change = jnp.where(stiffness != 0, gaps - lax.stop_gradient(gaps), 0)
    return dot(jnp.abs(stiffness) * change, change) / 2


def _tangent(
    problem_at: Callable[[list[Any]], Problem],
    values: list[Any],
    changes: list[Any],
    solution: Solution,
) -> dict[str, Array]:
    """How the solution's fields move when the problem's `values` move by `changes`."""
    problem, size = problem_at(values), solution.x.size
    units = solution.carried.get("variables", jnp.ones_like(solution.x))
    x, movable = _on_its_face(problem, solution, units)
    eq, ineq = (x[:0] if part is None else part for part in (solution.eq, solution.ineq))
    multipliers = jnp.concatenate([eq, ineq])
    active = movable & jnp.concatenate([jnp.ones(eq.size, bool), ineq != 0])
    count = multipliers.size
    by_jacobian = has_jacobian(problem, size, count)
    if by_jacobian:
        multipliers = jnp.concatenate([multipliers, problem.function(x)])
        active = jnp.pad(active, (0, multipliers.size - count), constant_values=True)

    def lagrangian(given: Problem, y: Array, weights: Array) -> Array:
        if by_jacobian:
            # ½‖r‖² is the largest wᵀr − ½‖w‖², so the residuals act as multipliers.
            value = dot(weights[count:], given.function(y) - weights[count:] / 2)
        else:
            value = given.oracle.objective(y)
        values = given.oracle.constraints(y)
        value -= dot(weights[:count], values)
        if solution.stiffness is None:
            return value
        return value + _barrier_term(given, solution.stiffness, y, values)

    def conditions(given: Problem, y: Array, weights: Array) -> Array:
        return jnp.concatenate(jax.grad(lagrangian, (1, 2))(given, y, weights))

    at_solution, derivative = autodiff.linearize(
        lambda z: conditions(problem, z[:size], z[size:]), jnp.concatenate([x, multipliers])
    )
    gradient = at_solution[:size]
    hessian = lambda vector: autodiff.jvp(jax.grad(problem.oracle.objective), (x,), (vector,))[1]
    if problem.constrained and not by_jacobian:
        hessian = lambda vector: derivative(jnp.pad(vector, (0, multipliers.size)))[:size]
    project, outside, stride = _projection(problem, solution, x, gradient, hessian)
    _, face = autodiff.linearize(lambda z: project(problem, z), outside)

    def at_fixed_x(values: list[Any]) -> tuple[Array, Array, Array]:
        given = problem_at(values)
        return (
            lagrangian(given, x, multipliers),
            conditions(given, x, multipliers),
            project(given, outside),
        )

    _, (value_change, direct, carried_along) = autodiff.jvp(at_fixed_x, (values,), (changes,))

    dual_face, dual_stride = _dual_face(problem, multipliers, at_solution[size:])
    strides = jnp.concatenate([jnp.full_like(x, stride), jnp.full_like(multipliers, dual_stride)])

    def on_face(vector: Array) -> Array:
        return jnp.concatenate([face(vector[:size]), active * dual_face(vector[size:])])

    def system(vector: Array) -> Array:
        tangent = on_face(vector)
        if isinstance(problem.domain, Projected) or problem.outer is not None:
            return on_face(derivative(tangent) + (vector - tangent) / strides)
        return on_face(derivative(tangent))

    shift = jnp.concatenate([carried_along, 0 * multipliers])
    if problem.domain is not None:
        direct += derivative(shift)
    stiffness = jnp.zeros_like(strides)
    if solution.stiffness is not None:
        stiffness = jnp.abs(jnp.insert(solution.stiffness, size, 0 * eq))
    solve = TangentSystem(problem, x, multipliers, units, stiffness, on_face)
    if by_jacobian:
        solve = functools.partial(solve_by_jacobian, units, count, problem.precision)
    right = on_face(shift / stride - direct)
    motion = on_face(autodiff.symmetric_solve(system, right, default_on_cpu(solve)))

    fields = {"x": motion[:size] + carried_along, "fun": value_change}
    if solution.eq is not None:
        fields["eq"] = motion[size : size + eq.size]
    if solution.ineq is not None:
        fields["ineq"] = motion[size + eq.size : size + count]
    if solution.bounds is not None:
        fields["fun"] += dot(gradient, carried_along)  # the envelope theorem needs no solve
        fields["bounds"] = (solution.bounds != 0) * (direct + derivative(motion))[:size]
    return fields


def _zero_tangent(value: Any) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def differentiable(
    solve: Callable[[Problem, Any], Outcome], problem: Problem, settings: Any
) -> Outcome:
    """`solve(problem, settings)`, with the implicit derivative in the problem's arrays."""
    leaves, structure = jax.tree.flatten(problem)
    grouped = grouped_for(solve, problem, settings.x.size)

    @jax.custom_jvp
    def solved(leaves: list[Any], settings: Packed) -> Outcome:
        return grouped(structure.unflatten(leaves), settings.unpack())

    @own_modes()
    def rule(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Outcome, Outcome]:
        leaves, outcome = primals[0], solved(*primals)
        still = jax.tree.map(_zero_tangent, outcome)
        moving = [i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)]
        if not moving:
            return outcome, still

        def problem_at(values: list[Any]) -> Problem:
            return structure.unflatten(with_leaves(leaves, moving, values))

        # Masking both ends keeps a failed lane's NaN out, in forward and in reverse mode.
        usable = has_derivative(outcome.solution.status)
        changes = [jnp.where(usable, tangents[0][i], 0) for i in moving]
        with full_precision():
            fields = _tangent(problem_at, [leaves[i] for i in moving], changes, outcome.solution)
        fields = {name: jnp.where(usable, value, 0) for name, value in fields.items()}
        return outcome, still._replace(solution=still.solution._replace(**fields))

    solved.defjvp(rule, symbolic_zeros=True)
    return solved(leaves, Packed.of(settings))
