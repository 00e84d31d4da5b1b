"""Pytrees as flat real vectors."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.backend.namespace import running, xp
from arcjax._src.data import arrays

ARRAYS = (jax.Array, np.ndarray, np.generic, jax.core.Tracer)


@functools.lru_cache(maxsize=256)
def _is_module_type(kind: type) -> bool:
    # Flax is no dependency, so its classes are known by their home.
    return any(
        base is eqx.Module or base.__module__.startswith("flax.nnx") for base in kind.__mro__
    )


def is_module(node: Any) -> bool:
    """Whether it is Equinox's or NNX's. In those, only floating arrays are variables."""
    return _is_module_type(type(node))


def is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, ARRAYS) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, ARRAYS) and jnp.issubdtype(leaf.dtype, np.inexact)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) or (isinstance(leaf, ARRAYS) and leaf.ndim == 0)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_floating(name: str, value: Any) -> Any:
    """An array of floating or complex numbers, left on the host if it is there."""
    if not isinstance(value, jax.Array | jax.core.Tracer):
        if isinstance(value, list | tuple) and checks.is_traced(value):
            value = jnp.asarray(value)
        else:
            value = _host_array(name, value)
    return value if is_floating(value) else value.astype(default_float())


def _host_array(name: str, value: Any) -> np.ndarray:
    array = arrays.as_array(name, value)
    if array.dtype.kind == "O" and not any(entry is None for entry in array.flat):
        array = arrays.from_objects(array)
    if not arrays.is_numeric(array):
        raise arrays.not_numbers(name, value)
    return arrays.at_most_double(array)


def _is_nested_list(node: Any) -> bool:
    return type(node) is list and all(is_number(item) or _is_nested_list(item) for item in node)


def _is_linen(node: Any) -> bool:
    """Whether it is what a linen model's `init` gives: collections, of which one is "params"."""
    return (
        isinstance(node, Mapping)
        and "params" in node
        and all(isinstance(collection, Mapping) for collection in node.values())
    )


def _as_variable(name: str, node: Any) -> Any:
    if is_module(node) or is_random_key(node):
        return node
    if _is_linen(node):

        def entry(path: tuple[Any, ...], leaf: Any) -> Any:
            counter = isinstance(leaf, ARRAYS) and getattr(path[0], "key", None) != "params"
            return leaf if counter else _as_variable(name, leaf)

        return jax.tree.map_with_path(entry, node, is_leaf=is_module)
    return as_floating(name, node)


def as_variables(name: str, start: Any) -> Any:
    """The start as a pytree whose floating arrays are the variables."""
    if isinstance(start, ARRAYS) or _is_nested_list(list(start) if type(start) is tuple else start):
        start = as_floating(name, start)
        size = start.size
    else:
        start = jax.tree.map(
            functools.partial(_as_variable, name),
            start,
            is_leaf=lambda node: is_module(node) or _is_linen(node),
        )
        size = sum(leaf.size for leaf in jax.tree.leaves(start) if is_floating(leaf))
    if size == 0:
        raise ValueError(f"`{name}` is empty; pass at least one number to solve for.")
    return start


def variable_names(tree: Any) -> list[list[str]]:
    """For each variable leaf, the keys and attributes that lead to it."""
    return [
        [str(getattr(step, "key", getattr(step, "name", None))) for step in path if _is_name(step)]
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_floating(leaf)
    ]


def _is_name(step: Any) -> bool:
    return isinstance(step, jax.tree_util.DictKey | jax.tree_util.GetAttrKey)


def first_other_name(given: Any, stored: list[list[str]]) -> tuple[str, str] | None:
    """The first variable that the two name differently. A file may lack the ends of its names."""
    for pair in zip(variable_names(given), stored, strict=True):
        if any(new != old for new, old in zip(*pair, strict=False)):
            return ".".join(pair[0]), ".".join(pair[1])
    return None


def _is_complex(dtype: Any) -> bool:
    return np.dtype(dtype).kind == "c"


def _as_complex(real: Array, imaginary: Array) -> Any:
    if running.host is None:
        return jax.lax.complex(real, imaginary)
    # A sum would turn the real part into NaN beside an infinite imaginary one.
    return np.stack([real, imaginary], -1).astype(np.float64).view(np.complex128)[..., 0]


class Layout:
    """Where each floating leaf of a pytree sits in a flat vector. It keeps none of them."""

    def __init__(self, tree: Any) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._others = [None if is_floating(leaf) else leaf for leaf in leaves]
        self.shapes = [leaf.shape for leaf in leaves if is_floating(leaf)]
        self.dtypes = [
            jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves if is_floating(leaf)
        ]
        self.sizes = [
            math.prod(shape) * (1 + _is_complex(dtype))
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        ]
        self.size = sum(self.sizes)
        double = any(dtype in (np.float64, np.complex128) for dtype in self.dtypes)
        self.dtype = np.dtype(np.float64 if double else np.float32)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max((float(jnp.finfo(dtype).eps) for dtype in self.dtypes), default=0.0)

    def flatten(self, tree: Any, dtype: Any = None) -> Array:
        dtype, parts = dtype or self.dtype, []
        for leaf in filter(is_floating, jax.tree.leaves(tree)):
            parts += [leaf.real, leaf.imag] if _is_complex(leaf.dtype) else [leaf]
        parts = [xp.asarray(part, dtype).reshape(-1) for part in parts]
        return parts[0] if len(parts) == 1 else xp.concatenate([xp.zeros(0, dtype), *parts])

    def unflatten(self, vector: Array, *, others: bool = True) -> Any:
        """The pytree, batched over any leading axes. Without `others`, non-variables are None."""
        pieces = [vector]
        if len(self.sizes) != 1:
            pieces = xp.split(vector, np.cumsum(self.sizes)[:-1], -1) if self.sizes else []
        leaves = []
        for piece, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True):
            if _is_complex(dtype):
                piece = _as_complex(*xp.split(piece, 2, axis=-1))
            leaves.append(piece.reshape(vector.shape[:-1] + shape).astype(dtype))
        remaining = iter(leaves)
        return self._structure.unflatten(
            next(remaining) if other is None else other if others else None
            for other in self._others
        )
