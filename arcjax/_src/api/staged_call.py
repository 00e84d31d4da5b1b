"""A call with each of the user's functions staged."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from arcjax._src.api.call import Call
from arcjax._src.api.flatten import is_users
from arcjax._src.backend import meshes
from arcjax._src.drivers.monitor import Iterate
from arcjax._src.tracing.packing import Packed, is_array
from arcjax._src.tracing.staging import Staged, probe, stage
from arcjax._src.tracing.variables import Layout, default_float, is_floating


def _as_seen(variables: Any) -> Any:
    """The types in which a function gets the variables."""

    def seen(leaf: Any) -> Any:
        if not is_floating(leaf):
            return leaf
        if isinstance(leaf, jax.Array | jax.core.Tracer):
            return jax.typeof(leaf).update(weak_type=False)
        return _floating_type(leaf.shape, leaf.dtype)

    return jax.tree.map(seen, variables)


def _floating_type(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.core.ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))


def _as_seen_by_h(values: Packed) -> Any:
    def seen(leaf: Any) -> Any:
        if isinstance(leaf, numbers.Number):
            return _floating_type((), complex if type(leaf) is complex else float)
        inexact = jnp.issubdtype(leaf.dtype, np.inexact)
        return jax.typeof(leaf).update(
            dtype=leaf.dtype if inexact else default_float(), weak_type=False
        )

    return jax.tree.map(seen, values.unpack())


def _method(call: Call, x: Any) -> Any:
    method: Any = call.method
    staged = {
        name: stage(name, getattr(method, name), x, x, *call.args)
        for name in ("hessian", "scaling")
        if is_users(getattr(method, name, None))
    }
    for name, use in method._uses().items():
        if is_users(part := getattr(method, name)):
            layout = Layout(call.start)
            staged[name] = probe(name, part, use, _floating_type((layout.size,), layout.dtype))
    if not staged:
        return method
    return eqx.tree_at(lambda m: [getattr(m, name) for name in staged], method, [*staged.values()])


def staged(call: Call, *data: Any) -> Call:
    """`data` are arguments that `call.function` alone takes, between the variables and `args`."""
    x, args = _as_seen(call.start), call.args

    def arrays(given: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(Packed.with_floats(given).arrays)

    def constraint(name: str, function: Callable[..., Any] | None) -> Any:
        return None if function is None else stage(name, function, x, *args)

    function = stage(call.name, call.function, x, *data, *args)
    eq, within, outer = (
        constraint("eq" if call.outer is None else "c", call.eq),
        call.within,
        call.outer,
    )
    if within is not None and within[0] == "projection":
        within = within[0], stage("within", within[1], x)
    if callable(outer):
        outer = stage("h", outer, _as_seen_by_h(eq.output))
    loss = call.loss
    if callable(loss):
        loss = stage("loss", loss, _floating_type((1,), Layout(call.start).dtype))
    stop = call.stop
    if stop is not None:
        scalar = functools.partial(_floating_type, ())
        stop = stage("stop", stop, Iterate._like(x, scalar, Layout(call.start).dtype))
    return call._replace(
        stop=stop,
        function=function,
        loss=loss,
        args=arrays(args),
        within=within,
        eq=eq,
        ineq=constraint("ineq", call.ineq),
        constraints=[
            (stage("constraints", own, x, *given), arrays(given), rows)
            for own, given, rows in call.constraints
        ],
        method=None if call.method is None else _method(call, x),
        outer=outer,
    )


def varying_as_solved(call: Call, data: tuple[Any, ...], others: Any) -> Call:
    """Within `shard_map`, the start must differ between devices wherever the solution does."""
    parts = staged(call, *data)._replace(args=())
    parts = parts._replace(constraints=[(own, rows) for own, _, rows in parts.constraints])
    leaves = [leaf.output if type(leaf) is Staged else leaf for leaf in jax.tree.leaves(parts)]
    shaped = lambda leaf: is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    axes = meshes.varying_axes(Packed.of((leaves, others), shaped))
    return call._replace(start=meshes.varying(axes, Packed.of(call.start, is_floating)).unpack())
