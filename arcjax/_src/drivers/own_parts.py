"""A user's own part of a method, as the host driver calls it: plainly, on JAX's arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.backend.namespace import in_jax, running, xp
from arcjax._src.tracing.packing import Packed

# JAX takes about this long over a small part, operation by operation.
PART_SECONDS = 1e-3
# A part that is given the model or its products also differentiates the objective in that way.
DIFFERENTIATING_SECONDS = 3e-2


class _Code:
    """All of a part but its arrays. Any two are equal, as the call's key says what a part does."""

    def __init__(self, rest: Any) -> None:
        self.rest = rest

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: Any) -> bool:
        return type(other) is _Code


@jax.tree_util.register_pytree_node_class
class OwnPart:
    def __init__(self, part: Any) -> None:
        self._packed = Packed.of(part)

    def __call__(self, *arguments: Any) -> Any:
        if (host := running.host) is None:
            return self._packed.unpack()(*arguments)
        differentiates = any(map(callable, arguments))
        host.lose(DIFFERENTIATING_SECONDS if differentiates else PART_SECONDS)
        on_device = lambda a: jnp.asarray(a) if isinstance(a, np.ndarray | np.generic) else a
        on_host = lambda a: xp.asarray(a) if isinstance(a, jax.Array) else a
        part, arguments = jax.tree.map(on_device, (self._packed.unpack(), arguments))
        with in_jax():
            output = part(*arguments)
        return jax.tree.map(on_host, output)

    def tree_flatten(self) -> tuple[list[Any], _Code]:
        return self._packed.arrays, _Code(self._packed.rest)

    @classmethod
    def tree_unflatten(cls, code: _Code, arrays: Any) -> "OwnPart":
        part = cls(None)
        part._packed = Packed(list(arrays), code.rest)
        return part
