"""Models of f near a point: its Taylor polynomial, from tensors or from products."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend.control import computed_once, cond, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.problem import Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero, polynomial, precision
from arcjax._src.linalg.polynomial import Polynomial
from arcjax._src.subproblems.base import Step
from arcjax._src.subproblems.sigma import Trial

# Up to this many variables, a Hessian at a rejected point costs less than a branch to skip it.
EAGER_UP_TO = 16


class Evaluation(NamedTuple):
    point: Point
    usable: Array  # f and its gradient are finite
    curvature: Callable[[], Curvature]
    differentiated: Array | None = None  # whether the derivatives were taken, if f decided that

    @property
    def has_gradient(self) -> Array | bool:
        return self.differentiated is None or self.differentiated

    @staticmethod
    def of(point: Point, curvature: Callable[[], Curvature]) -> "Evaluation":
        finite = xp.isfinite(point.value + dot(point.gradient - point.gradient, point.x))
        return Evaluation(point, finite, curvature)


def hessian_cost(x: Array, formed: Array | int = 1) -> Work:
    return Work(products=formed * x.size, hessians=formed)


@dataclasses.dataclass(frozen=True)
class Model(abc.ABC):
    problem: Problem
    order: int = 2

    dense: ClassVar[bool] = False
    learns: ClassVar[bool] = False  # whether a rejected step changes it
    differentiates: ClassVar[bool] = True  # whether a product with its Hessian takes a derivative

    @property
    def complete(self) -> bool:
        """Whether it holds all that the certificate needs of the derivatives."""
        return False

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        """Zeros, shaped as a point and its curvature."""
        zero, residual = xp.zeros((), x.dtype), None
        if self.problem.squares:
            residual = xp.zeros(self.problem.oracle.count_residuals(x), x.dtype)
        return Point(x, zero, xp.zeros_like(x), residual, zero if self.dense else None), Curvature()

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        """The trial point x of a step from `origin`, which has this `curvature`."""
        return Evaluation.of(self.problem.oracle.first_order(x), lambda: self.blank(x)[1])

    def advance(
        self, origin: Point, last: Curvature, reached: Evaluation, trial: Trial
    ) -> tuple[Point, Curvature, Work]:
        """The point and its curvature after a step, and what that curvature took."""
        curvature = select(trial.accepted, reached.curvature(), last)
        return select(trial.accepted, reached.point, origin), curvature, Work()

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        """With what it leaves out, if the last `step` or a `doubt` calls for that; and its cost."""
        return curvature, Work()

    def with_rows(self, curvature: Curvature, whole: Array) -> Curvature:
        """To be taken from all rows of the data if `whole`, and else perhaps from a sample."""
        return curvature

    def suffices(self, point: Point, curvature: Curvature, step: Step) -> Array | bool:
        """Whether no term that is left out could change this step much."""
        return True

    def diverged(self, point: Point) -> Array | bool:
        return not self.problem.squares and precision.diverged(point.x, point.value)

    @abc.abstractmethod
    def polynomial(self, point: Point, curvature: Curvature, inverse: Array | float) -> Polynomial:
        """T_p(s) − f, as a function of the scaled step, s/inverse."""


class Linear(Model):
    differentiates = False

    def polynomial(self, point: Point, curvature: Curvature, inverse: Array | float) -> Polynomial:
        return polynomial.from_tensors(point.gradient * inverse, ())


class Products(Model):
    """By directional derivatives, or by the user's Hessian product."""

    def products(self, curvature: Curvature) -> Callable[[Array], Operator]:
        """The product with the model's Hessian, as a function of the point."""
        return Partial(Oracle.hessian_product, self.problem.oracle)

    def product(self, point: Point, curvature: Curvature) -> Operator:
        return self.products(curvature)(point.x)

    def polynomial(self, point: Point, curvature: Curvature, inverse: Array | float) -> Polynomial:
        if self.order > 2:
            return self.problem.oracle.taylor(point, inverse, self.order)
        product = self.product(point, curvature)
        # Within a stencil, XLA would scale each entry again for each of its neighbours.
        scaled = lambda vector: product(computed_once(vector * inverse)) * inverse
        return polynomial.from_product(point.gradient * inverse, scaled)


class Tensors(Model):
    """By explicit derivatives, or by a matrix of the user's Hessian products."""

    dense = True

    @property
    def complete(self) -> bool:
        return self.problem.hessian is None and not self.problem.squares

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        tensors = tuple(xp.zeros((x.size,) * rank, x.dtype) for rank in range(2, self.order + 1))
        return super().blank(x)[0], Curvature(tensors)

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        oracle = self.problem.oracle
        if self.order > 2:
            point = oracle.first_order(x)
            tensors = lambda: oracle.tensors(x, self.order)
        else:
            point, hessian = oracle.second_order(x)
            tensors = lambda: [hessian()]
        # Where only a higher derivative is not finite, the lower ones still give a descent step.
        return Evaluation.of(point, lambda: Curvature(tuple(map(finite_or_zero, tensors()))))

    def advance(
        self, origin: Point, last: Curvature, reached: Evaluation, trial: Trial
    ) -> tuple[Point, Curvature, Work]:
        point = select(trial.accepted, reached.point, origin._replace(magnitude=None))
        formed = reached.differentiated
        if formed is None and (point.x.size > EAGER_UP_TO or self.order > 2):
            curvature = cond(trial.accepted, reached.curvature, lambda: last)
            formed = trial.accepted
        else:
            curvature = select(trial.accepted, reached.curvature(), last)
        return (
            curvature.measured(point),
            curvature,
            self.cost(point, 1 if formed is None else formed),
        )

    def cost(self, point: Point, formed: Array | int) -> Work:
        """Of its curvature, if that was `formed`."""
        return hessian_cost(point.x, formed)._replace(tensors=formed * (self.order > 2))

    def polynomial(self, point: Point, curvature: Curvature, inverse: Array | float) -> Polynomial:
        weights = self.weights(point, curvature, inverse)
        tensors, outer = [], weights
        for tensor in (curvature.hessian(), *curvature.tensors[1:]):
            outer = outer[..., None] * weights
            tensors.append(tensor * outer)
        return polynomial.from_tensors(point.gradient * inverse, tuple(tensors))

    def weights(self, point: Point, curvature: Curvature, inverse: Array | float) -> Array:
        """What takes each axis of a stored tensor to the scaled step."""
        units = 1 if curvature.units is None else curvature.units
        return xp.broadcast_to(units * inverse, point.x.shape).astype(point.x.dtype)
