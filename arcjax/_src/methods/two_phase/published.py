"""When phases end and targets move, as in the papers."""

import abc

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import first_status
from arcjax._src.core.status import Status
from arcjax._src.core.work import Work
from arcjax._src.methods.two_phase import kkt
from arcjax._src.methods.two_phase.state import Now, Phase, Schedule, State


class _Published(Schedule):
    @abc.abstractmethod
    def phase_2(self, now: Now, target: Array, small: Array, critical: Array) -> tuple[Array, ...]:
        """Whether to terminate, whether the target moves, and whether it is reflected in f."""

    def __call__(self, state: State, now: Now) -> tuple[State, Array, Work]:
        eps_d, eps_p = self.goal.tol, self.goal.feasibility
        if eps_d is None or eps_p is None:
            raise ValueError(
                "`method` as published takes about 1/ε_P steps, so it needs `tol` (ε_D, and ε_P "
                "unless `feasibility_tol` is given); pass tol=1e-2, say."
            )
        stage, critical = state.stage, now.criticality <= eps_d
        if self.merit.power == 1:  # ψ is at most r's size, so a small r would pass anywhere.
            critical = critical & (now.criticality <= self.delta * now.size)
        second, small = stage.phase == Phase.TARGETS, now.size < self.delta * eps_p
        feasible = ~second & (now.infeasibility < self.delta * eps_p)  # high-order (3.4)
        solved, moves, reflected = (
            second & flag for flag in self.phase_2(now, stage.target, small, critical)
        )
        moves = feasible | moves & ~solved
        lowered = now.value - self.merit.room(eps_p, now.infeasibility)  # (3.6)
        target = xp.where(reflected, 2 * now.value - stage.target, lowered)  # (3.7)
        status = first_status(
            (solved, Status.CONVERGED),
            (~second & ~feasible & critical, Status.INFEASIBLE),
            (now.ended & ~moves, Status.PRECISION_LIMIT),
        )
        stage = stage._replace(
            phase=xp.where(second | feasible, Phase.TARGETS, Phase.FEASIBILITY),
            target=xp.where(moves, target, stage.target),
            abyss=-xp.inf,
        )
        test = kkt.at_multipliers(self.form, now.w, now.multipliers, state.scales)
        return state._replace(status=status, stage=stage, test=test), moves, Work()


class LongSteps(_Published):
    """High-order Algorithm 3.1, Step 2. A new target is tested before the next step."""

    def phase_2(self, now: Now, target: Array, small: Array, critical: Array) -> tuple[Array, ...]:
        reflected = ~small & (now.value < target)  # (b) ii
        moves = now.accepted & (small | reflected)  # (3.5)
        return critical & ~moves, moves, reflected


class ShortSteps(_Published):
    """Constrained LS Algorithm 3.1, Step 2, which tests each successful step at its own target."""

    def phase_2(self, now: Now, target: Array, small: Array, critical: Array) -> tuple[Array, ...]:
        # With no step left to take, the point is its own successor.
        arrived = now.accepted | now.ended
        return arrived & ~small & critical, now.accepted, xp.array(False)  # 2b
