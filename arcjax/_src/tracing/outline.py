"""A jaxpr as a key to its structure and a list of its values, and its run with other values."""

import functools
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend import core

from arcjax._src.tracing import jaxprs, keys
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.primitives import BODIES, RULES

# A rule may call a function with a rule of its own, without end. Solves of orders up to 3, and the
# derivative of one of order 2, reach no deeper than this.
DEEPEST_RULE = 3
_PAST_ALL_RULES = (None,) * DEEPEST_RULE

_PLAIN = frozenset((type(None), bool, int, str))


class Outline(NamedTuple):
    key: keys.Key
    values: list[Any]  # the constants, then the literals and the bodies' values in their order


class RuleRefused(Exception):
    """A derivative rule takes no tangent for some operand, and so cannot be traced alone."""


# JAX keeps the jaxprs of jitted functions, and most of jax.numpy is such. These are their outlines
# with every rule, and with none.
_known: dict[Hashable, weakref.WeakKeyDictionary[Any, Outline]] = {
    rules: weakref.WeakKeyDictionary() for rules in ((), _PAST_ALL_RULES)
}


def _inner(jaxpr: Any, rules: tuple[Hashable, ...]) -> Outline:
    known = _known.get(rules, {})
    if jaxpr not in known:
        known[jaxpr] = outline(jaxpr, rules)
    return known[jaxpr]


def _with_values(found: Outline) -> Hashable:
    return found.key, tuple(map(keys.digest, found.values))


def _parameter(value: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple | list):
        return tuple([_parameter(item, rules) for item in value])
    if hasattr(value, "eqns"):
        return _with_values(_inner(value, rules))
    if isinstance(value, np.ndarray | jax.Array):
        return keys.digest(value)
    return keys.Function(value) if callable(value) else keys.of_object(value)


def _custom(equation: Any, rules: tuple[Hashable, ...]) -> Hashable:
    given = equation.params
    primal, rule = _parameter(given["call_jaxpr"], rules), given[RULES[equation.primitive.name]]
    itself = primal, rule.debug_info.func_src_info
    if itself in rules or len(rules) == DEEPEST_RULE:
        return primal
    try:
        derivative, constants = jaxprs.custom_rule(equation)
    except jax.errors.UnexpectedTracerError as error:
        raise keys.TracerInKey from error
    except Exception as error:
        if not rules:
            raise RuleRefused from error
        return primal
    found = outline(derivative, (*rules, itself))
    return primal, _with_values(found._replace(values=constants + found.values))


class _Outliner(Interpreter[Hashable]):
    """A value is the number of a variable, or the type of a literal."""

    def __init__(self, rules: tuple[Hashable, ...], inputs: int) -> None:
        self.rules = rules
        self.count = inputs
        self.parts: list[Hashable] = []
        self.values: list[Any] = []

    def constant(self, aval: Any, array: Any) -> Hashable:
        self.values.append(array)
        return len(self.values), aval

    def apply(self, equation: Any, operands: list[Hashable]) -> range:
        name = equation.primitive.name
        given = equation.params
        self.parts += [equation.primitive, equation.ctx, *operands]
        if bodies := [_inner(body, self.rules) for body in jaxprs.bodies(equation)]:
            self.parts += [body.key for body in bodies]
            self.values += [value for body in bodies for value in body.values]
            given = {k: v for k, v in given.items() if k != "name" and k not in BODIES[name]}
        if name in RULES:
            self.parts.append(_custom(equation, self.rules))
        elif given:
            self.parts += [tuple(given), *[_parameter(v, self.rules) for v in given.values()]]
        self.count += len(equation.outvars)
        return range(self.count - len(equation.outvars), self.count)


def outline(jaxpr: Any, rules: tuple[Hashable, ...] = ()) -> Outline:
    """`rules` are the derivative rules that this jaxpr is a part of."""
    types = tuple([var.aval for var in jaxprs.inputs(jaxpr)])
    given = len(types) - len(jaxprs.constants(jaxpr))
    outliner = _Outliner(rules, given)
    outputs = outliner.run(jaxpr, range(given))
    return Outline(keys.Key(given, types, *outliner.parts, None, *outputs), outliner.values)


def without_rules(closed: Any) -> Outline:
    return _inner(closed, _PAST_ALL_RULES)


def key_with_values(closed: Any) -> Hashable:
    """For a jaxpr that is not differentiated."""
    return _with_values(without_rules(closed))


class _Substitution(Interpreter[Any]):
    def __init__(self, values: Sequence[Any]) -> None:
        self.remaining = iter(values)

    def constant(self, aval: Any, array: Any) -> Any:
        value = next(self.remaining)
        return array if value is None else _typed_as(aval, value)

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        bodies = jaxprs.bodies(equation)
        shares = [[next(self.remaining) for _ in without_rules(body).values] for body in bodies]
        with jaxprs.at_source(equation):
            if all(value is None for share in shares for value in share):
                return jaxprs.results(equation, *operands)
            others = [
                functools.partial(evaluate, *pair) for pair in zip(bodies, shares, strict=True)
            ]
            return jaxprs.rebuilt(equation, others, operands)


def evaluate(closed: Any, values: Sequence[Any], *inputs: Any) -> list[Any]:
    """Run the jaxpr with `values` in place of its outline's. `None` keeps one as it is."""
    return _Substitution(values).run(closed, inputs)


def _typed_as(aval: Any, value: Any) -> Any:
    """A literal's type may be weak, or narrower than that of the Python number."""
    found = jax.typeof(value)
    if aval.shape or (found.dtype, found.weak_type) == (aval.dtype, aval.weak_type):
        return value
    convert = core.primitives.convert_element_type_p
    return convert.bind(value, new_dtype=aval.dtype, weak_type=aval.weak_type, sharding=None)
