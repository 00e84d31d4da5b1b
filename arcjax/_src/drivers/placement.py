"""Where JAX would run a call."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.backend

from arcjax._src.backend.config import default_platform, is_outermost, setting


class Placement(NamedTuple):
    platform: str | None  # `None` where only the lowering will tell
    movable: bool = False  # it is an accelerator, but only by JAX's default
    on_first_device: bool = True  # no array is spread over devices, or committed to another one


def placement_of(arrays: Sequence[Any]) -> Placement:
    """Where JAX would run a program on these arrays."""
    if not is_outermost() or not jax.sharding.get_abstract_mesh().empty:
        return Placement(None)
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            platform = next(iter(array.devices())).platform
            first = jax.local_devices(backend=platform)[0]
            # A result must keep a mesh's sharding, even if that mesh has one device.
            named = isinstance(array.sharding, jax.sharding.NamedSharding)
            return Placement(platform, on_first_device=array.devices() == {first} and not named)
    platform = default_platform()
    if platform == "cpu" or setting("jax_default_device") is not None:
        return Placement(platform)
    return Placement(platform, movable="cpu" in jax.extend.backend.backends())
