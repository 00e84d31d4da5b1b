"""Steps from gradients alone: the cubic model of limited-memory BFGS, in that matrix's own norm.

In that norm the minimizer lies along B⁻¹g, and its length has a closed form. B starts from a
multiple of the identity, of a diagonal that the steps reveal, or of the last explicit Hessian.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import factors, linalg
from arcjax._src.kernels.control import computed_once, select
from arcjax._src.kernels.linalg import dot, finite_or_zero, norm, quotient
from arcjax._src.kernels.precision import Precision
from arcjax._src.kernels.secants import Secants
from arcjax._src.parts.models import Point
from arcjax._src.parts.sigma import SigmaRule, Trial
from arcjax._src.subproblems.base import Step, cubic_length, quadratic_step

# The diagonal is taken up once it fits new pairs this many times better than the identity does, on
# average over about this many. Networks stay below 3, and lose by it; raw features pass 10.
BETTER_FIT, FIT_WINDOW = 3, 10
# σ at first, as a share of the one that shortens the step by a third
BOLDNESS = 0.1
# The usual size of B₀⁻¹, sᵀy/yᵀy, suits the stiff directions that the pairs already cover. So it
# is corrected by this power of each step's error in curvature, within these factors.
FEEDBACK, LEAST_BOOST, MOST_BOOST = 0.5, 1 / 3, 1000
# Where f is concave there is no pair to learn from, and the next step is this much bolder.
CONCAVE_GROWTH = 2


class Diagonal(NamedTuple):
    """The W that minimizes Σ (sᵀW⁻¹s + yᵀWy)/sᵀy over all pairs so far, and how well it does."""

    steps: Array  # Σ s²/sᵀy
    changes: Array  # Σ y²/sᵀy
    weights: Array
    evidence: Array  # the logarithm of how much better it fits; it stays once it is taken up

    @property
    def pays(self) -> Array:
        return self.evidence > math.log(BETTER_FIT)

    def after(self, step: Array, change: Array, share: Array, fit: Array) -> "Diagonal":
        """`share` is 1/sᵀy, or 0 to leave the pair out."""
        steps, changes = self.steps + share * step**2, self.changes + share * change**2
        # A variable that no step has moved gets the value of the whole.
        whole = quotient(jnp.sum(steps), jnp.sum(changes), 1)
        weights = jnp.sqrt(jnp.where((steps > 0) & (changes > 0), steps / changes, whole))
        weight = ((share > 0) & ~self.pays) / FIT_WINDOW
        evidence = self.evidence + weight * (finite_or_zero(jnp.log(fit)) - self.evidence)
        return Diagonal(steps, changes, weights, evidence)


class Memory(NamedTuple):
    secants: Secants
    diagonal: Diagonal
    root: Array | None  # K, where KᵀK is the inverse of the last Hessian; zero before the first
    sizes: Array  # the mean sᵀy/yᵀB₀⁻¹y: for the identity, the diagonal and the Hessian
    boost: Array
    sigma: Array  # 0 until a step gives it a size

    def with_root(self, root: Array, new: Array) -> "Memory":
        """A `new` Hessian knows more than the pairs did."""
        secants, boost = self.secants.forgotten(new), jnp.where(new, 1, self.boost)
        return self._replace(secants=secants, root=root, boost=boost)


@dataclasses.dataclass(frozen=True)
class SecantSteps:
    pairs: int
    update: SigmaRule
    factored: bool  # whether Hessians are formed

    def blank(self, x: Array) -> Memory:
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return Memory(
            Secants.none(x, self.pairs),
            Diagonal(zeros, zeros, zeros + 1, zero),
            jnp.outer(zeros, zeros) if self.factored else None,
            jnp.zeros(3, x.dtype),
            zero + 1,
            zero,
        )

    def learned(
        self, last: Memory, origin: Point, point: Point, trial: Trial, own: Array
    ) -> Memory:
        """After a `trial` from `origin`, which was one of these steps if `own`."""
        step, change, weights = (
            point.x - origin.x,
            point.gradient - origin.gradient,
            last.diagonal.weights,
        )
        curvature, length, growth, scaled_length, scaled_growth = linalg.sums(
            step * change, step**2, change**2, step**2 / weights, change**2 * weights
        )
        convex = curvature > Precision.of(step).half * jnp.sqrt(length) * jnp.sqrt(growth)
        curvature = computed_once(jnp.where(convex, curvature, 0))
        secants, convex = last.secants.at(point.gradient, step, change, curvature), curvature > 0
        fit = length / scaled_length * (growth / scaled_growth)
        diagonal = last.diagonal.after(step, change, quotient(1, curvature), fit)

        factored = growth if last.root is None else norm(last.root @ change) ** 2
        growths = jnp.stack([growth, dot(diagonal.weights * change, change), factored])
        count = jnp.minimum(secants.taken, self.pairs).astype(step.dtype)
        means = last.sizes + (quotient(curvature, growths) - last.sizes) / count
        concave = own & trial.accepted & ~convex
        sizes = jnp.where(convex, means, last.sizes * jnp.where(concave, CONCAVE_GROWTH, 1))
        error = jnp.clip(trial.step_norm**2 / curvature, 1 / math.e, math.e)
        boost = jnp.clip(last.boost * error**FEEDBACK, LEAST_BOOST, MOST_BOOST)
        boost = jnp.where(own & convex & (secants.taken > 1), boost, last.boost)
        sigma = jnp.where(own, self.update(last.sigma, trial), last.sigma)
        return Memory(secants, diagonal, last.root, sizes, boost, sigma)

    def step(self, memory: Memory, point: Point) -> tuple[Step, Memory]:
        gradient, slope = point.gradient, norm(point.gradient)
        # With no pair, go as far as would bring a linear f to 0, or as x is long.
        reach = jnp.maximum(norm(point.x), 1)
        reach = jnp.where(point.value != 0, jnp.minimum(jnp.abs(point.value) / slope, reach), reach)
        plain = jnp.where(memory.sizes[0] > 0, memory.sizes[0], quotient(reach, slope))
        sizes, diagonal = memory.sizes.at[0].set(plain), memory.diagonal

        def initial(vector: Array) -> Array:
            vector *= memory.boost
            result = jnp.where(diagonal.pays, sizes[1] * diagonal.weights, plain) * vector
            if (root := memory.root) is None:
                return result
            size = jnp.where(memory.secants.taken > 0, sizes[2], 1)
            return jnp.where(root[0, 0] != 0, size * (root @ vector) @ root, result)

        direction = memory.secants.solve(gradient, initial)
        slope = jnp.sqrt(dot(gradient, direction))
        sigma = jnp.where(memory.sigma > 0, memory.sigma, quotient(BOLDNESS, slope))
        length = cubic_length(slope, 1.0, sigma)
        step = quadratic_step(-length / slope * direction, length, -length * slope, length**2, 0)
        return step, memory._replace(sizes=sizes, sigma=sigma)


def inverse_root(hessian: Array, inverse: Array | float, shift: Array) -> Array:
    """K from the Hessian in steps s/inverse; from that plus `shift`, if it is not definite."""
    plain = factors.cholesky(factors.shifted(hessian))
    eye = jnp.eye(len(hessian), dtype=hessian.dtype)
    lower = select(jnp.isnan(plain[-1, -1]), factors.cholesky(hessian + shift * eye), plain)
    return finite_or_zero(factors.triangular_factor(lower).forward(eye * inverse).T)
