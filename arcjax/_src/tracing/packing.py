"""Pytrees that hold more than arrays, in the form that JAX's transformations take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np

from arcjax._src.tracing.variables import ARRAYS, is_module

_HOST_ARRAYS = (np.ndarray, np.generic)


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, _HOST_ARRAYS):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, ARRAYS) or type(leaf) is jax.core.ShapedArray  # which stands for one


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, with its arrays as the leaves and all else as structure."""

    def __init__(self, arrays: list[Any], rest: tuple[Any, tuple[Any, ...]]) -> None:
        self.arrays, self.rest = arrays, rest

    @classmethod
    def of(cls, tree: Any, dynamic: Callable[[Any], bool] = is_array) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if dynamic(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls(arrays, (structure, others))

    @classmethod
    def with_floats(cls, tree: Any) -> "Packed":
        """Python floats and pandas objects are arrays too, except in a user's module."""
        marked = jax.tree.map(_as_data, tree, is_leaf=_is_users_module)
        packed = cls.of(marked, lambda leaf: type(leaf) is _Float or is_array(leaf))
        arrays = [leaf.value if type(leaf) is _Float else leaf for leaf in packed.arrays]
        return cls(arrays, packed.rest)

    def unpack(self) -> Any:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return structure.unflatten(next(arrays) if other is None else other for other in others)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Packed":
        return cls(list(arrays), rest)


def _is_users_module(node: Any) -> bool:
    """Its floats are settings, which its code may branch on. Those of a method are data."""
    return is_module(node) and not type(node).__module__.startswith("arcjax.")


class _Float:
    def __init__(self, value: Any) -> None:
        self.value = value


def _as_data(leaf: Any) -> Any:
    if type(leaf) in (float, complex):
        return _Float(leaf)
    return np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf
