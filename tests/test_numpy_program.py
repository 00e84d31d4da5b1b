"""NumPy's form of each primitive, beside XLA's: values, dtypes and both modes of derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from test_primitives import FUNCTIONS, STRUCTURAL, operands

from arcjax._src.tracing.numpy_program import NumpyProgram, Unsupported

pytestmark = pytest.mark.usefixtures("standard_promotion")

EDGES = np.array([0, -0.0, 0.3, 1, -1, -2.5, 40, 1e30, np.inf, -np.inf, np.nan])
STRAY = np.array([[-7, 0], [2, 9], [1, 1], [1, 1]])
MORE = {
    "a filling gather": lambda m: m.at[STRAY[:, 1]].get(mode="fill", fill_value=7),
    "a clipping gather": lambda m: m.at[STRAY[:, 1], STRAY[:, 0]].get(mode="clip"),
    "a gather by lane": lambda m: jax.vmap(lambda row, at: row[at])(m, STRAY[1:] % 4),
    "a window by lane": lambda m: jax.vmap(lax.dynamic_slice, (0, 0, None))(m, STRAY[:3, :1], (2,)),
    "a dropping scatter": lambda m: m.at[STRAY[:, 1]].add(m[0], mode="drop"),
    "a clipping scatter": lambda m: m.at[STRAY[:, 1], 1].add(m[0], mode="clip"),
    "a batched product": lambda m: jnp.einsum("ab,cb,ac->ba", m, m, m[:, :3]),
    "an outer product": lambda m: lax.dot_general(m[0], m[1], (((), ()), ((), ()))),
    "whole numbers": lambda m: m * lax.div(*jnp.int32([40 * m - 30, 6 * m - 4])) + jnp.argmin(m),
    "saturation": lambda m: m * jnp.int32(jnp.array([np.nan, 1e20, -1e20, -2.7])),
    "a reversed sum": lambda m: lax.cumsum(m, 1, reverse=True) * jnp.arange(4),
    "a scan": lambda m: lax.scan(lambda c, r: (c * r, jnp.sin(c)), m[0], m, reverse=True)[1],
    "a switch": lambda m: lax.switch(jnp.int32(9 * m[0, 0]), [jnp.sin, jnp.cos, jnp.exp], m),
    "three cases": lambda m: lax.select_n(jnp.int32(2.9 * m), m, m**2, m**-3),
    "a checkpoint": jax.checkpoint(jnp.tanh),
}


def assert_alike(function, *arrays):
    """False if NumPy has no form of the function."""
    try:
        program = NumpyProgram(jax.make_jaxpr(function)(*arrays))
    except Unsupported:
        return False
    with np.errstate(all="ignore"):
        outputs = program(*arrays)
    for found, expected in zip(outputs, jax.tree.leaves(jax.jit(function)(*arrays)), strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        tolerance = 100 * np.finfo(arrays[0].dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    return True


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementwise_functions_at_their_edges(dtype):
    covered = []
    for name, function in FUNCTIONS.items():
        # A complex number with one part infinite and the other NaN has no agreed modulus.
        edges = EDGES[:7] if name in ("complex", "real", "imag") else EDGES
        grid = np.meshgrid(*[edges.astype(dtype)] * operands(function))
        if name != "clamp" and assert_alike(function, *grid):
            covered.append(name)
    assert {"exp", "pow", "max", "logaddexp", "complex", "rem", "logistic"} <= set(covered)


@pytest.mark.parametrize("name", [*STRUCTURAL, *MORE])
def test_an_operation_across_entries_and_its_derivatives(name):
    function = (STRUCTURAL | MORE)[name]
    matrix = np.random.default_rng(0).uniform(0.5, 1, (3, 4))
    all_modes = lambda m: (function(m), jax.jacfwd(function)(m), jax.jacrev(function)(m))
    assert assert_alike(all_modes, matrix) or name in STRUCTURAL


def test_a_long_sum_keeps_its_digits_in_float32():
    rows = np.full((100_000, 2), 0.1, np.float32)
    (total,) = NumpyProgram(jax.make_jaxpr(lambda rows: rows.sum(0))(rows))(rows)
    np.testing.assert_allclose(total, 10_000, rtol=1e-6)
