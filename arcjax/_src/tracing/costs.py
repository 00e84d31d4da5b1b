"""What a function costs, estimated from its jaxpr. Choices between algorithms rest on this."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from arcjax._src.core.costs import MULTIPLICATIONS, Cost
from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.matmul_precision import multiplications
from arcjax._src.tracing.rows.sampling import count_rows

# The cost of each entry of a slow operation, such as an exponential
SLOW_UNITS = 4
# Below this cost no choice depends on the rows, which take time to find.
FEW = 5000
# A guess for a loop whose length only the run shows
WHILE_TRIPS = 10


def _size(var: Any) -> int:
    return getattr(var.aval, "size", 1)


def _of_operation(equation: Any, moving: Sequence[bool]) -> Cost:
    name = equation.primitive.name
    units = SLOW_UNITS if name in primitives.SLOW else name not in primitives.FREE
    written = max(map(_size, equation.outvars), default=0)
    if not (count := multiplications(equation)):
        return Cost(0, units * written)
    read = [_size(var) for var in equation.invars]
    data = sum(size for size, moves in zip(read, moving, strict=True) if not moves)
    return Cost(data, max(sum(read) - data, written) + count / MULTIPLICATIONS)


def _of_call(equation: Any, moving: list[bool], bodies: list[Any]) -> Cost:
    name = equation.primitive.name
    trips = 1
    if name == "scan":
        trips = equation.params["length"]
        (moving,) = jaxprs.varying_in_bodies(equation, moving)
    elif name == "while":
        trips = WHILE_TRIPS
    costs = []
    for body in bodies:
        count = len(body.invars)
        known = name != "while" and 0 < count <= len(moving)
        costs.append(_Counter.of(body, moving[-count:] if known else [True] * count))
    if name == "cond":
        costs = [max(costs, key=lambda cost: cost.total)]
    inside = (var for body in bodies for e in jaxprs.equations(body) for var in e.outvars)
    return Cost(
        trips * sum(cost.data for cost in costs),
        trips * sum(cost.own for cost in costs),
        max(map(_size, inside), default=1),
    )


class _Counter(Interpreter[bool]):
    """Adds up the operations that depend on the variables. A value says whether its array does."""

    total = Cost(0.0, 0.0, 1)

    @classmethod
    def of(cls, jaxpr: Any, moving: Sequence[bool]) -> Cost:
        counter = cls()
        unheld = len(jaxpr.constvars) - len(jaxprs.constants(jaxpr))
        counter.run(jaxpr, [False] * unheld + list(moving))
        return counter.total

    def constant(self, aval: Any, array: Any) -> bool:
        return False

    def apply(self, equation: Any, operands: list[bool]) -> list[bool]:
        if any(operands):
            bodies = list(core.jaxprs_in_params(equation.params))
            if bodies and equation.primitive.name not in primitives.SLOW:
                cost = _of_call(equation, operands, bodies)
            else:
                cost = _of_operation(equation, operands)
            width = max(self.total.width, cost.width, *map(_size, equation.outvars))
            self.total = Cost(self.total.data + cost.data, self.total.own + cost.own, width)
        return [any(operands)] * len(equation.outvars)


def operations(closed: Any) -> Cost:
    """Its cost, without the rows."""
    return _Counter.of(closed, [True] * len(closed.invars))


def cost_of(closed: Any) -> Cost:
    cost = operations(closed)
    return Cost(cost.data, cost.own, cost.width, *(count_rows(closed) if cost.total > FEW else ()))
