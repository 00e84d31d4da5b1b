"""Patterns beside the entries that automatic differentiation finds at a random point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import compilations, solved
from jax import lax

import arcjax
from arcjax._src.tracing.patterns.interpreter import find_patterns
from arcjax._src.tracing.traced import trace

SIZE = 12
X = np.random.default_rng(0).uniform(0.5, 1, SIZE)
ORDER = np.random.default_rng(1).permutation(SIZE)


def from_the_last_state(x, reverse=False):
    def trip(carry, row):
        last, cost = carry
        return (row[:2], cost + row[2] ** 2), row[:2] - jnp.sin(last[::-1] * row[2])

    (_, cost), defects = lax.scan(trip, (jnp.ones(2), 0.0), x.reshape(4, 3), reverse=reverse)
    return jnp.append(defects, cost)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda tangent, _, x: x * tangent)


@jax.custom_jvp
def opaque_shift(x):
    return jnp.roll(lax.stop_gradient(x), 1) ** 2


opaque_shift.defjvps(lambda tangent, _, x: 2 * jnp.roll(x * tangent, 1))


@jax.custom_vjp
def opaque_sum(x):
    return lax.stop_gradient(x + x[::-1])


opaque_sum.defvjp(lambda x: (x + x[::-1], None), lambda _, weights: (weights + weights[::-1],))


def through_a_ref(x):
    buffer = jax.new_ref(jnp.zeros(SIZE))
    buffer[...] = x
    return buffer[...] ** 2


EXACT = {
    "a ref": through_a_ref,
    "a rule unlike its function": opaque_shift,
    "differences": lambda x: jnp.diff(x) ** 2,
    "product": lambda x: x[:6] * x[6:],
    "quotient": lambda x: x[:6] / x[6:],
    "axes": lambda x: jnp.exp(x.reshape(3, 4).T.sum(1)),
    "gather": lambda x: jnp.cos(x[ORDER[:5]] + x[ORDER[5:10]]),
    "segments": lambda x: jax.ops.segment_sum(x, ORDER % 3, 3) ** 3,
    "padding": lambda x: jnp.pad(x[:3], 1, constant_values=2) * x[-5:],
    "known zeros": lambda x: np.eye(3, SIZE, 2) @ x,
    "matrices": lambda x: (x[:6].reshape(2, 3) @ x[6:].reshape(3, 2)).ravel(),
    "map": lambda x: lax.map(lambda row: row[0] * row[1] + x[0], x.reshape(6, 2)),
    "scan": from_the_last_state,
    "reversed scan": lambda x: from_the_last_state(x, reverse=True),
    "substeps": lambda x: lax.fori_loop(0, 3, lambda _, y: y + jnp.sin(y * x[6:]), x[:6]),
    "custom rule": straight_through,
}
COVERED = {
    "branches": lambda x: lax.cond(x[0] > 0, lambda: x[1:3] ** 2, lambda: x[3:5]),
    "moving index": lambda x: x[jnp.argmax(x)][None] * x[:2],
    "no rule": lambda x: jnp.linalg.solve(x[:4].reshape(2, 2), x[4:6]),
    "rollout": lambda x: lax.scan(lambda y, u: (jnp.sin(y * u), y), x[0], x[1:])[1],
    "overwritten": lambda x: x.at[ORDER[:3]].set(x[:3] ** 2),
}


@pytest.mark.parametrize("name", [*EXACT, *COVERED])
def test_a_pattern_holds_every_entry(name):
    function = (EXACT | COVERED)[name]
    graphs = (trace("f", part, X).graph for part in (jnp.sum, function))
    found = [pattern.toarray() for pattern in find_patterns(SIZE, False, *graphs)]
    # JAX 0.10 cannot take a ref's Jacobian itself.
    function = jnp.square if function is through_a_ref else function
    hessians, jacobian = jax.jit(lambda x: (jax.hessian(function)(x), jax.jacfwd(function)(x)))(X)
    true = [np.any(hessians != 0, axis=0) | np.eye(SIZE, dtype=bool), jacobian != 0]
    for pattern, entries in zip(found, true, strict=True):
        np.testing.assert_array_equal(pattern if name in EXACT else pattern & entries, entries)


def test_what_is_not_known_is_dense():
    graphs = (trace("f", part, X).graph for part in (jnp.sum, opaque_sum))
    jacobian = find_patterns(SIZE, False, *graphs)[1]
    assert jacobian.toarray().all()


def test_a_dense_hessian_leaves_the_jacobian_its_pattern():
    x = np.ones(3000)
    graphs = (trace("f", part, x).graph for part in (lambda x: x.sum() ** 2, jnp.diff))
    hessian, jacobian = find_patterns(x.size, False, *graphs)
    assert hessian is None and jacobian.nnz == 2 * 2999


def test_indices_in_args_give_a_pattern_that_follows_their_values():
    target = np.random.default_rng(0).normal(size=400)

    def pairs(x, order, labels):
        return x[order[::2]] - x[order[1::2]]

    def solve(seed, labels):
        order = np.random.default_rng(seed).permutation(400)
        distance = lambda x, _, labels: jnp.sum((x - target) ** 2) + 0 * (x @ labels.astype(float))
        result = arcjax.minimize(distance, np.zeros(400), (order, labels), eq=pairs)
        means = np.repeat(target[order].reshape(-1, 2).mean(1), 2)
        solved(result, means[np.argsort(order)])
        assert result.stats.hessian_products < 10 * result.stats.f_evals + 100

    solve(1, np.ones(400, int))
    solve(2, np.ones(400, int))
    with compilations() as seen:
        solve(1, np.zeros(400, int))
        solve(2, np.zeros(400, int))
    assert not seen


def test_a_sparse_linear_constraint_keeps_its_pattern():
    differences = scipy.sparse.eye_array(499, 500, k=1) - scipy.sparse.eye_array(499, 500)
    data = np.linspace(0, 1, 500) + np.random.default_rng(0).normal(0, 0.1, 500)
    rising = scipy.optimize.LinearConstraint(differences, 0)
    result = arcjax.minimize(lambda x: jnp.sum((x - data) ** 2), 0 * data, constraints=rising)
    solved(result, scipy.optimize.isotonic_regression(data).x, 1e-6)
    assert result.stats.hessian_products < 10 * result.stats.f_evals + 100
