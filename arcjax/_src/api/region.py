"""Where x may be: within bounds, in another convex set, or both."""

from collections.abc import Callable
from typing import Any

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import pytree, query, static
from arcjax._src.sets import convex, intersections
from arcjax._src.sets.domains import Bounds, Domain, Projected
from arcjax._src.tracing.traced import trace

_PROJECTIONS: dict[str, tuple[Callable[..., Array], Callable[..., Array]]] = {
    "ball": (convex.project_on_ball, intersections.on_ball),
    "simplex": (convex.project_on_simplex, intersections.on_simplex),
    "projection": (lambda x, project: project(x), intersections.on_any),
}


@pytree
class Region:
    box: Bounds | None
    kind: str | None = static()
    parts: list[Any]  # what a set of that kind takes; the last of two or one numbers is its size

    def domain(self, x: Array) -> tuple[Domain | None, Array]:
        """The set for vectors like x, and whether it has any point."""
        box = self.box
        valid = xp.array(True)
        if box is not None:
            valid = xp.all((box.lower <= box.upper) & (box.lower < xp.inf) & (box.upper > -xp.inf))
        return (box, valid) if self.kind is None else self._projected(x, valid)

    @query
    def _projected(self, x: Array, valid: Array) -> tuple[Domain, Array]:
        assert self.kind is not None
        box, parts = self.box, self.parts
        if self.kind != "projection":
            valid = valid & (parts[-1] >= 0)
        alone, bounded = _PROJECTIONS[self.kind]
        if box is None:
            return Projected(trace("within", lambda x: alone(x, *parts), x)), valid
        projection = trace("within", lambda x: bounded(x, box, *parts), x)
        return Projected(projection), valid & xp.all(xp.isfinite(projection(x)) | ~xp.isfinite(x))

    def bounds(self, x: Array) -> Bounds:
        return self.box or Bounds(xp.full_like(x, -xp.inf), xp.full_like(x, xp.inf))

    def pinned(self, entries: Array, x: Array) -> "Region":
        """With these entries held at x's, or at the nearest bound."""
        box = self.bounds(x)
        ends = (xp.where(entries, box.project(x), end) for end in (box.lower, box.upper))
        return Region(Bounds(*ends), self.kind, self.parts)
