"""A jaxpr as a key to its structure and a list of its values, and its run with other values."""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax import lax
from jax.extend import core

from arcjax._src.problem import jaxprs
from arcjax._src.staging import keys

# The operations that can be built again around other values, and the parameters with their bodies.
_BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "remat2": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
# Those with a derivative rule, which no jaxpr shows until it is asked for, and the parameter that
# stands for the rule.
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}
# A rule may call a function with a rule of its own, without end. Solves of orders up to 3, and the
# derivative of one of order 2, reach no deeper than this.
DEEPEST_RULE = 3
_PAST_ALL_RULES = (None,) * DEEPEST_RULE

_PLAIN = frozenset((type(None), bool, int, str))
_JAXPRS = (core.Jaxpr, jaxprs.Closed)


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


def _bodies(equation: Any) -> list[Any]:
    given = equation.params
    if given.get("branches_platforms") is not None:
        return []
    found = [given[name] for name in _BODIES.get(equation.primitive.name, ())]
    return list(found[0]) if found and isinstance(found[0], tuple) else found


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
    if isinstance(value, _JAXPRS):
        return _with_values(_inner(value, rules))
    if isinstance(value, np.ndarray | jax.Array):
        return keys.digest(value)
    return keys.Function(value) if callable(value) else keys.of_object(value)


def _custom(equation: Any, rules: tuple[Hashable, ...]) -> Hashable:
    given = equation.params
    primal, rule = _parameter(given["call_jaxpr"], rules), given[_RULES[equation.primitive.name]]
    itself = primal, rule.debug_info.func_src_info
    if itself in rules or len(rules) == DEEPEST_RULE:
        return primal
    try:
        derivative = jaxprs.custom_rule(equation)
    except jax.errors.UnexpectedTracerError as error:
        raise keys.TracerInKey from error
    except Exception as error:
        if not rules:
            raise RuleRefused from error
        return primal
    return primal, _with_values(outline(derivative, (*rules, itself)))


def outline(closed: Any, rules: tuple[Hashable, ...] = ()) -> Outline:
    """`rules` are the derivative rules that this jaxpr is a part of."""
    jaxpr, constants = jaxprs.opened(closed)
    values, inputs = list(constants), (*jaxpr.constvars, *jaxpr.invars)
    numbers = {var: number for number, var in enumerate(inputs)}
    parts: list[Hashable] = [len(constants), tuple([var.aval for var in inputs])]

    def atom(var: Any) -> Hashable:
        if type(var) is not core.Literal:
            return numbers[var]
        values.append(var.val)
        return var.aval

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, equation.params
        parts += [equation.primitive, equation.ctx, *map(atom, equation.invars)]
        if bodies := [_inner(body, rules) for body in _bodies(equation)]:
            parts += [body.key for body in bodies]
            values += [value for body in bodies for value in body.values]
            given = {k: v for k, v in given.items() if k != "name" and k not in _BODIES[name]}
        if name in _RULES:
            parts.append(_custom(equation, rules))
        elif given:
            parts += [tuple(given), *[_parameter(value, rules) for value in given.values()]]
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return Outline(keys.Key(*parts, None, *map(atom, jaxpr.outvars)), values)


def without_rules(closed: Any) -> Outline:
    return _inner(closed, _PAST_ALL_RULES)


def key_with_values(closed: Any) -> Hashable:
    """For a jaxpr that is not differentiated."""
    return _with_values(without_rules(closed))


def evaluate(closed: Any, values: Sequence[Any], *inputs: Any) -> list[Any]:
    """Run the jaxpr with `values` in place of its outline's. `None` keeps one as it is."""
    (jaxpr, constants), remaining = jaxprs.opened(closed), iter(values)

    def following(var: Any, own: Any) -> Any:
        value = next(remaining)
        return own if value is None else _typed_as(var.aval, value)

    def read(var: Any) -> Any:
        return following(var, var.val) if type(var) is core.Literal else known[var]

    given = [*map(following, jaxpr.constvars, constants), *inputs]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
    for equation in jaxpr.eqns:
        arrays, bodies = list(map(read, equation.invars)), _bodies(equation)
        shares = [[next(remaining) for _ in without_rules(body).values] for body in bodies]
        with jaxprs.at_source(equation):
            if any(value is not None for share in shares for value in share):
                runs = map(functools.partial, [evaluate] * len(bodies), bodies, shares)
                outputs = _rebuilt(equation, list(runs), arrays)
            else:
                outputs = jaxprs.bind(equation, *arrays)
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _typed_as(aval: Any, value: Any) -> Any:
    """A literal's type may be weak, or narrower than that of the Python number."""
    found = jax.typeof(value)
    if aval.shape or (found.dtype, found.weak_type) == (aval.dtype, aval.weak_type):
        return value
    convert = core.primitives.convert_element_type_p
    return convert.bind(value, new_dtype=aval.dtype, weak_type=aval.weak_type, sharding=None)


def _rebuilt(equation: Any, bodies: list[Callable[..., Any]], arrays: list[Any]) -> list[Any]:
    name, given = equation.primitive.name, equation.params
    if name == "jit":
        return bodies[0](*arrays)
    if name == "scan":
        return jaxprs.scan_with(equation, bodies[0], arrays)
    if name == "remat2":
        return jaxprs.checkpoint_with(equation, bodies[0], arrays)
    if name == "cond":
        return lax.switch(arrays[0], bodies, *arrays[1:])
    tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    going = lambda carry: bodies[0](*arrays[:tested], *carry)[0]
    step = lambda carry: bodies[1](*arrays[tested:fixed], *carry)
    if not given["cond_jaxpr"].out_avals[0].shape:
        return lax.while_loop(going, step, arrays[fixed:])

    def step_by_lane(carry: list[Any]) -> list[Any]:
        """Under `vmap` each lane has its own flag, along the first axes of the carry."""
        flags = going(carry)
        spread = lambda old: lax.broadcast_in_dim(flags, old.shape, range(flags.ndim))
        pairs = zip(step(carry), carry, strict=True)
        return [lax.select(spread(old), new, old) for new, old in pairs]

    return lax.while_loop(lambda carry: going(carry).any(), step_by_lane, arrays[fixed:])
