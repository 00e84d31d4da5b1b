"""SciPy's forms of constraint, as equalities and inequalities."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.data.arguments import plain_args


class Linear(eqx.Module):
    """x ↦ Ax, from a dense matrix or from the entries, rows and columns of a sparse one."""

    entries: Any
    places: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Any) -> Array:
        if getattr(x, "size", None) != self.shape[1]:
            raise ValueError(
                f"`constraints` has a LinearConstraint of shape {self.shape}; pass an `x0` that "
                f"is one array of {self.shape[1]} numbers."
            )
        if self.places is None:
            return self.entries @ x.ravel()
        rows, columns = self.places
        return jax.ops.segment_sum(self.entries * x.ravel()[columns], rows, self.shape[0])


class Rows(eqx.Module):
    """lower ≤ function(x, *args) ≤ upper. Which rows are equalities is fixed at compile time."""

    lower: Any
    upper: Any
    # The bytes of three masks: the equalities, and the others' finite lower and upper limits.
    kinds: bytes = eqx.field(static=True)

    def __init__(self, lower: Any, upper: Any) -> None:
        if checks.is_traced(lower, upper):
            raise TypeError("`constraints` has traced limits; pass it as `eq=` or `ineq=`.")
        ends = np.array(np.broadcast_arrays(lower, upper), float)
        if not np.all(ends[0] <= ends[1]):
            raise ValueError("`constraints` has a row with lb above ub, or NaN; pass lb ≤ ub.")
        equal = ends[:1] == ends[1:]
        self.lower, self.upper = ends
        self.kinds = np.concatenate([equal, np.isfinite(ends) & ~equal]).tobytes()

    def split(self, values: Array) -> tuple[Array, Array]:
        """The equalities, and the inequalities: lower limits first."""
        if self.lower.shape not in ((), (1,), values.shape):
            raise ValueError(
                f"`constraints` has limits of shape {self.lower.shape} for {values.size} values; "
                "pass one limit, or one for each value."
            )
        kinds = np.frombuffer(self.kinds, bool).reshape(3, self.lower.size)
        equal, above, below = np.broadcast_to(kinds, (3, values.size))

        def excess(limit: Array, rows: np.ndarray) -> Array:
            difference = values - limit.astype(values.dtype)
            return difference if rows.all() else difference[rows]

        inequalities = [excess(self.lower, above), -excess(self.upper, below)]
        return excess(self.lower, equal), jnp.concatenate(inequalities)


Constraint = tuple[Callable[..., Any], tuple[Any, ...], Rows]


def _parse(item: Any) -> Constraint:
    if isinstance(item, dict):
        checks.one_of('constraints[…]["type"]', item.get("type"), ("eq", "ineq"))
        checks.function('constraints[…]["fun"]', item.get("fun"), "fun(x, *args)")
        rows = Rows(0, 0 if item["type"] == "eq" else np.inf)
        return item["fun"], plain_args(tuple(item.get("args", ())), fitting=False), rows
    # As in SciPy, the flag means nothing for an equality.
    kept = np.asarray(getattr(item, "keep_feasible", False), bool)
    if kept.any() and np.any(kept & np.less(item.lb, item.ub)):
        raise ValueError(
            "`constraints` asks for `keep_feasible`, but steps may leave a general constraint; "
            "leave it out, or pass a convex set as `bounds` or `within`, which are never left."
        )
    if hasattr(item, "A") and hasattr(item, "lb"):
        if hasattr(item.A, "tocoo"):
            sparse = item.A.tocoo()
            linear = Linear(sparse.data, (sparse.row, sparse.col), sparse.shape)
        else:
            linear = Linear(np.asarray(item.A), None, item.A.shape)
        return linear, (), Rows(item.lb, item.ub)
    if hasattr(item, "fun") and hasattr(item, "lb"):
        return item.fun, (), Rows(item.lb, item.ub)
    raise TypeError(
        f"`constraints` holds a {type(item).__name__}; pass dicts, LinearConstraint or "
        "NonlinearConstraint, or pass a function as `eq=` or `ineq=`."
    )


def parse_constraints(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    return list(
        map(_parse, constraints if isinstance(constraints, list | tuple) else [constraints])
    )
