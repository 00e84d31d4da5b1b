"""A truncated cubic step from one Lanczos process, with no loop over scalars.

Conjugate gradients on H + λI run for a whole ladder of shifts at once.
Along each shift's iterate the cubic model has a closed-form minimizer, and
the best of those is the step. Once the basis is full, the best shift goes on alone.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from arcjax._src.backend.arrays import overwritten
from arcjax._src.backend.control import computed_once, if_needed, updated_if, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, finite_or_zero, krylov, quotient
from arcjax._src.linalg.blocks import EARLIER, Block
from arcjax._src.linalg.precision import Precision
from arcjax._src.linalg.shifted import Shifted
from arcjax._src.subproblems import base
from arcjax._src.subproblems.base import Quadratic, Request, Step

# The shifts, as multiples of √(σ‖g‖), which suits a zero Hessian. They are √2 apart near it, where
# they shape the step most, and span 2⁻³⁵ to 2⁹. The first is 0.
LADDER = np.append(0, 2 ** (3 * np.sinh(np.arange(-19, 12) / 6)))
# Where σ shapes the step, a model gradient below this many σ‖s‖² would only crowd it into the
# leftmost directions. Short of negative curvature, that test waits for this many products.
SHAPED, FEWEST = 3, 4


class Memory(NamedTuple):
    """A process, which after a rejected step gives the next one with no more products."""

    vectors: Array  # of a `Block`
    table: Array  # for each of those and each shift: its ratio, and its direction's weight
    shifts: Array  # `Shifted`, stacked so that one kernel updates it
    rows: Array  # of the tridiagonal


class _Run(NamedTuple):
    memory: Memory
    current: Array  # the next Lanczos vector times β, since to divide would take a pass
    beta: Array
    best: Array  # the shift with the best ray
    going: Array


def blank(like: Array, kept: int) -> Memory:
    zeros = functools.partial(xp.zeros, dtype=like.dtype)
    return Memory(
        zeros((kept + EARLIER, like.size)),
        zeros((kept + EARLIER, 2, len(LADDER))),
        zeros((len(Shifted._fields), len(LADDER))),
        xp.int32(0),
    )


def _advanced(
    last: Shifted, alpha: Array, betas: tuple[Array, Array], sigma: Array, alone: Array
) -> tuple[Shifted, Array]:
    """After one more row of the tridiagonal; and the weights of the directions that it took."""
    shift, _, force, spread, *_ = last
    pivot, size = last.pivot(alpha, betas[0]), xp.sqrt(spread)
    # Along negative curvature, go as far as the model falls, and stop (Steihaug, 1983).
    escape = base.cubic_length(xp.abs(force) / size, pivot / spread - shift, sigma) / size
    weight = xp.where(pivot > 0, force / pivot, xp.where(force < 0, -escape, escape))
    square = last.square_at(weight)
    penalty = lambda square: square * (sigma * xp.sqrt(square) / 3 - shift / 2)
    gain = weight * (force - pivot * weight / 2)
    lowers = penalty(square) - penalty(last.square) <= gain
    moves = (spread > 0) & (square < xp.inf) & (lowers | ~alone)
    weight, ratio = computed_once(
        (xp.where(moves, weight, 0), xp.where(moves & (pivot > 0), betas[1] / pivot, 0))
    )
    return last.moved(pivot, weight, ratio), weight


def _rays(shifts: Shifted, sigma: Array) -> tuple[Array, Array, Array]:
    """Along each iterate: the minimizer's distance, the curvature, and the model's decrease."""
    slope = shifts.slope / xp.sqrt(shifts.square)
    bend = finite_or_zero(shifts.energy / shifts.square - shifts.shift)
    length = finite_or_zero(base.cubic_length(slope, bend, sigma))
    return length, bend, finite_or_zero(length * (4 * slope - bend * length) / 6)


def _residual(shifts: Shifted, length: Array) -> Array:
    """The part of the model's gradient that is outside the Krylov space, so far along a ray."""
    return xp.abs(shifts.force) * length / xp.sqrt(shifts.square)


