"""A model from a researcher's own tensors, which may be inexact or drawn at random."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.work import Work
from arcjax._src.linalg import finite_or_zero
from arcjax._src.models.base import Evaluation, Tensors
from arcjax._src.subproblems.sigma import Trial

TensorSource = Callable[[Array, Array], Sequence[Array]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnTensors(Tensors):
    """They are asked for after a rejected step too, since a poor draw may have caused it."""

    source: TensorSource
    learns = True

    @property
    def complete(self) -> bool:
        return False

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = super().blank(x)
        return point, curvature._replace(draws=xp.int32(0))

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        return Evaluation.of(self.problem.oracle.first_order(x), lambda: curvature)

    def advance(
        self, origin: Point, last: Curvature, reached: Evaluation, trial: Trial
    ) -> tuple[Point, Curvature, Work]:
        assert last.draws is not None
        point = select(trial.accepted, reached.point, origin._replace(magnitude=None))
        given, shapes = self.source(point.x, last.draws), [t.shape for t in last.tensors]
        found = [np.shape(t) for t in given] if isinstance(given, tuple | list) else type(given)
        if found != shapes:
            raise ValueError(
                f"`tensors` returned {found}; return a tuple of the derivatives of orders 2 to "
                f"{self.order}, with shapes {shapes}."
            )
        tensors = tuple(finite_or_zero(xp.asarray(tensor, point.x.dtype)) for tensor in given)
        curvature = Curvature(tensors, draws=last.draws + 1)
        return curvature.measured(point), curvature, self.cost(point, 1)
