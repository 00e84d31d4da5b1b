"""What a function costs, estimated from its jaxpr. Choices between algorithms rest on this."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from arcjax._src.kernels.matmul_precision import multiplications
from arcjax._src.parts.costs import MULTIPLICATIONS, Cost
from arcjax._src.problem import jaxprs
from arcjax._src.rows.sampling import count_rows

# Operations that take more than one unit of cost for each entry, and those that take none
_SLOW = "exp exp2 expm1 log log1p logistic tanh sin cos tan pow erf erfc erf_inv lgamma digamma"
_SLOW += " atan atan2 asin acos sinh cosh gather scatter scatter-add sort"
_FREE = "reshape squeeze expand_dims broadcast_in_dim convert_element_type copy stop_gradient"
_FREE += " slice dynamic_slice split"
_UNITS = dict.fromkeys(_SLOW.split(), 4) | dict.fromkeys(_FREE.split(), 0)
# Below this cost no choice depends on the rows, which take time to find.
FEW = 5000
# A guess for a loop whose length only the run shows
WHILE_TRIPS = 10


def _size(var: Any) -> int:
    return getattr(var.aval, "size", 1)


def _of_operation(equation: Any, moving: Sequence[bool]) -> Cost:
    units = _UNITS.get(equation.primitive.name, 1)
    written = max(map(_size, equation.outvars), default=0)
    if not (count := multiplications(equation)):
        return Cost(0, units * written)
    read = [_size(var) for var in equation.invars]
    data = sum(size for size, moves in zip(read, moving, strict=True) if not moves)
    return Cost(data, max(sum(read) - data, written) + count / MULTIPLICATIONS)


def _of_call(equation: Any, moving: list[bool], bodies: list[Any]) -> Cost:
    name, trips = equation.primitive.name, 1
    if name == "scan":
        trips, carry = equation.params["length"], jaxprs.scan_carry(equation)
        moving = [moves or i in carry for i, moves in enumerate(moving)]
    elif name == "while":
        trips = WHILE_TRIPS
    costs = []
    for body in bodies:
        count = len(body.invars)
        known = name != "while" and 0 < count <= len(moving)
        costs.append(_of_jaxpr(body, moving[-count:] if known else [True] * count))
    if name == "cond":
        return max(costs, key=lambda cost: cost.total)
    return Cost(trips * sum(cost.data for cost in costs), trips * sum(cost.own for cost in costs))


def _of_jaxpr(jaxpr: Any, moving: Sequence[bool]) -> Cost:
    """Of the operations that depend on the inputs that are `moving`."""
    dependent = {var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    data = own = 0.0
    for equation in jaxpr.eqns:
        moves = [isinstance(var, core.Var) and var in dependent for var in equation.invars]
        if any(moves):
            dependent.update(equation.outvars)
            bodies = [jaxprs.opened(body)[0] for body in core.jaxprs_in_params(equation.params)]
            is_call = bodies and equation.primitive.name not in _UNITS
            cost = _of_call(equation, moves, bodies) if is_call else _of_operation(equation, moves)
            data, own = data + cost.data, own + cost.own
    return Cost(data, own)


def _width(jaxpr: Any) -> int:
    """The size of the largest value that depends on the inputs."""
    dependent, width = set(jaxpr.invars), 1
    for equation in jaxpr.eqns:
        if any(isinstance(var, core.Var) and var in dependent for var in equation.invars):
            dependent.update(equation.outvars)
            inner = (e for j in core.jaxprs_in_params(equation.params) for e in jaxprs.equations(j))
            for var in (var for e in (equation, *inner) for var in e.outvars):
                width = max(width, getattr(var.aval, "size", 1))
    return width


def operations(jaxpr: Any) -> Cost:
    """Its cost, without the width and the rows."""
    return _of_jaxpr(jaxpr, [True] * len(jaxpr.invars))


def cost_of(jaxpr: Any) -> Cost:
    cost = operations(jaxpr)
    return Cost(
        cost.data, cost.own, _width(jaxpr), *(count_rows(jaxpr) if cost.total > FEW else ())
    )
