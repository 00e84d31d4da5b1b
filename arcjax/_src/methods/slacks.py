"""General constraints as equalities c(w) = 0 in w = (x, z), with slacks z ≥ 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.core.algorithm import Solution
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import norm
from arcjax._src.linalg.matrices import Full, Matrix, jacobian_of
from arcjax._src.sets.domains import Bounds, Domain, Projected

# The most variables and slacks, and entries in all tangents of one array, for dense algebra.
DENSE_SIZE, DENSE_TANGENTS = 200, 2**25


class Slacked:
    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.size, self.dtype = problem, x.size, x.dtype
        self.equalities, self.slacks = (
            0 if part is None else jax.eval_shape(part, x).size
            for part in (problem.eq, problem.ineq)
        )
        self.rows = self.equalities + self.slacks
        self.small = self.size + self.slacks <= DENSE_SIZE and self.rows <= 10 * DENSE_SIZE
        self.small &= self.size * problem.width <= DENSE_TANGENTS or self.size <= 8

    def join(self, x: Array, slacks: Any = 0) -> Array:
        if not self.slacks:
            return x
        return jnp.concatenate([x, jnp.broadcast_to(jnp.asarray(slacks, x.dtype), (self.slacks,))])

    def with_slacks(self, x: Array) -> Array:
        """The w whose slacks suit x best."""
        return self.join(x, jnp.maximum(self.problem.constraints(x)[self.equalities :], 0))

    def residuals(self, values: Array, w: Array) -> Array:
        """c(w), from the constraints' `values` at its x."""
        return values - jnp.pad(w[self.size :], (self.equalities, 0)) if self.slacks else values

    def constraints(self, w: Array) -> Array:
        return self.residuals(self.problem.constraints(w[: self.size]), w)

    def jacobian(self, w: Array, dense: bool) -> Matrix:
        if not dense:
            return jacobian_of(self.constraints, w, False)
        own = jacobian_of(self.problem.constraints, w[: self.size], True)
        assert isinstance(own, Full)
        slacks = -np.eye(self.rows, self.slacks, -self.equalities, self.dtype)
        return Full(jnp.concatenate([own.entries, slacks], axis=1))

    def shortfalls(self, values: Array) -> Array:
        return jnp.where(np.arange(self.rows) < self.equalities, values, jnp.minimum(values, 0))

    def violation(self, values: Array) -> Array:
        return norm(self.shortfalls(values))

    def domain(self) -> Domain | None:
        own, size = self.problem.domain, self.size
        if not self.slacks:
            return own
        if isinstance(own, Projected):
            return Projected(
                lambda w: self.join(own.project(w[:size]), jnp.where(w[size:] > 0, w[size:], 0))
            )
        free = jnp.full(size, jnp.inf, self.dtype)
        lower, upper = (own.lower, own.upper) if isinstance(own, Bounds) else (-free, free)
        return Bounds(self.join(lower, 0), self.join(upper, jnp.inf))

    def solution(
        self,
        w: Array,
        values: Array,
        multipliers: Array,
        held: Array,
        carried: dict[str, Array],
        **fields: Any,
    ) -> Solution:
        """`held` is the part of the Lagrangian's gradient that w's set holds back, or zero."""
        problem = self.problem
        return Solution(
            x=w[: self.size],
            eq=None if problem.eq is None else multipliers[: self.equalities],
            ineq=None if problem.ineq is None else jnp.maximum(held[self.size :], 0),
            bounds=None if problem.domain is None else held[: self.size],
            violation=self.violation(values),
            carried=carried | {"shortfalls": self.shortfalls(values)},
            **fields,
        )
