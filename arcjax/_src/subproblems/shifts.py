"""ARCqK's subproblem: (H + λI)u = −g for many shifts λ, from one Lanczos process.

This is Algorithm 1 of Pei et al. Each shift costs only scalars; the one vector that is chosen is
formed from the basis at the end.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.kernels import factors, krylov, linalg
from arcjax._src.kernels.control import rarely, select, while_loop
from arcjax._src.kernels.precision import Precision
from arcjax._src.subproblems.base import Quadratic, Request, Step
from arcjax._src.subproblems.lanczos import (
    KrylovSubproblem,
    begin,
    exhausted,
    lift,
    solve_tridiagonal,
)
from arcjax._src.subproblems.secular import SecularRoot

PAPER_SHIFTS = 1e-10 * 10 ** (np.arange(31) / 2)  # (11)
XI, ZETA = 0.1, 0.01


class Shifted(NamedTuple):
    """Conjugate gradients for each shift, as scalars: r is the residual and p the direction."""

    rounds: Array
    pivot: Array
    residual: Array  # ‖r‖²
    direction: Array  # ‖p‖²
    overlap: Array  # uᵀp
    square: Array  # ‖u‖²
    done: Array


class Memory(NamedTuple):
    basis: krylov.Basis
    betas: Array  # ‖u(λ)‖/λ for each shift; 0 where H + λI is not definite


def advance(each: Shifted, shifts: Array, basis: krylov.Basis, k: Array) -> Shifted:
    """Take row k of the tridiagonal into account, for the shifts that are not done."""
    pivot = basis.alphas[k] + shifts - basis.betas[k] ** 2 / each.pivot
    ratio = (basis.betas[k + 1] / pivot) ** 2
    following = Shifted(
        each.rounds + 1,
        pivot,
        ratio * each.residual,
        ratio * each.residual + ratio**2 * each.direction,
        ratio * (each.overlap + each.direction / pivot),
        each.square + (2 * each.overlap + each.direction / pivot) / pivot,
        ~(pivot > 0),
    )
    return select(each.done, each, following)


class Shifts(KrylovSubproblem):
    published: bool = eqx.field(static=True, default=False)

    def _ladder(self, like: Array) -> np.ndarray:
        if self.published:
            return PAPER_SHIFTS.astype(like.dtype)
        reach = round(-np.log10(Precision.of(like).vanished))
        return (10 ** (np.arange(-reach, reach + 1) / 2)).astype(like.dtype)

    def init(self, like: Array) -> Memory:  # pyright: ignore[reportIncompatibleMethodOverride]
        return Memory(super().init(like), jnp.zeros_like(self._ladder(like)))

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        recurrence, first = begin(model, request, memory.basis)
        size, sigma = first.betas[0], request.sigma
        # Around √(σ‖g‖), the shift that suits a zero Hessian, the ladder has no units.
        shifts = jnp.asarray(self._ladder(size)) * (1 if self.published else jnp.sqrt(sigma * size))

        def chosen(each: Shifted) -> Array:
            length = jnp.sqrt(each.square)
            misfit = (
                shifts / sigma - length if self.published else jnp.log(shifts / (sigma * length))
            )
            return jnp.argmin(jnp.where(each.pivot > 0, jnp.abs(misfit), jnp.inf))  # line 8

        def row(each: Shifted, basis: krylov.Basis, k: Array) -> Shifted:
            each = advance(each, shifts, basis, k)
            target = request.forcing * size
            if self.published:
                target = XI * jnp.minimum(size, jnp.sqrt(each.square)) ** (1 + ZETA)  # (12)
            return each._replace(done=each.done | (jnp.sqrt(each.residual) <= target))

        def unfinished(carry: tuple[krylov.Basis, Shifted]) -> Array:
            basis, each = carry
            done = jnp.all(each.done) if self.published else each.done[chosen(each)]
            return (request.probe | ~done) & ~exhausted(basis, request)

        def extend(carry: tuple[krylov.Basis, Shifted]) -> tuple[krylov.Basis, Shifted]:
            basis = krylov.extend(carry[0], recurrence)
            return basis, row(carry[1], basis, carry[0].size)

        zeros = jnp.zeros_like(shifts)
        each = Shifted(
            zeros.astype(jnp.int32),
            zeros + jnp.inf,
            zeros + size**2,
            zeros + size**2,
            zeros,
            zeros,
            zeros > 0,
        )
        _, each = while_loop(  # After a rejection, the rows are there already.
            lambda carry: carry[0] < first.size,
            lambda carry: (carry[0] + 1, row(carry[1], first, carry[0])),
            (jnp.int32(0), each),
        )
        basis, each = while_loop(unfinished, extend, (first, each))

        index = chosen(each)
        root, count = solve_shifted(basis, shifts[index], each.rounds[index]), each.rounds[index]
        if not self.published:
            eigen = rarely(
                request.probe,
                lambda zero: solve_tridiagonal(basis, request, zero, 0.02),
                0 * size,
                root,
            )
            root, count = eigen, jnp.where(request.probe, basis.size, count)
        finished = each.done[index] | (basis.size < basis.alphas.size - 1)
        step = lift(model, recurrence, basis, root, count, basis.size - first.size, finished)
        return step, Memory(basis, jnp.where(each.pivot > 0, jnp.sqrt(each.square) / shifts, 0))


def solve_shifted(basis: krylov.Basis, shift: Array, count: Array) -> SecularRoot:
    _, forward, backward = factors.tridiagonal_factor(basis.alphas + shift, basis.betas, count)
    half = forward(jnp.where(jnp.arange(basis.betas.size) == 0, -basis.betas, 0)[None])
    step, energy = linalg.finite_or_zero(backward(half)[0]), linalg.finite_or_zero(jnp.sum(half**2))
    return SecularRoot(step, shift, energy)
