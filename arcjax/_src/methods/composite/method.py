"""The method of `minimize_composite`."""

from jax import Array

from arcjax._src.methods.base import Method
from arcjax._src.methods.composite.algorithm import ProxLinear
from arcjax._src.methods.composite.rules import DefaultRules
from arcjax._src.parts.problem import Goal, Problem


class Composite(Method):
    def _fit(self, problem: Problem, x: Array, goal: Goal) -> ProxLinear:
        return ProxLinear(problem, goal, DefaultRules(problem=problem))
