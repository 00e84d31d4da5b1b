import gc
import os

import jax
import pytest

from arcjax._src.backend.config import own_modes

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compilation is most of these tests' time, in the processes that they start too.
unoptimized = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", unoptimized)
# Tracing makes many objects and few cycles.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Linux limits a process's memory maps, and each compiled solve takes hundreds."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def standard_promotion():
    """For a test that calls a part directly, as a solve does, or that runs other libraries."""
    with own_modes():
        yield
