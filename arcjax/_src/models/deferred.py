"""Models whose curvature is bought only for a step that is to use it, perhaps from some rows."""

import dataclasses
from collections.abc import Callable

from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.control import cond, select
from arcjax._src.backend.namespace import running, xp
from arcjax._src.backend.queries import query
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, finite_or_zero
from arcjax._src.models.base import Evaluation, Products, Tensors
from arcjax._src.subproblems.base import Step
from arcjax._src.subproblems.sigma import Trial
from arcjax._src.tracing.rows.sampling import sampled


def _estimate(model: Products, point: Point, curvature: Curvature, stride: int) -> Operator:
    """The model's product, from one row in every `stride`."""
    estimate = Partial(_sampled_product, model.products(curvature), stride, point.x)
    if running.host is not None:
        return estimate
    # What does not depend on the vector, such as cutting the sample out, is then done once.
    return autodiff.derivative(estimate, 0 * point.x)


@query
def _sampled_product(
    products: Callable[[Array], Operator], stride: int, x: Array, vector: Array
) -> Array:
    return sampled(lambda y, v: products(y)(v), (x, x), stride)(x, vector)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampledProducts(Products):
    """Another model's products, from a sample of the rows unless the curvature is `whole`."""

    model: Products
    stride: int

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = self.model.blank(x)
        return point, curvature._replace(whole=xp.array(False))

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        return self.model.refined(point, curvature, step, doubt)

    def with_rows(self, curvature: Curvature, whole: Array) -> Curvature:
        return curvature._replace(whole=whole)

    def product(self, point: Point, curvature: Curvature) -> Operator:
        whole = self.model.product(point, curvature)
        estimate = _estimate(self.model, point, curvature, self.stride)
        return lambda v: cond(curvature.whole, lambda: whole(v), lambda: estimate(v))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Deferred(Tensors):
    """An explicit Hessian, which is the point's own only once it is `exact`."""

    stride: int

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = super().blank(x)
        return point, curvature._replace(exact=xp.array(False), whole=xp.array(False))

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        return Evaluation.of(self.problem.oracle.first_order(x), lambda: curvature)

    def advance(
        self, origin: Point, last: Curvature, reached: Evaluation, trial: Trial
    ) -> tuple[Point, Curvature, Work]:
        assert last.exact is not None
        point = select(trial.accepted, reached.point, origin._replace(magnitude=None))
        return last.measured(point), last._replace(exact=~trial.accepted & last.exact), Work()

    def with_rows(self, curvature: Curvature, whole: Array) -> Curvature:
        assert curvature.exact is not None
        same = (curvature.whole == whole) | (self.stride == 1)
        return curvature._replace(whole=whole, exact=same & curvature.exact)

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        model, columns = Products(self.problem), self.problem.cost.columns

        def matrix(product: Operator, batch: int) -> Array:
            return finite_or_zero(linalg.as_matrix(product, point.x, batch))

        def formed() -> Array:
            whole = lambda: matrix(model.product(point, curvature), columns)
            if self.stride == 1:
                return whole()
            some = lambda: matrix(
                _estimate(model, point, curvature, self.stride), columns * self.stride
            )
            return cond(curvature.whole, whole, some)

        assert curvature.exact is not None
        hessian = cond(curvature.exact, curvature.hessian, formed)
        exact = curvature._replace(tensors=(hessian,), exact=xp.array(True))
        return exact, self.cost(point, ~curvature.exact)
