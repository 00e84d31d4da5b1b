"""Reading and running jaxprs, in the ways that differ between versions of JAX."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import jax.ref
from jax import lax
from jax.extend import core, source_info_util

from arcjax._src.backend.control import with_leaves
from arcjax._src.tracing import primitives

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def needed(jaxpr: Any) -> list[Any]:
    """The equations that its outputs depend on."""
    variables = lambda atoms: {atom for atom in atoms if isinstance(atom, core.Var)}
    wanted, found = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if wanted.intersection(equation.outvars):
            wanted |= variables(equation.invars)
            found.append(equation)
    return found[::-1]


def mentions(jaxpr: Any, names: Collection[str]) -> bool:
    return any(primitives.name_of(equation) in names for equation in equations(jaxpr))


def is_from_jax(function: Any) -> bool:
    """Whether a jaxpr or a rule was made from one of JAX's own functions."""
    return _JAX_FOLDER in function.debug_info.func_src_info


def has_refs(jaxpr: Any) -> bool:
    return any(
        isinstance(var.aval, jax.ref.AbstractRef)
        for equation in equations(jaxpr)
        for var in equation.invars
    )


def without_own_refs(closed: Any) -> Any:
    """The same function, with plain arrays in place of the refs that it makes.

    JAX does this itself before it compiles, but then cannot look into a derivative rule.
    """
    if not closed.effects or not mentions(closed, ("new_ref", "empty_ref")):
        return closed
    from jax._src.state import discharge  # JAX has no public name for this.

    # Before JAX 0.12, the function for a closed jaxpr has the other name.
    return getattr(discharge, "discharge_state2", discharge.discharge_state)(closed)


def is_elementwise(equation: Any) -> bool:
    """Whether each entry of its results depends only on the same entry of its operands."""
    name = equation.primitive.name
    if name not in primitives.RULES:
        return name in primitives.ELEMENTWISE
    shapes = {var.aval.shape for var in equation.outvars}
    given = {var.aval.shape for var in equation.invars}
    alike = len(shapes) == 1 and given <= shapes | {()}
    return alike and acts_by_entry(equation.params["call_jaxpr"])


def acts_by_entry(jaxpr: Any) -> bool:
    """Whether it has only elementwise operations, and copies of scalars."""
    return all(
        equation.primitive.name in (*primitives.ELEMENTWISE, *primitives.RULES, "jit")
        or all(var.aval.shape == () for var in equation.invars)
        and equation.primitive.name == "broadcast_in_dim"
        or equation.primitive.name == "bitcast_convert_type"
        for equation in equations(jaxpr)
    )


def inputs(jaxpr: Any) -> list[Any]:
    """The variables for its constants, and then those for its arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def constants(jaxpr: Any) -> Sequence[Any]:
    """Those that it holds."""
    return getattr(jaxpr, "consts", ())


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its constants as its first arguments, and their values, which it lets go."""
    jaxpr = getattr(closed, "jaxpr", closed)  # Before JAX 0.12, a closed jaxpr wraps an open one.
    return jaxpr.replace(constvars=[], invars=inputs(jaxpr)), list(constants(closed))


def traced(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Any], Any]:
    """The function's open jaxpr, the values that it closes over, and the shapes of its output."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return *opened(closed), shapes


def evaluate(jaxpr: Any, *arrays: Any) -> list[Any]:
    """The outputs of an open jaxpr."""
    return jax.core.eval_jaxpr(jaxpr, (), *arrays)


def results(equation: Any, *arrays: Any) -> list[Any]:
    outputs = bind(equation, *arrays)
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def bind(equation: Any, *arrays: Any) -> Any:
    with equation.ctx.manager:
        parameters = equation.primitive.get_bind_params(equation.params)
        return equation.primitive.bind(*arrays, **parameters)


def at_source(equation: Any) -> Any:
    """A context in which errors and profiles point at the user's own line and named scope."""
    source = equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    return source_info_util.user_context(source.traceback, name_stack=names)


