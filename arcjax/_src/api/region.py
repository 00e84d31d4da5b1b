"""Where x may be: within bounds, in another convex set, or both."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from arcjax._src.sets import convex, intersections
from arcjax._src.sets.domains import Bounds, Domain, Projected
from arcjax._src.tracing.traced import trace

_PROJECTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "ball": (convex.project_on_ball, intersections.on_ball),
    "simplex": (convex.project_on_simplex, intersections.on_simplex),
    "projection": (lambda x, project: project(x), intersections.on_any),
}


class Region(eqx.Module):
    box: Bounds | None
    kind: str | None = eqx.field(static=True)
    parts: list[Any]  # what a set of that kind takes; the last of two or one numbers is its size

    def domain(self, x: Array) -> tuple[Domain | None, Array]:
        """The set for vectors like x, and whether it has any point."""
        box, parts, valid = self.box, self.parts, jnp.array(True)
        if box is not None:
            valid = jnp.all(
                (box.lower <= box.upper) & (box.lower < jnp.inf) & (box.upper > -jnp.inf)
            )
        if self.kind is None:
            return box, valid
        if self.kind != "projection":
            valid &= parts[-1] >= 0
        alone, bounded = _PROJECTIONS[self.kind]
        if box is None:
            return Projected(trace("within", lambda x: alone(x, *parts), x)), valid
        projection = trace("within", lambda x: bounded(x, box, *parts), x)
        return Projected(projection), valid & jnp.all(
            jnp.isfinite(projection(x)) | ~jnp.isfinite(x)
        )

    def bounds(self, x: Array) -> Bounds:
        return self.box or Bounds(jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf))

    def pinned(self, entries: Array, x: Array) -> "Region":
        """With these entries held at x's, or at the nearest bound."""
        box = self.bounds(x)
        ends = (jnp.where(entries, box.project(x), end) for end in (box.lower, box.upper))
        return Region(Bounds(*ends), self.kind, self.parts)
