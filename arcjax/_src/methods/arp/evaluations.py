"""When a trial point's derivatives are taken."""

from collections.abc import Callable

from jax import Array

from arcjax._src.backend.control import cond
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.core.point import Curvature, Point
from arcjax._src.models.base import Evaluation, Model

Test = Callable[[Evaluation], Array]
Evaluator = Callable[[Model, Array, Point, Curvature, Test], Evaluation]


def at_once(model: Model, x: Array, origin: Point, last: Curvature, passes: Test) -> Evaluation:
    """With f, for a ρ or a model that reads the gradient at a rejected point too."""
    return model.at(x, origin, last)


def on_demand(model: Model, x: Array, origin: Point, last: Curvature, passes: Test) -> Evaluation:
    """Only once f's value `passes`, which is how the papers count them."""
    plain = origin._replace(x=x, value=model.problem.oracle.objective(x), magnitude=None)
    finite = xp.isfinite(plain.value)

    def differentiated() -> tuple[Point, Array, Curvature]:
        whole = model.at(x, origin, last)
        return whole.point, whole.usable, whole.curvature()

    wanted = passes(Evaluation(plain, finite, lambda: last))
    point, usable, curvature = cond(wanted, differentiated, lambda: (plain, finite, last))
    return Evaluation(point, usable, lambda: curvature, wanted)


def gradient_if(wanted: Array, oracle: Oracle, x: Array) -> Array:
    """Zero unless it is `wanted`."""
    return cond(wanted, lambda: oracle.gradient(x), lambda: xp.zeros_like(x))
