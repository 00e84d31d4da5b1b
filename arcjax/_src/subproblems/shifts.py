"""ARCqK's subproblem: (H + λI)u = −g for many shifts λ, from one Lanczos process.

This is Algorithm 1 of Pei et al. Each shift costs only scalars; the one vector that is chosen is
formed from the basis at the end.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import rarely, select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import factors, krylov
from arcjax._src.linalg.precision import Precision
from arcjax._src.linalg.shifted import Shifted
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


class _Ladder(NamedTuple):
    shifted: Shifted
    rounds: Array
    definite: Array
    done: Array


class Memory(NamedTuple):
    basis: krylov.Basis
    betas: Array  # ‖u(λ)‖/λ for each shift; 0 where H + λI is not definite


def _advanced(each: _Ladder, basis: krylov.Basis, k: Array) -> _Ladder:
    """Take row k of the tridiagonal into account, for the shifts that are not done."""
    last = each.shifted
    pivot = last.pivot(basis.alphas[k], basis.betas[k])
    shifted = last.moved(pivot, last.force / pivot, basis.betas[k + 1] / pivot)
    return select(each.done, each, _Ladder(shifted, each.rounds + 1, pivot > 0, ~(pivot > 0)))


class Shifts(KrylovSubproblem):
    published: bool = eqx.field(static=True, default=False)

    def _ladder(self, like: Array) -> np.ndarray:
        if self.published:
            return PAPER_SHIFTS.astype(like.dtype)
        reach = round(-np.log10(Precision.of(like).vanished))
        return (10 ** (np.arange(-reach, reach + 1) / 2)).astype(like.dtype)

    def init(self, like: Array) -> Memory:  # pyright: ignore[reportIncompatibleMethodOverride]
        return Memory(super().init(like), xp.zeros_like(self._ladder(like)))

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        recurrence, first = begin(model, request, memory.basis)
        size, sigma = first.betas[0], request.sigma
        # Around √(σ‖g‖), the shift that suits a zero Hessian, the ladder has no units.
        shifts = xp.asarray(self._ladder(size)) * (1 if self.published else xp.sqrt(sigma * size))

        def chosen(each: _Ladder) -> Array:
            length = xp.sqrt(each.shifted.square)
            misfit = (
                shifts / sigma - length if self.published else xp.log(shifts / (sigma * length))
            )
            return xp.argmin(xp.where(each.definite, xp.abs(misfit), xp.inf))  # line 8

        def row(each: _Ladder, basis: krylov.Basis, k: Array) -> _Ladder:
            each = _advanced(each, basis, k)
            target = request.forcing * size
            if self.published:
                target = XI * xp.minimum(size, xp.sqrt(each.shifted.square)) ** (1 + ZETA)  # (12)
            return each._replace(done=each.done | (xp.abs(each.shifted.force) <= target))

        def unfinished(carry: tuple[krylov.Basis, _Ladder]) -> Array:
            basis, each = carry
            done = xp.all(each.done) if self.published else each.done[chosen(each)]
            return (request.probe | ~done) & ~exhausted(basis, request)

        def extend(carry: tuple[krylov.Basis, _Ladder]) -> tuple[krylov.Basis, _Ladder]:
            basis = krylov.extend(carry[0], recurrence)
            return basis, row(carry[1], basis, carry[0].size)

        no = xp.zeros(shifts.shape, bool)
        each = _Ladder(Shifted.starting(shifts, size), no.astype(xp.int32), ~no, no)
        _, each = while_loop(  # After a rejection, the rows are there already.
            lambda carry: carry[0] < first.size,
            lambda carry: (carry[0] + 1, row(carry[1], first, carry[0])),
            (xp.int32(0), each),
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
            root, count = eigen, xp.where(request.probe, basis.size, count)
        finished = each.done[index] | (basis.size < basis.alphas.size - 1)
        step = lift(model, recurrence, basis, root, count, basis.size - first.size, finished)
        return step, Memory(
            basis, xp.where(each.definite, xp.sqrt(each.shifted.square) / shifts, 0)
        )


def solve_shifted(basis: krylov.Basis, shift: Array, count: Array) -> SecularRoot:
    _, forward, backward = factors.tridiagonal_factor(basis.alphas + shift, basis.betas, count)
    half = forward(xp.where(xp.arange(basis.betas.size) == 0, -basis.betas, 0)[None])
    step, energy = linalg.finite_or_zero(backward(half)[0]), linalg.finite_or_zero(xp.sum(half**2))
    return SecularRoot(step, shift, energy)
