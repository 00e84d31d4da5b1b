"""Go on past a full Lanczos basis, by conjugate gradients on H + λI with λ held fixed.

No more vectors are stored. The run ends when the residual is small, or when a further step would
raise the cubic model, as in Steihaug's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import factors, krylov
from arcjax._src.kernels.control import while_loop
from arcjax._src.kernels.linalg import dot, finite_or_zero
from arcjax._src.subproblems.base import Quadratic, Request, Step, quadratic_step
from arcjax._src.subproblems.secular import SecularRoot


class _Run(NamedTuple):
    previous: Array
    current: Array
    beta: Array
    pivot: Array
    step: Array
    direction: Array
    weight: Array  # of the last direction in the step
    square: Array  # ‖s‖²
    overlap: Array  # sᵀp
    spread: Array  # ‖p‖²
    rounds: Array
    lowered: Array


def continued(
    model: Quadratic,
    recurrence: krylov.Recurrence,
    basis: krylov.Basis,
    root: SecularRoot,
    begun: Step,
    request: Request,
    most: int,
    target: Array,
) -> Step:
    k, shift, sigma = basis.size, root.shift, request.sigma
    _, forward, backward = factors.tridiagonal_factor(basis.alphas + shift, basis.betas, k)
    column = finite_or_zero(
        backward(forward((jnp.arange(basis.alphas.size) == k - 1)[None] + 0 * target))[0]
    )
    last = column / column[k - 1]  # the last conjugate direction, in the basis
    direction, rebuilt = krylov.combine(basis, recurrence, last, k)

    def penalty(square: Array) -> Array:
        return square * (sigma * jnp.sqrt(square) / 3 - shift / 2)

    def advance(run: _Run) -> _Run:
        following, alpha, beta = recurrence.advance(run.previous, run.current, run.beta)
        ratio = run.beta / run.pivot
        pivot = alpha + shift - ratio * run.beta
        weight = -run.beta * run.weight / pivot
        overlap, spread = -ratio * run.overlap, 1 + ratio**2 * run.spread
        square = run.square + weight * (2 * overlap + weight * spread)
        lowered = (pivot > 0) & (penalty(square) - penalty(run.square) < pivot * weight**2 / 2)
        direction = recurrence.precondition(run.current) - ratio * run.direction
        return _Run(
            run.current,
            following,
            beta,
            pivot,
            jnp.where(lowered, run.step + weight * direction, run.step),
            direction,
            weight,
            jnp.where(lowered, square, run.square),
            overlap + weight * spread,
            spread,
            run.rounds + 1,
            lowered,
        )

    def short(run: _Run) -> Array:
        return run.beta * jnp.abs(run.weight) > target

    start = _Run(
        basis.previous,
        basis.current,
        basis.betas[k],
        1 / column[k - 1],
        begun.vector,
        direction,
        root.step[k - 1],
        begun.norm**2,
        dot(root.step, last),
        dot(last, last),
        jnp.int32(0),
        jnp.array(True),
    )
    end = while_loop(lambda run: run.lowered & short(run) & (run.rounds < most), advance, start)
    curvature, products = (
        dot(end.step, model.product(end.step)),
        begun.products + rebuilt + end.rounds + 1,
    )
    finished = end.lowered & ~short(end)
    return quadratic_step(
        end.step, jnp.sqrt(end.square), dot(model.gradient, end.step), curvature, products, finished
    )
