"""ARC for a costly function: secant steps, until second derivatives are worth their price.

The rule is to buy curvature once the secant steps since the last purchase have cost as much as it
does. When those steps stop helping, it is bought for every step, and from all rows. So each solve
ends by Newton's steps and their tests.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, cond, in_any_lane, same_types, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Report
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work
from arcjax._src.methods.arp import secant_steps
from arcjax._src.methods.arp.algorithm import Plan, Reached, Regularization, State
from arcjax._src.methods.arp.economy import Economy
from arcjax._src.methods.arp.secant_matrices import Limited, inverse_root
from arcjax._src.methods.arp.secant_steps import SecantSteps

# Newton's steps gain the most each, so the last of `max_steps` are all theirs.
RESERVED_STEPS = 500
# A Lanczos step leaves nothing to keep. If it gained less for its cost than secant steps do, the
# next waits this many times as long, so that little is lost to such trials.
WAIT = 10
# The secant steps over which their gain is averaged
RECENT = 20
# They have stopped helping once the fruitless ones have cost this share of all rows' curvature.
FRUITLESS = 1 / 3
# Once a solve has cost this many times that curvature, a sample has not served.
SAMPLE_TRIAL = 3
# A Hessian that costs at most this many gradients is formed at the start.
CHEAP_HESSIAN = 20


class Ledger(NamedTuple):
    """Costs are in gradients."""

    secant: Array  # the pending step is a secant step
    cost: Array  # of that step
    rate: Array  # the recent gain of a secant step
    allowed: Array  # secant steps until the next purchase
    spent: Array
    over: Array  # there are to be no more secant steps
    failures: Array | None = None  # steps in a row, for `RoundedAtFirst`


class Memory(NamedTuple):
    newton: Any
    secant: secant_steps.Memory
    ledger: Ledger


@dataclasses.dataclass(frozen=True)
class Economical(Regularization):
    secant: SecantSteps
    economy: Economy

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        state, price = super().init(x, carried), self.economy.sample
        zero, no = xp.zeros_like(state.sigma), xp.array(False)
        # Only Newton's steps give σ a size, so a resumed solve that has one has come to those.
        at_once = (state.sigma > 0) | (self.model.dense and price <= CHEAP_HESSIAN)
        ledger = Ledger(no, zero, zero, xp.where(at_once, zero, price), zero, no)
        return state._replace(memory=Memory(state.memory, self.secant.blank(x), ledger))

    def report(self, state: State) -> Report:
        sigma = xp.where(state.memory.ledger.secant, state.memory.secant.sigma, state.sigma)
        return super().report(state)._replace(sigma=sigma)

    def plan(self, state: State, reached: Reached, spare: Array, extent: Array | None) -> Plan:
        point, last = reached.point, state.memory
        origin = select(state.fresh, point, state.point)
        secant = self.secant.learned(last.secant, origin, point, reached.trial, last.ledger.secant)
        step, secant = self.secant.step(secant, point)
        cheap = Plan(
            reached.curvature,
            state.scaling,
            state.sigma,
            step.kept(state.step.vector),
            point.x + step.vector,
            reached.review,
            self.stop.preview(reached.review, point, step, step.vector, extent),
            last.newton,
            Work().stacked(),
        )

        ledger = self._reviewed(state, reached, cheap, spare)
        newton = (ledger.over | (ledger.allowed < 1)) & (state.status == RUNNING)
        newton = computed_once(newton & ((spare > 0) | reached.review.critical))
        whole = ledger.over | (ledger.spent > SAMPLE_TRIAL * self.economy.whole)
        anew, matrix = ledger.secant | ledger.over & ~last.ledger.over, secant.matrix
        kept = cheap, matrix.root if self.model.dense else None

        def bought() -> tuple[Plan, Array | None]:
            plan = self._newton(state, reached, anew, whole, newton * spare, extent)
            plan = plan._replace(
                work=plan.work.plus(Work(factorizations=self.model.dense)).stacked()
            )
            return select(newton, same_types((plan, self._root(plan)), kept), kept)

        plan, root = cond(in_any_lane(newton), bought, lambda: kept)
        if root is not None:
            assert isinstance(matrix, Limited)
            secant = secant._replace(matrix=matrix.with_root(root, newton))
        # Only a step of Newton's, from all rows, can show that a solve is at its end.
        review, progress, last_kind = plan.review, plan.progress, newton & ledger.over
        work = Work(*plan.work)
        return plan._replace(
            review=review._replace(
                stalled=review.stalled & last_kind, finished=review.finished & last_kind
            ),
            progress=progress._replace(settled=progress.settled & last_kind),
            memory=Memory(plan.memory, secant, self._charged(ledger, newton, whole, work.products)),
            work=work,
        )

    def _reviewed(self, state: State, reached: Reached, cheap: Plan, spare: Array) -> Ledger:
        """The ledger after the pending step, where `cheap` would be the next secant step."""
        last, review, progress = state.memory.ledger, reached.review, cheap.progress
        gain = xp.where(state.fresh, 0, state.point.value - reached.point.value)
        wait = last.cost * (1 if self.model.dense else WAIT * (gain < last.rate * last.cost))
        # A rejected step of Newton's is tried again, on the curvature at hand.
        allowed = xp.where(last.secant, last.allowed - 1, reached.trial.accepted * wait)

        lost = progress.motion <= self.stop.precision.accuracy
        fruitless = progress.idle >= FRUITLESS * self.economy.whole
        fruitless = fruitless | (
            review.stalled & (lost | ~last.secant) | ~(cheap.step.decrease > 0)
        )
        over = last.over | fruitless | review.critical | progress.settled | progress.wary
        if state.window is not None:  # Newton's steps get their chance before a solve is given up.
            over = over | state.window.warned
        return last._replace(
            rate=last.rate + last.secant * (gain - last.rate) / RECENT,
            allowed=xp.where(state.fresh, last.allowed, allowed),
            over=over | (spare <= RESERVED_STEPS),
        )

    def _charged(self, ledger: Ledger, newton: Array, whole: Array, products: Array) -> Ledger:
        price = xp.where(whole, self.economy.whole, self.economy.sample)
        cost = 1 + newton * price * (1 if self.model.dense else products / self.economy.whole)
        return ledger._replace(secant=~newton, cost=cost, spent=ledger.spent + cost)

    def _newton(
        self, state: State, reached: Reached, anew: Array, whole: Array, spare: Array, extent: Any
    ) -> Plan:
        """What other steps showed of σ and of progress is forgotten, if it starts `anew`."""
        reached = reached._replace(
            curvature=self.model.with_rows(reached.curvature, whole),
            review=select(anew, self.stop.afresh(reached.review), reached.review),
        )
        memory = self.subproblem.afresh(state.memory.newton, anew)
        resumed = state._replace(memory=memory, fresh=state.fresh | anew)
        return super().plan(resumed, reached, spare - (anew & ~state.fresh), extent)

    def _root(self, plan: Plan) -> Array | None:
        if not self.model.dense:
            return None
        inverse = xp.asarray(self.norm.scales(plan.scaling)[1])
        hessian = plan.curvature.hessian() * xp.outer(inverse, inverse)
        # Twice the step's own λ, which was only just enough
        return inverse_root(hessian, inverse, 2 * plan.sigma * plan.step.norm)
