"""Results in files.

A file is a NumPy `.npz` archive. Its entry `manifest` is JSON: the format's name and version, and
the result as a tree of tagged nodes, whose arrays are the other entries, as raw bytes. It
may also list the variables' `names`, which the tree lacks within a class.
"""

import contextlib
import dataclasses
import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.backend import checks
from arcjax._src.core.named import Named
from arcjax._src.core.result import History, Multipliers, Result, Stats
from arcjax._src.tracing.variables import (
    ARRAYS,
    Layout,
    as_variables,
    first_other_name,
    is_floating,
    is_random_key,
    variable_names,
)

FORMAT, VERSION = "arcjax.Result", 3
_RECORDS = {record.__name__: record for record in (Result, Stats, Multipliers, History)}
# The order in which version 2 has the scalars of SSARCqK's state.
_SCALARS_2 = (
    *("sigma", "radius", "shift", "inertia_correction", "barrier_weight", "funnel_width"),
    *("funnel_record", "forgetting", "restoring", "uniform", "shelved_barrier_weight", "milestone"),
    *("milestone_force", "objective_unit", "solved", "paused", "warm_steps"),
)


def _is_array(node: Any) -> bool:
    return isinstance(node, ARRAYS)


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if _is_array(node):
        if is_random_key(node):
            return {
                "key": _encode(jax.random.key_data(node), arrays),
                "impl": str(jax.random.key_impl(node)),
            }
        array, name = np.asarray(node), f"array{len(arrays)}"
        arrays[name] = array.ravel().view(np.uint8)
        return {"array": name, "dtype": array.dtype.name, "shape": array.shape}
    if node is None or isinstance(node, bool | int | float | str):
        return {"value": node}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(item, arrays) for item in node]}
    if type(node) is dict:
        return {"dict": [[_encode(part, arrays) for part in item] for item in node.items()]}
    if type(node) is Named:
        return {"named": list(node.names), "values": _encode(node.values, arrays)}
    if type(node) in _RECORDS.values():
        return {"record": type(node).__name__, "fields": _encode(dict(vars(node)), arrays)}
    # A class cannot be stored without pickle, so its arrays are, and `like` restores it.
    return _encode([leaf for leaf in jax.tree.leaves(node) if _is_array(leaf)], arrays)


def _decode(node: dict[str, Any], arrays: Any) -> Any:
    if "array" in node:
        array = arrays[node["array"]].view(jnp.dtype(node["dtype"])).reshape(node["shape"])
        # Without 64-bit mode JAX would round a double, so it stays a NumPy array.
        return (
            jnp.asarray(array)
            if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
            else array
        )
    if "key" in node:
        return jax.random.wrap_key_data(_decode(node["key"], arrays), impl=node["impl"])
    if "named" in node:
        return Named(_decode(node["values"], arrays), tuple(node["named"]))
    if "record" in node:
        return _RECORDS[node["record"]](**_decode(node["fields"], arrays))
    if "dict" in node:
        return {_decode(key, arrays): _decode(value, arrays) for key, value in node["dict"]}
    for container in (list, tuple):
        if container.__name__ in node:
            return container(_decode(item, arrays) for item in node[container.__name__])
    return node["value"]


def _from_version_1(result: Result) -> Result:
    """It has four counts. The others start from zeros, one for each lane."""
    counts = {
        name: count if _is_array(count) else jnp.zeros_like(result.stats.steps)
        for name, count in vars(result.stats).items()
    }
    return dataclasses.replace(result, stats=Stats(**counts))


def _from_version_2(result: Result) -> Result:
    """It has no names for SSARCqK's scalars, and two flags in place of the phase."""
    if "scalars" not in result._carried:
        return result
    old = Named(np.asarray(result._carried["scalars"]), _SCALARS_2)
    flags = old.as_dict()
    phase = flags["restoring"] * (1 + flags["uniform"])
    scalars = Named(np.concatenate([old.values, phase[..., None]], -1), (*old.names, "phase"))
    return dataclasses.replace(result, _carried=result._carried | {"scalars": scalars})


def save(path: str | os.PathLike[str], result: Result) -> None:
    """Write a result to a file, without pickle. Every later release can load it.

    The file appears whole or not at all, so a save that is killed leaves the earlier one.

    Args:
        path: The file's name, used as given.
        result: A `Result`; for a `Fit`, pass `fit.result`.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` is a {type(result).__name__}; call save(path, result) with a Result."
        )
    if checks.is_traced(result):
        raise TypeError("`result` is traced; return it from jit, and save it outside.")
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, "version": VERSION, "result": _encode(result, arrays)}
    manifest["names"] = variable_names(result.x)
    target = Path(os.path.realpath(path))  # A link stays, and its file is replaced.
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # A private file must be private before it holds anything.
                shutil.copymode(target, draft)
            np.savez(
                file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays
            )
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _shaped_as(like: Any, result: Result, names: list[list[str]] | None) -> Result:
    like = as_variables("like", like)
    shapes = [
        leaf.shape[result.status.ndim :] for leaf in jax.tree.leaves(result.x) if is_floating(leaf)
    ]
    if shapes != Layout(like).shapes:
        raise ValueError(
            f"`like` has variables of shapes {Layout(like).shapes}, and the file holds {shapes}; "
            "pass the `x0` of the saved solve."
        )
    if other := first_other_name(like, variable_names(result.x) if names is None else names):
        raise ValueError(
            f"`like` has the variable {other[0]!r} where the file holds {other[1]!r}; pass the "
            "`x0` of the saved solve, or load without `like`."
        )

    def rebuilt(tree: Any, others: bool) -> Any:
        stored = filter(is_floating, jax.tree.leaves(tree))
        if tree is None:
            return None
        return jax.tree.map(
            lambda leaf: next(stored) if is_floating(leaf) else leaf if others else None, like
        )

    multipliers, history = result.multipliers, result.history
    return dataclasses.replace(
        result,
        x=rebuilt(result.x, True),
        multipliers=dataclasses.replace(multipliers, bounds=rebuilt(multipliers.bounds, False)),
        history=history and dataclasses.replace(history, x=rebuilt(history.x, False)),
    )


def load(path: str | os.PathLike[str], like: Any = None) -> Result:
    """Read a result that `save` wrote, to inspect it or to pass as `resume=`.

    Args:
        path: The file.
        like: The solve's `x0`; other names or shapes are refused. Dicts, lists and tuples come
            back without it. Any other container, such as an Equinox or NNX module, comes back as a
            list of its arrays unless it is given.
    """
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as arrays:
                manifest = json.loads(arrays["manifest"].tobytes())
                if manifest["format"] != FORMAT:
                    raise KeyError("format")
                newer = manifest["version"] > VERSION
                result = None if newer else _decode(manifest["result"], arrays)
                if result is not None and manifest["version"] == 1:
                    result = _from_version_1(result)
                if result is not None and manifest["version"] <= 2:
                    result = _from_version_2(result)
        except (zipfile.BadZipFile, EOFError, OSError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"`path` {os.fspath(path)!r} is truncated, damaged or not written by arcjax.save; "
                "load an intact copy."
            ) from error
    if result is None:
        raise ValueError(
            f"`path` has the newer format version {manifest['version']}, and this arcjax reads up "
            f"to version {VERSION}; upgrade arcjax."
        )
    return result if like is None else _shaped_as(like, result, manifest.get("names"))
