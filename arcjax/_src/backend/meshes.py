"""Arrays whose types say how they lie on a mesh: within `shard_map`, and on explicit axes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
from jax import lax
from jax.sharding import PartitionSpec, auto_axes, explicit_axes, get_abstract_mesh

T = TypeVar("T")


def in_shard_map() -> bool:
    return bool(get_abstract_mesh().manual_axes)


def _type(array: Any) -> Any:
    return array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)


def _varies_along(array: Any) -> frozenset[Any]:
    return _type(array).manual_axis_type.varying


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which some array in the tree differs between devices."""
    return frozenset().union(*map(_varies_along, jax.tree.leaves(tree)))


def varying(axes: frozenset[Any], tree: T) -> T:
    """The same values, typed as differing along these axes."""

    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _varies_along(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _explicit_mesh(context: Any, arrays: Sequence[Any]) -> Any:
    """The mesh with explicit axes that is set, or that one of the arrays is on; or `None`."""
    meshes = [context, *(_type(array).sharding.mesh for array in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def automatically(function: Callable[[list[Any]], Any], arrays: list[Any]) -> Any:
    """`function(arrays)`, with the compiler placing its arrays. The result is replicated."""
    if (mesh := _explicit_mesh(get_abstract_mesh(), arrays)) is None:
        return function(arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        return auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(arrays)


def explicitly(
    context: Any, like: Sequence[Any], function: Callable[[list[Any]], Any], arrays: list[Any]
) -> Any:
    """Within `automatically`, `function(arrays)` as it was traced: in `context`, with `like`."""
    if (mesh := _explicit_mesh(context, like)) is None:
        return function(arrays)
    specs = [_type(array).sharding.spec for array in like]
    return explicit_axes(function, axes=mesh.explicit_axes, in_sharding=(specs,))(arrays)
