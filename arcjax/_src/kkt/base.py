"""What a way of storing and factoring the KKT matrix gives a method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.backend import autodiff
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import Operator, identity
from arcjax._src.linalg.matrices import Matrix

T = TypeVar("T")


class Matrices(NamedTuple):
    hessian: Matrix  # of the Lagrangian
    jacobian: Matrix


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    values: Array  # of the constraints
    lagrangian: Array  # its gradient, which owes nothing to any pattern
    hessian: Matrix | None = None  # `None` if it is not stored
    jacobian: Matrix | None = None


class Factored(NamedTuple):
    """A factor of [[H + diag(primal), −Aᵀ], [A, diag(dual)]], where `dual` is positive."""

    definite: Array  # whether H + diag(primal) + Aᵀdiag(dual)⁻¹A is
    solve: Callable[[Array, Array], tuple[Array, Array]]  # for rows of right sides, in two parts


def first_order(problem: Problem, x: Array, weight: Any, multipliers: Array) -> Evaluation:
    """The functions at x, for the Lagrangian weight·f − multipliersᵀc."""
    value, gradient = jax.value_and_grad(problem.objective)(x)
    values, pull = autodiff.vjp(problem.constraints, x)
    return Evaluation(value, gradient, values, weight * gradient - pull(multipliers)[0])


def linearized(
    problem: Problem, x: Array, weight: Any, multipliers: Array
) -> tuple[Evaluation, Callable[[Array], tuple[Array, Array]]]:
    """The same, and v ↦ (Hv, Jv)."""

    def conditions(y: Array) -> tuple[tuple[Array, Array], Evaluation]:
        at = first_order(problem, y, weight, multipliers)
        return (at.lagrangian, at.values), at

    _, products, at = autodiff.linearize(conditions, x, has_aux=True)
    return at, products


@dataclasses.dataclass(frozen=True)
class Algebra(abc.ABC):
    problem: Problem

    @property
    @abc.abstractmethod
    def products(self) -> int:
        """The Hessian products in one evaluation."""

    @abc.abstractmethod
    def evaluate(self, x: Array, weight: Any, multipliers: Array) -> Evaluation: ...

    @abc.abstractmethod
    def blank(self, x: Array, values: Array) -> tuple[Matrix | None, Matrix | None]:
        """Whatever it stores of the Hessian and the Jacobian, as zeros to start a loop with."""

    def matrices(self, at: Evaluation, x: Array, weight: Any, multipliers: Array) -> Matrices:
        assert at.hessian is not None and at.jacobian is not None
        return Matrices(at.hessian, at.jacobian)

    @property
    def preconditions(self) -> bool:
        """Whether `preconditioner` takes a factorization."""
        return False

    def preconditioner(self, jacobian: Matrix, dual: Array) -> Operator:
        """For AAᵀ + diag(dual), where A is the Jacobian in any units."""
        return identity


class Factoring(Algebra):
    def on_platform(self, use: Callable[["Factoring"], T]) -> T:
        """`use(algebra)`, for an algebra that stores the same matrices and suits the platform."""
        return use(self)

    @property
    def precise(self) -> bool:
        """Whether its factor is spared the rounding of Aᵀdiag(dual)⁻¹A."""
        return False

    @abc.abstractmethod
    def factor(self, matrices: Matrices, primal: Array, dual: Array) -> Factored: ...


def lifted(
    jacobian: Matrix, dual: Array, solve: Callable[[Array], Array]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The KKT solve, from one with the matrix that is left when the multipliers are eliminated."""

    def both(top: Array, bottom: Array) -> tuple[Array, Array]:
        step = solve(top + jax.vmap(jacobian.pull)(bottom / dual))
        return step, (bottom - jax.vmap(jacobian.push)(step)) / jnp.asarray(dual)

    return both
