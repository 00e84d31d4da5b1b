"""A model's values. Its inputs are data, so it may treat them as NumPy would.

It is tried first on JAX's arrays, and then on the host's. What it computes there from the data
alone reaches the program as an array that it closes over.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from arcjax._src.backend.control import with_leaves
from arcjax._src.data.tables import Labels, host_copy
from arcjax._src.fitting import parameters
from arcjax._src.tracing.packing import Packed, is_array
from arcjax._src.tracing.variables import default_float, is_random_key

# With more arrays of integers than this, a model is not tried on each alone as its indices.
MOST_INDEX_TRIALS = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Known:
    """`(x, args)` as they were given. It is no pytree, so a trace leaves it alone."""

    inputs: Any


def _is_exact_as_float(known: Any) -> bool:
    if not (is_array(known) and known.ndim and jnp.issubdtype(known.dtype, np.integer)):
        return False
    if isinstance(known, jax.core.Tracer):
        return default_float() == np.float64
    return np.abs(np.asarray(known, float)).max(initial=0) <= 2 / np.finfo(default_float()).eps


def _traced_forms(inputs: Any, known: Known) -> Iterator[Any]:
    """Integers wrap around in a product, so they stay integers only if the model needs that."""
    leaves, given = jax.tree.leaves(inputs), jax.tree.leaves(known.inputs)
    whole = [i for i, leaf in enumerate(given) if _is_exact_as_float(leaf)]
    choices = [whole] if whole else []
    if 1 < len(whole) <= MOST_INDEX_TRIALS:
        choices += [[i for i in whole if i != index] for index in whole]
    for places in choices:
        yield with_leaves(inputs, places, [leaves[i].astype(default_float()) for i in places])
    yield inputs


def _on_host(leaf: Any) -> Any:
    if type(leaf) is Labels:
        return host_copy(leaf.values())
    stays = isinstance(leaf, jax.core.Tracer) or not is_array(leaf) or is_random_key(leaf)
    return leaf if stays else host_copy(leaf)


def _forms(inputs: Any, known: Known) -> Iterator[tuple[Any, Any]]:
    is_labels = lambda node: type(node) is Labels
    if not any(map(is_labels, jax.tree.leaves(inputs, is_leaf=is_labels))):
        yield from ((form, contextlib.nullcontext()) for form in _traced_forms(inputs, known))
    yield jax.tree.map(_on_host, known.inputs, is_leaf=is_labels), jax.ensure_compile_time_eval()


def evaluate(model: Callable[..., Any], known: Known, params: Any, x: Any, *args: Any) -> Any:
    failure: Any = None
    for (x_form, args_form), context in _forms((x, args), known):
        try:
            with context:
                return parameters.predict(model, x_form, params, args_form)
        except FloatingPointError:  # from `jax_debug_nans`
            raise
        except Exception as error:
            error.__context__, failure = error.__context__ or failure, error
    raise failure


def bound(model: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    """The model as a function of `(params, x, *args)`, for these inputs or their tracers."""
    return jax.tree_util.Partial(evaluate, model, Known((x, args)))


def on_device(inputs: Any) -> Any:
    return jax.tree.map(jnp.asarray, Packed.of(inputs)).unpack()
