"""Matrices that are stored by their patterns."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from arcjax._src.backend.control import by_platform
from arcjax._src.kkt.base import Evaluation, Factored, Factoring, Matrices, T
from arcjax._src.kkt.colouring import Colouring
from arcjax._src.linalg.matrices import Sparse


class Elimination(abc.ABC):
    """An order in which to factor KKT matrices of one pattern."""

    precise: bool = False  # see `Factoring`

    def __init__(self, colouring: Colouring) -> None:
        self.colouring = colouring

    @abc.abstractmethod
    def factor(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Factored: ...


@dataclasses.dataclass(frozen=True)
class SparseAlgebra(Factoring):
    elimination: Elimination
    accelerated: Elimination | None = None  # takes its place off the CPU

    @property
    def products(self) -> int:
        return self.elimination.colouring.count

    def on_platform(self, use: Callable[[Factoring], T]) -> T:
        if (other := self.accelerated) is None:
            return use(self)
        return by_platform(lambda: use(self), lambda: use(SparseAlgebra(self.problem, other)))

    @property
    def precise(self) -> bool:
        return self.elimination.precise

    def evaluate(self, x: Array, weight: Any, multipliers: Array) -> Evaluation:
        colouring = self.elimination.colouring
        oracle = self.problem.oracle
        seeds = colouring.seeds(x.dtype)
        at, bends, slopes = oracle.lagrangian_images(x, weight, multipliers, seeds)
        jacobian = colouring.jacobian_from(slopes, oracle, x)
        return Evaluation(*at, hessian=colouring.hessian_from(bends), jacobian=jacobian)

    def blank(self, x: Array, values: Array) -> tuple[Sparse, Sparse]:
        colouring = self.elimination.colouring
        return Sparse.zeros(colouring.hessian, x), Sparse.zeros(colouring.jacobian, x)

    def factor(self, matrices: Matrices, primal: Array, dual: Array) -> Factored:
        hessian, jacobian = matrices
        assert isinstance(hessian, Sparse) and isinstance(jacobian, Sparse)
        return self.elimination.factor(hessian, jacobian, primal, dual)
