"""General constraints as equalities c(w) = 0 in w = (x, z), with slacks z ≥ 0."""

from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import pytree, static
from arcjax._src.core.algorithm import Solution
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import norm
from arcjax._src.linalg.matrices import Full, Matrix, jacobian_of
from arcjax._src.sets.domains import Bounds, Domain, Projected

# The most variables and slacks, and entries in all tangents of one array, for dense algebra.
DENSE_SIZE, DENSE_TANGENTS = 200, 2**25


@pytree
class Slacked:
    problem: Problem
    size: int = static()
    equalities: int = static()
    slacks: int = static()
    dtype: Any = static()

    @staticmethod
    def of(problem: Problem, x: Array) -> "Slacked":
        return Slacked(problem, x.size, *problem.oracle.count_constraints(x), x.dtype)

    @property
    def rows(self) -> int:
        return self.equalities + self.slacks

    @property
    def small(self) -> bool:
        few = self.size + self.slacks <= DENSE_SIZE and self.rows <= 10 * DENSE_SIZE
        return few and (self.size * self.problem.width <= DENSE_TANGENTS or self.size <= 8)

    def join(self, x: Array, slacks: Any = 0) -> Array:
        if not self.slacks:
            return x
        return xp.concatenate([x, xp.broadcast_to(xp.asarray(slacks, x.dtype), (self.slacks,))])

    def with_slacks(self, x: Array) -> Array:
        """The w whose slacks suit x best."""
        return self.join(x, xp.maximum(self.problem.oracle.constraints(x)[self.equalities :], 0))

    def residuals(self, values: Array, w: Array) -> Array:
        """c(w), from the constraints' `values` at its x."""
        return values - xp.pad(w[self.size :], (self.equalities, 0)) if self.slacks else values

    def constraints(self, w: Array) -> Array:
        return self.residuals(self.problem.oracle.constraints(w[: self.size]), w)

    def jacobian(self, w: Array, dense: bool) -> Matrix:
        if not dense:
            return jacobian_of(Partial(Slacked.constraints, self), w, False)
        own = self.problem.oracle.constraint_jacobian(w[: self.size], True)
        assert isinstance(own, Full)
        slacks = -np.eye(self.rows, self.slacks, -self.equalities, self.dtype)
        return Full(xp.concatenate([own.entries, slacks], axis=1))

    def shortfalls(self, values: Array) -> Array:
        return xp.where(np.arange(self.rows) < self.equalities, values, xp.minimum(values, 0))

    def violation(self, values: Array) -> Array:
        return norm(self.shortfalls(values))

    def domain(self) -> Domain | None:
        own, size = self.problem.domain, self.size
        if not self.slacks:
            return own
        if isinstance(own, Projected):
            return Projected(Partial(Slacked._project, self))
        free = xp.full(size, xp.inf, self.dtype)
        lower, upper = (own.lower, own.upper) if isinstance(own, Bounds) else (-free, free)
        return Bounds(self.join(lower, 0), self.join(upper, xp.inf))

    def _project(self, w: Array) -> Array:
        assert self.problem.domain is not None
        slacks = w[self.size :]
        return self.join(
            self.problem.domain.project(w[: self.size]), xp.where(slacks > 0, slacks, 0)
        )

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
            ineq=None if problem.ineq is None else xp.maximum(held[self.size :], 0),
            bounds=None if problem.domain is None else held[: self.size],
            violation=self.violation(values),
            carried=carried | {"shortfalls": self.shortfalls(values)},
            **fields,
        )
