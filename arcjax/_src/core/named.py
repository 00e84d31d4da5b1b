"""Scalars that a result keeps in one array, since each array that is returned costs time."""

from typing import Any

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import pytree, static


@pytree
class Named:
    values: Any  # an array, with the scalars along the last axis
    names: tuple[str, ...] = static()

    @staticmethod
    def of(scalars: dict[str, Any], dtype: Any) -> "Named":
        return Named(xp.array(tuple(scalars.values()), dtype), tuple(scalars))

    def as_dict(self) -> dict[str, Array]:
        return {name: self.values[..., place] for place, name in enumerate(self.names)}
