"""Steps from gradients alone: the cubic model of BFGS, in that matrix's own norm.

In that norm the minimizer lies along B⁻¹g, and its length has a closed form.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Point
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.arp.secant_matrices import Diagonal, Full, Limited, Pair
from arcjax._src.subproblems.base import Step, cubic_length, quadratic_step
from arcjax._src.subproblems.sigma import SigmaRule, Trial

# σ at first, as a share of the one that shortens the step by a third
BOLDNESS = 0.1


class Memory(NamedTuple):
    matrix: Limited | Full
    diagonal: Diagonal
    sigma: Array  # 0 until a step gives it a size


@dataclasses.dataclass(frozen=True)
class SecantSteps:
    pairs: int | None  # `None` for a full matrix
    update: SigmaRule
    factored: bool  # whether Hessians are formed

    def blank(self, x: Array) -> Memory:
        matrix = Full.none(x) if self.pairs is None else Limited.none(x, self.pairs, self.factored)
        return Memory(matrix, Diagonal.none(x), xp.zeros((), x.dtype))

    def learned(
        self, last: Memory, origin: Point, point: Point, trial: Trial, own: Array
    ) -> Memory:
        """After a `trial` from `origin`, which was one of these steps if `own`."""
        step, change = point.x - origin.x, point.gradient - origin.gradient
        weights = last.diagonal.weights
        curvature, length, growth, scaled_length, scaled_growth = linalg.sums(
            step * change, step**2, change**2, step**2 / weights, change**2 * weights
        )
        convex = curvature > Precision.of(step).half * xp.sqrt(length) * xp.sqrt(growth)
        curvature = computed_once(xp.where(convex, curvature, 0))
        fit = length / scaled_length * (growth / scaled_growth)
        diagonal = last.diagonal.after(step, change, quotient(1, curvature), fit)

        growths = growth, dot(diagonal.weights * change, change)
        modelled = xp.where(own & trial.accepted, trial.step_norm**2, 0)
        pair = Pair(step, change, curvature, growths, modelled)
        matrix = last.matrix.after(pair, point.gradient, diagonal, _first_size(point))
        return Memory(matrix, diagonal, xp.where(own, self.update(last.sigma, trial), last.sigma))

    def step(self, memory: Memory, point: Point) -> tuple[Step, Memory]:
        direction = memory.matrix.solve(point.gradient, memory.diagonal)
        slope = xp.sqrt(dot(point.gradient, direction))
        sigma = xp.where(memory.sigma > 0, memory.sigma, quotient(BOLDNESS, slope))
        length = cubic_length(slope, 1.0, sigma)
        step = quadratic_step(-length / slope * direction, length, -length * slope, length**2, 0)
        return step, memory._replace(sigma=sigma)


def _first_size(point: Point) -> Array:
    """Of B⁻¹ with no pair: to go as far as would bring a linear f to 0, or as x is long."""
    slope, reach = norm(point.gradient), xp.maximum(norm(point.x), 1)
    reach = xp.where(point.value != 0, xp.minimum(xp.abs(point.value) / slope, reach), reach)
    return quotient(reach, slope)