def scan_carry(equation: Any) -> range:
    """Where the carry is among a scan's operands: after the constants, before the sequences."""

    def whole(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"]
    end = whole(equation.invars, body.invars)
    return range(end - whole(equation.outvars, body.outvars), end)


def _scan_with(equation: Any, body: Callable[..., list[Any]], arrays: Sequence[Any]) -> list[Any]:
    """The scan, with `body` in place of its own."""
    places = scan_carry(equation)

    def step(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*arrays[: places.start], *carry, *entries)
        return outputs[: len(places)], outputs[len(places) :]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    first, sequences = arrays[places.start : places.stop], arrays[places.stop :]
    last, stacked = lax.scan(step, list(first), list(sequences), **options)
    return last + stacked


def bodies(equation: Any) -> list[Any]:
    """The jaxprs that it runs, if it can be `rebuilt` around others."""
    given = equation.params
    if given.get("branches_platforms") is not None:
        return []
    found = [given[name] for name in primitives.BODIES.get(equation.primitive.name, ())]
    return list(found[0]) if found and isinstance(found[0], tuple) else found


def _while_operands(equation: Any, operands: Sequence[Any]) -> list[list[Any]]:
    """The constants of its test, those of its body, and its first carry."""
    tested = equation.params["cond_nconsts"]
    fixed = tested + equation.params["body_nconsts"]
    return [list(operands[:tested]), list(operands[tested:fixed]), list(operands[fixed:])]


def varying_in_bodies(equation: Any, varying: Sequence[bool]) -> list[list[bool]]:
    """For each of its `bodies`, which inputs may vary if these operands do. A carry always may."""
    name = equation.primitive.name
    if name == "cond":
        return [list(varying[1:]) for _ in bodies(equation)]
    if name == "while":
        *fixed, carry = _while_operands(equation, varying)
        return [own + [True] * len(carry) for own in fixed]
    carry = scan_carry(equation) if name == "scan" else ()
    return [[flag or i in carry for i, flag in enumerate(varying)]]


def rebuilt(equation: Any, others: Sequence[Callable[..., Any]], arrays: list[Any]) -> list[Any]:
    """Its results, with these functions in place of its `bodies`."""
    name = equation.primitive.name
    if name == "jit":
        return others[0](*arrays)
    if name == "scan":
        return _scan_with(equation, others[0], arrays)
    if name == "remat2":
        options = {key: equation.params[key] for key in ("prevent_cse", "policy")}
        return jax.checkpoint(others[0], **options)(*arrays)  # pyright: ignore[reportPrivateImportUsage]
    if name == "cond":
        return lax.switch(arrays[0], others, *arrays[1:])
    return _while_with(equation, others[0], others[1], arrays)


def _while_with(
    equation: Any, test: Callable[..., Any], body: Callable[..., Any], arrays: list[Any]
) -> list[Any]:
    tested, fixed, first = _while_operands(equation, arrays)
    going = lambda carry: test(*tested, *carry)[0]
    step = lambda carry: body(*fixed, *carry)
    if not equation.params["cond_jaxpr"].outvars[0].aval.shape:
        return lax.while_loop(going, step, first)

    def step_by_lane(carry: list[Any]) -> list[Any]:
        """Under `vmap` each lane has its own flag, along the first axes of the carry."""
        flags = going(carry)
        spread = lambda old: lax.broadcast_in_dim(flags, old.shape, range(flags.ndim))
        pairs = zip(step(carry), carry, strict=True)
        return [lax.select(spread(old), new, old) for new, old in pairs]

    return lax.while_loop(lambda carry: going(carry).any(), step_by_lane, first)


def custom_rule(equation: Any) -> tuple[Any, list[Any]]:
    """The derivative that a `custom_jvp` or `custom_vjp` defines, as an open jaxpr and constants.

    That of a `custom_jvp` takes its own operands and their tangents, and gives values and tangents.
    """
    given = equation.params
    avals = [var.aval for var in equation.invars]
    own = range(given["num_consts"], len(avals))
    moving = [i for i in own if jnp.issubdtype(avals[i].dtype, jnp.inexact)]
    if equation.primitive.name == "custom_jvp_call":  # A third of the time that `jax.jvp` takes
        zeros = [given["symbolic_zeros"] and i not in moving for i in own]
        jaxpr, held, _ = given["jvp_jaxpr_fun"].call_wrapped(*zeros)
        return opened(jaxpr)[0], list(held)

    def derivative(*arrays: Any) -> Any:
        def call(*parts: Any) -> list[Any]:
            outputs = bind(equation, *with_leaves(arrays, moving, list(parts)))
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        outputs, pullback = jax.vjp(call, *(arrays[i] for i in moving))
        return pullback(outputs)

    return traced(derivative, *avals)[:2]
