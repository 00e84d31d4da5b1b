"""What a solve counts."""

from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp


class Work(NamedTuple):
    """In the order of `Stats`, which says what each count means. A flag counts as 0 or 1."""

    steps: Any = 0
    evaluations: Any = 0
    gradients: Any = 0
    products: Any = 0
    hessians: Any = 0
    tensors: Any = 0
    factorizations: Any = 0
    inner_steps: Any = 0

    @property
    def stepped(self) -> Array:
        return xp.asarray(self.steps, bool)

    def plus(self, *others: "Work") -> "Work":
        return Work(*(_total(*counts) for counts in zip(self, *others, strict=True)))

    def stacked(self) -> Array:
        """As one vector, which one kernel updates."""
        return xp.stack([xp.int32(count) for count in self])


def _total(*counts: Any) -> Any:
    traced = [xp.int32(count) for count in counts if not isinstance(count, int)]
    return sum(traced, sum(count for count in counts if isinstance(count, int)))
