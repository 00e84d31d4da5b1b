"""A researcher's own solver for the p-th order model, and own inner stopping rule."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend import autodiff
from arcjax._src.backend.config import own_modes
from arcjax._src.backend.namespace import xp
from arcjax._src.core.work import Work
from arcjax._src.linalg import finite_or_zero, polynomial
from arcjax._src.methods.arp.steps import Local, Stepper
from arcjax._src.subproblems import descent
from arcjax._src.subproblems.base import Request, Step


class Model:
    """m(s) = T_p(s) − f(x) + σ‖s‖^r/r, as `ARp`'s `model_solver` and `inner_stop` receive it.

    Steps are flat vectors in the variables of the regularizer's norm, so ‖s‖ is Euclidean. Those
    are x's own variables with `scaling="euclidean"`, and in a published method.

    Attributes:
        order: p.
        power: r.
    """

    def __init__(self, model: descent.Model) -> None:
        self._model, self._taylor = model, model.polynomial
        self.order = self._taylor.order
        self.power = model.power

    @property
    def sigma(self) -> Array:
        """σ."""
        return xp.asarray(self._model.sigma)

    @property
    def slope(self) -> Array:
        """The gradient at s = 0."""
        return xp.asarray(self._taylor.gradient)

    @own_modes()
    def __call__(self, step: Array) -> Array:
        """m(s)."""
        return self._model.at(step).value

    @own_modes()
    def gradient(self, step: Array) -> Array:
        """∇m(s)."""
        return self._model.at(step).gradient

    @own_modes()
    def hessian_product(self, step: Array, vector: Array) -> Array:
        """∇²m(s) times the vector."""
        return self._model.quadratic(self._model.at(step)).product(vector)

    @own_modes()
    def tensors(self) -> tuple[Array, ...]:
        """T_p's derivatives of orders 1 to p, as whole arrays."""
        gradient = lambda step: self._taylor.expanded(step)[1]
        higher = self._taylor.tensors or autodiff.higher_tensors(
            gradient, xp.zeros_like(self.slope), self.order
        )
        return self.slope, *higher

    @own_modes()
    def project(self, step: Array) -> Array:
        """The nearest step that stays within the bounds or the set."""
        return step if self._model.region is None else self._model.region.project(step)


ModelSolver = Callable[[Model], Array]
StopRule = Callable[[Model, Array, Array], Array]


def example(x: Array, order: int, power: float) -> Model:
    """For tracing a user's part ahead of the solve."""
    taylor = polynomial.from_directions(x, lambda step: x * xp.exp(step), order)
    return Model(descent.Model(taylor, x[0], None, power))


def own_rule(rule: StopRule, model: descent.Model, at: descent.Sample) -> Array:
    answer = rule(Model(model), at.step, at.gradient)
    if answer is None or jnp.result_type(answer).kind != "b" or np.shape(answer) != ():
        raise TypeError(f"`inner_stop` returned {answer}; return one boolean.")
    return xp.asarray(answer)


@dataclasses.dataclass
class OwnStep(Stepper):
    solver: ModelSolver
    power: float
    dense: bool

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        model = descent.Model(local.taylor, request.sigma, local.region, self.power)
        step = self.solver(Model(model))
        if np.shape(step) != local.x.shape or step is None:
            raise ValueError(
                f"`model_solver` returned shape {np.shape(step)}; return a step with the shape of "
                f"`model.slope`, {local.x.shape}."
            )
        sample = model.sample(finite_or_zero(xp.asarray(step, local.x.dtype)))
        work = Work(products=not self.dense, inner_steps=1)
        return descent.summarize(model, sample, xp.array(True), work), memory
