"""JAX's settings, as the solver's own code and the user's functions each need them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
from jax.extend import core

# That of the program being traced. Under a user's transformation only the lowering will tell.
# JAX keeps traces under different values of it apart.
known_platform: Any = jax.make_user_context(None)


def setting(name: str) -> Any:
    """One of JAX's. Reading `jax.config.values` would build a table of them all each time."""
    return getattr(jax.config, name)


@contextlib.contextmanager
def own_modes() -> Iterator[None]:
    """A user's rules of promotion are for the user's code, which is traced outside this."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def full_precision() -> Any:
    """Accelerators round a product coarsely by default, which would pass for noise in f."""
    return jax.default_matmul_precision("highest")


def has_chosen_precision() -> bool:
    return setting("jax_default_matmul_precision") is not None


def users_precision() -> Any:
    return contextlib.nullcontext() if has_chosen_precision() else full_precision()


def default_platform() -> str:
    """Where JAX runs a program whose arrays are committed to no device."""
    chosen = setting("jax_default_device")
    if chosen is None or isinstance(chosen, str):
        chosen = jax.local_devices(backend=chosen)[0]
    return chosen.platform


def likely_platform() -> str:
    """For a choice that changes only the speed, and would cost a second trace to leave open."""
    return known_platform.value or default_platform()


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == core.get_opaque_trace_state()


def debugs_nans() -> bool:
    return setting("jax_debug_nans")
