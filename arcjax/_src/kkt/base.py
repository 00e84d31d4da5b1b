"""What a way of storing and factoring the KKT matrix gives a method."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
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
        step = solve(top + vmap(jacobian.pull)(bottom / dual))
        return step, (bottom - vmap(jacobian.push)(step)) / xp.asarray(dual)

    return both
