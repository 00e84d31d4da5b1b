"""What the interior method carries from pass to pass: a record for each of its parts."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.status import RUNNING
from arcjax._src.methods.ssarcqk.barrier_update import Weight
from arcjax._src.methods.ssarcqk.convergence import Progress
from arcjax._src.methods.ssarcqk.funnel import Funnel
from arcjax._src.methods.ssarcqk.point import Iterate, Pass, Point, Setting
from arcjax._src.methods.ssarcqk.regularization import Regularization
from arcjax._src.methods.ssarcqk.restoration import Milestone, Nearest
from arcjax._src.methods.ssarcqk.trial import Prediction


class State(NamedTuple):
    status: Array
    kind: Array  # of the next pass
    point: Point
    optimality: Array
    trial: Iterate
    prediction: Prediction
    weight: Weight
    regularization: Regularization
    funnel: Funnel
    milestone: Milestone
    nearest: Nearest
    progress: Progress
    warm: Array | None  # if the solve is resumed: see `warm_start.counted`

    @staticmethod
    def first(setting: Setting, point: Point, warm: Array | None = None) -> "State":
        """With each part as it is before any step."""
        zero = xp.zeros_like(point.at.value)
        return State(
            status=xp.int32(RUNNING),
            kind=xp.int32(Pass.SURVEY),
            point=point,
            optimality=zero,
            trial=point.iterate,
            prediction=Prediction.blank(zero),
            weight=Weight.first(setting, zero),
            regularization=Regularization.first(setting.form.size, zero),
            funnel=Funnel.first(zero),
            milestone=Milestone.at(zero + xp.inf),
            nearest=Nearest.of(setting, point),
            progress=Progress.none(zero),
            warm=warm,
        )
