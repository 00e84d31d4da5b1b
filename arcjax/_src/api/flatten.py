"""A checked call as a problem on one flat vector, with the way back to the user's pytrees."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.api import losses
from arcjax._src.api.bounds import spread
from arcjax._src.api.call import Call
from arcjax._src.api.region import Region
from arcjax._src.backend.config import has_chosen_precision
from arcjax._src.backend.namespace import running, xp
from arcjax._src.core.algorithm import Method
from arcjax._src.core.problem import Outer, Problem
from arcjax._src.core.status import has_derivative
from arcjax._src.drivers.monitor import Iterate
from arcjax._src.drivers.own_parts import OwnPart
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets import convex
from arcjax._src.sets.domains import Bounds
from arcjax._src.tracing.convexity import is_convex
from arcjax._src.tracing.degrees import degree_of
from arcjax._src.tracing.gating import differentiable_where
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.signs import is_nonnegative
from arcjax._src.tracing.traced import Graph, Traced, trace
from arcjax._src.tracing.variables import Layout, as_floating


def _floating_tree(name: str, output: Any) -> Any:
    if output is None:
        raise TypeError(f"`{name}` returned None; end it with a `return`.")
    return jax.tree.map(lambda leaf: as_floating(f"{name}(x)", leaf), output)


def _patterns(size: int, squares: bool, graphs: list[Graph]) -> Callable[[], tuple[Any, Any]]:
    @functools.cache
    def find() -> tuple[Any, Any]:
        from arcjax._src.tracing.patterns.interpreter import find_patterns  # SciPy imports slowly.

        return find_patterns(size, squares, *graphs)

    return find


class Flattened(NamedTuple):
    problem: Problem
    x: Array  # the start
    valid: Array  # false for unusable arguments
    region: Region
    outputs: dict[str, Layout]  # of each function's values
    stop: Traced | None  # the user's rule, as a function of an `Iterate`'s fields with x flat
    evaluate: Traced | None  # the user's own value and its `aux`, unless `problem` shows them

    def multipliers(self, name: str, flat: Array | None) -> Any:
        if name not in self.outputs:
            return None
        return self.outputs[name].unflatten(xp.zeros(0, self.x.dtype) if flat is None else flat)

    def outputs_at(self, name: str, x: Array, status: Array) -> tuple[Any, Any]:
        """The value of the function with this name and its `aux`, at a solution.

        They have no derivative where the solve has none.
        """

        def outputs() -> Packed:
            if self.evaluate is not None:
                return self.evaluate(x)
            return Packed.of((self.outputs[name].unflatten(self.problem.oracle.values(x)), None))

        return differentiable_where(has_derivative(status), outputs).unpack()


def is_users(part: Any) -> bool:
    return callable(part) and not type(part).__module__.startswith("arcjax.")


def method_of(call: Call, problem: Problem) -> Method | None:
    """The call's method, without those of the user's functions that `problem` now holds."""
    method = call.method
    held = {"hessian": problem.hessian, "scaling": problem.preconditioner}
    parts: dict[str, Any] = {name: "given" for name in held if held[name] is not None}
    if method is not None and running.host is not None:
        own = {name: getattr(method, name) for name in method._uses()}
        parts |= {name: OwnPart(part) for name, part in own.items() if is_users(part)}
    if not parts:
        return method
    return eqx.tree_at(lambda m: [getattr(m, name) for name in parts], method, [*parts.values()])


def flatten(call: Call) -> Flattened:
    return Flattener(call).flattened()


class Flattener:
    """Traces each of a call's functions."""

    def __init__(self, call: Call) -> None:
        self.call, self.variables = call, Layout(call.start)
        self.x = self.variables.flatten(call.start)
        self.outputs: dict[str, Layout] = {}

        function = trace(call.name, self._function, self.x)
        eq, ineq = self._constraints("eq", call.eq), self._constraints("ineq", call.ineq)
        traced = [part for part in (function, eq, ineq) if part is not None]
        scaling = getattr(call.method, "scaling", None)
        self.region = self._region()
        domain, self.valid = self.region.domain(self.x)
        nonnegative = call.loss is not None or is_nonnegative(function.graph.jaxpr)
        constraints = traced[1:]
        linear = bool(constraints) and all(degree_of(c.graph.jaxpr) <= 1 for c in constraints)
        quadratic = linear and degree_of(function.graph.jaxpr) <= (2 if call.loss is None else 1)
        self.problem = Problem(
            function,
            squares=call.loss is not None,
            precision=Precision(max(part.eps for part in (self.variables, *self.outputs.values()))),
            cost=function.cost._replace(width=max(part.cost.width for part in traced)),
            smoothness=min(part.smoothness for part in traced),
            cusps=any(part.cusps for part in traced),
            flattens=any(part.flattens for part in traced),
            nonnegative=nonnegative and call.outer is None,
            convex=call.loss is None and call.outer is None and is_convex(function.graph.jaxpr),
            linear_constraints=linear,
            quadratic_program=quadratic,
            may_round=not has_chosen_precision(),
            patterns=_patterns(self.x.size, call.loss is not None, [part.graph for part in traced]),
            domain=domain,
            eq=eq,
            ineq=ineq,
            hessian=self._product("hessian", getattr(call.method, "hessian", None)),
            preconditioner=self._product("scaling", scaling),
            scale=self._weights(scaling),
            outer=self._outer(),
        )
        for tolerance in (*call.goal.tolerances.values(), call.goal.min_decrease):
            self.valid &= True if tolerance is None else tolerance >= 0
        if call.loss not in (None, "linear"):
            self.valid &= call.f_scale > 0

    def flattened(self) -> Flattened:
        call = self.call
        evaluate = None
        if call.has_aux or call.loss not in (None, "linear"):
            evaluate = trace(call.name, lambda x: Packed.of(self.evaluate(x)), self.x, smooth=False)
        stop = self._stop_rule()
        return Flattened(
            self.problem, self.x, self.valid, self.region, self.outputs, stop, evaluate
        )

    def _flat(self, name: str, output: Any) -> Array:
        output = _floating_tree(name, output)
        self.outputs[name] = layout = Layout(output)
        return layout.flatten(output, self.x.dtype)

    def evaluate(self, x: Array) -> tuple[Any, Any]:
        """The user's own value, and its `aux`."""
        call = self.call
        output = call.function(self.variables.unflatten(x), *call.args)
        if call.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(f"`has_aux` is true, so `{call.name}` must return a pair (value, aux).")
        return tuple(output) if call.has_aux else (output, None)

    def plain_residuals(self, x: Array) -> Array:
        return self._flat(self.call.name, self.evaluate(x)[0])

    def _function(self, x: Array) -> Array:
        call, flat = self.call, self.plain_residuals(x)
        if call.loss is not None:
            if flat.size == 0:
                raise ValueError(f"`{call.name}` returned no values; return at least one.")
            return losses.soften(flat, call.loss, call.f_scale)
        layout = self.outputs[call.name]
        if any(dtype.kind == "c" for dtype in layout.dtypes):
            raise TypeError(
                f"`{call.name}` returned a complex value; return a real one, such as "
                "jnp.abs(z) ** 2, or call least_squares."
            )
        if flat.size != 1:
            raise ValueError(
                f"`{call.name}` returned {flat.size} values; return one scalar. For a vector of "
                "residuals call least_squares, and for (value, aux) pass has_aux=True."
            )
        return flat.reshape(())

    def _constraints(self, name: str, own: Callable[..., Any] | None) -> Traced | None:
        if own is None and not self.call.constraints:
            return None

        def values(x: Array) -> Array:
            tree = self.variables.unflatten(x)
            parts = [] if own is None else [self._flat(name, own(tree, *self.call.args))]
            if name == "ineq":
                # An infinite limit always holds, and any positive constant says the same.
                parts = [jnp.where(part == jnp.inf, 1, part) for part in parts]
            if not self.call.constraints:
                return parts[0]
            for function, args, rows in self.call.constraints:
                parts.append(
                    rows.split(self._flat("constraints", function(tree, *args)))[name == "ineq"]
                )
            return self._flat(name, jnp.concatenate(parts))

        label = "constraints" if own is None else name if self.call.outer is None else "c"
        traced = trace(label, values, self.x)
        if label == "c" and not self.outputs[name].size:
            raise ValueError("`c` returned no values; return at least one, or call minimize.")
        return traced if self.outputs[name].size else None

    def _like_variables(self, name: str, output: Any) -> Array:
        flat = self.variables.flatten(output)
        if flat.shape != self.x.shape:
            raise ValueError(
                f"`{name}` returned {flat.size} numbers for {self.x.size} variables; return a "
                "pytree shaped as the start."
            )
        return flat

    def _region(self) -> Region:
        as_arrays = lambda parts: [jnp.asarray(part, self.x.dtype) for part in parts]
        box = None if self.call.bounds is None else Bounds(*as_arrays(self.call.bounds))
        kind, *parts = self.call.within or (None,)
        if kind != "projection":
            return Region(box, kind, as_arrays(parts))
        own = lambda x: self._like_variables("within", parts[0](self.variables.unflatten(x)))
        return Region(box, kind, [trace("within", own, self.x, smooth=False)])

    def _outer(self) -> Outer | None:
        outer = self.call.outer
        if outer is None or isinstance(outer, str):
            return None if outer is None else Outer(convex.NORMS[outer])
        layout = self.outputs["eq"]

        def value(values: Array) -> Array:
            flat = self._flat("h", outer(layout.unflatten(values)))
            if flat.size != 1:
                raise ValueError(f"`h` returned {flat.size} values; return one scalar.")
            return flat.reshape(())

        return Outer(None, trace("h", value, jnp.zeros(layout.size, self.x.dtype)))

    def _product(self, name: str, function: Any) -> Traced | None:
        if not callable(function):
            return None

        def product(x: Array, vector: Array) -> Array:
            trees = map(self.variables.unflatten, (x, vector))
            return self._like_variables(name, function(*trees, *self.call.args))

        return trace(name, product, self.x, self.x, smooth=False)

    def _stop_rule(self) -> Traced | None:
        if (own := self.call.stop) is None:
            return None

        def stops(step: Array, x: Array, *others: Any) -> Array:
            answer = own(Iterate(step, self.variables.unflatten(x), *others))  # pyright: ignore[reportArgumentType]
            if answer is None or jnp.result_type(answer).kind != "b" or jnp.size(answer) != 1:
                raise TypeError(f"`stop` returned {answer}; return one boolean, as `fun < 1` is.")
            return jnp.reshape(answer, ())

        like = Iterate._like(self.x, functools.partial(jnp.zeros, ()), self.x.dtype)
        return trace("stop", stops, *vars(like).values(), smooth=False)

    def _weights(self, scaling: Any) -> Array | None:
        if scaling is None or isinstance(scaling, str) or callable(scaling):
            return None
        weights = jnp.asarray(spread("scaling", scaling, self.call.start, self.variables, 1.0))
        self.valid &= jnp.all((weights > 0) & jnp.isfinite(weights))
        return weights
