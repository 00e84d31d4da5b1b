"""The method of `minimize_composite`."""

from jax import Array

from arcjax._src.core.algorithm import Method
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.methods.composite.algorithm import ProxLinear
from arcjax._src.methods.composite.rules import DefaultRules


class Composite(Method):
    def _fit(self, problem: Problem, x: Array, goal: Goal) -> ProxLinear:
        return ProxLinear(problem, goal, DefaultRules(problem=problem))