class _Process:
    """A probe has a generic first vector and no gradient, so only negative curvature moves it."""

    def __init__(self, model: Quadratic, request: Request, kept: int, longest: int) -> None:
        gradient = model.gradient
        self.sigma, self.probe, self.kept = request.sigma, request.probe, kept
        self.precision, self.ladder = Precision.of(gradient), LADDER.astype(gradient.dtype)
        self.recurrence = krylov.Recurrence(model.product, model.precondition, model.restrict)
        self.first = model.restrict(base.first_vector(gradient, request))
        self.size = self.recurrence.norm(self.first)
        self.target = xp.maximum(request.forcing, self.precision.eps) * self.size
        self.limit = xp.where(self.probe, min(base.PROBE_LENGTH, longest, gradient.size), longest)

    def start(self, last: Memory, same: Array, wanted: Array) -> _Run:
        shifts = xp.sqrt(self.sigma) * xp.sqrt(self.size) * self.ladder
        fresh = xp.stack(Shifted.starting(shifts, ~self.probe * self.size))
        memory = last._replace(shifts=xp.where(same, last.shifts, fresh), rows=same * last.rows)
        best = xp.argmax(_rays(Shifted(*last.shifts), self.sigma)[2]).astype(xp.int32)
        return _Run(memory, self.first, self.size, best, wanted & ~same & (self.size > 0))

    def extend(self, run: _Run) -> _Run:
        vectors, table, _, rows = run.memory
        coupling, inverse = run.beta * (rows > 0), 1 / run.beta
        previous, row = vectors[(rows - 1) % self.kept + EARLIER], rows % self.kept + EARLIER
        image, alpha = self.recurrence.image(previous, run.current, coupling, inverse)
        # XLA updates an array in place only if all that reads it is known to come first.
        vectors, alpha = computed_once((vectors, alpha))
        vectors = overwritten(vectors, row, run.current * inverse)
        vectors, current = computed_once((vectors, run.current))
        following = self.recurrence.restrict(image - alpha * inverse * current)
        beta = self.recurrence.norm(following)

        shifts, entries, best, going = self._solved(run, alpha, (coupling, beta))
        table = overwritten(table, row, entries)
        return _Run(Memory(vectors, table, shifts, rows + 1), following, beta, best, going)

    def _solved(
        self, run: _Run, alpha: Array, betas: tuple[Array, Array]
    ) -> tuple[Array, Array, Array, Array]:
        """With one more row: the shifts, their table entries, the best, and whether to go on."""
        last, rows = Shifted(*run.memory.shifts), run.memory.rows
        probe, precision = self.probe, self.precision
        # No gradient gives a probe's shifts a size, and it asks for clearly negative curvature.
        norm, alone = xp.abs(alpha) + sum(betas), rows >= self.kept
        probing = norm * np.maximum(self.ladder, precision.half)
        last = last._replace(shift=xp.where(probe & (rows == 0), probing, last.shift))
        shifts, weights = _advanced(last, alpha, betas, self.sigma, alone)
        stacked = computed_once(xp.stack(shifts))
        shifts = Shifted(*stacked)

        length, _, gain = _rays(shifts, self.sigma)
        best = xp.where(alone, run.best, xp.argmax(gain))
        shaped = ((rows + 1 >= FEWEST) | (shifts.spread[0] == 0)) * SHAPED * self.sigma * length**2
        short = (_residual(shifts, length) > xp.maximum(self.target, shaped))[best] | probe
        # Past a breakdown, copies of an eigenvector appear, and in a probe they could cancel.
        noise = xp.where(probe, precision.half, 2 * precision.rounding) * norm
        going = short & (betas[1] > noise) & (rows + 1 < self.limit)
        return stacked, xp.stack([last.ratio, weights]), best, going

    def block(self, run: _Run) -> Block:
        vectors, table, _, rows = run.memory
        end = xp.where(rows > 0, (rows - 1) % self.kept + 1, 0) + EARLIER
        ratios, weights = table[:, :, run.best].T
        return Block(vectors, ratios, weights, end, rows > self.kept)

    def fill(self, run: _Run) -> _Run:
        """Take in one more block."""
        end = run.memory.rows + self.kept
        run = while_loop(lambda run: run.going & (run.memory.rows < end), self.extend, run)
        fold = lambda _, vectors: self.block(run)._replace(vectors=vectors).folded()
        vectors = updated_if(run.going, fold, run.memory.vectors)
        return run._replace(memory=run.memory._replace(vectors=vectors))


def solve(model: Quadratic, request: Request, last: Memory, longest: int) -> tuple[Step, Memory]:
    process = _Process(model, request, len(last.vectors) - EARLIER, longest)
    same = request.same_model & (last.rows > 0) & (last.rows <= process.kept)
    end = while_loop(lambda run: run.going, process.fill, process.start(last, same, request.wanted))
    rows, total = end.memory.rows, process.block(end).iterate()
    chosen = Shifted(*end.memory.shifts[:, end.best])
    length, bend, _ = _rays(chosen, request.sigma)
    total, multiple = model.precondition(total), quotient(length, xp.sqrt(chosen.square))
    slope = if_needed(request.probe, total.size, lambda: dot(model.gradient, total), -chosen.slope)
    finished = ~(_residual(chosen, length) > process.target) & (
        (chosen.spread > 0) | (end.beta == 0)
    )
    step = base.quadratic_step(
        multiple * total, length, multiple * slope, bend * length**2, ~same * rows, finished
    )
    return step, end.memory
