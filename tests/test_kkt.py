"""Each way of factoring the KKT matrix, beside NumPy's dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, solved

import arcjax
from arcjax._src.kernels.matrices import Sparse
from arcjax._src.kernels.refinement import refine
from arcjax._src.kkt.banded import Band, Variables
from arcjax._src.kkt.colouring import Colouring
from arcjax._src.kkt.general import General

SIZE, ROWS = 160, 70


def bordered_matrices():
    """Banded once shuffled back, with one long row in each."""
    random = np.random.default_rng(0)
    hessian = np.triu(np.tril(random.normal(size=(SIZE, SIZE)), 2))
    hessian[0] = random.normal(size=SIZE) / 10
    jacobian = sum(np.eye(SIZE, k=k)[: 2 * ROWS : 2] for k in range(3)) * random.normal(size=SIZE)
    jacobian[-1] = random.normal(size=SIZE)
    order = random.permutation(SIZE)
    return (hessian + hessian.T)[order][:, order], jacobian[:, order]


def band(colouring, interleaved=False):
    return Band(colouring, Variables(colouring), interleaved)


@pytest.mark.parametrize("kind", [band, functools.partial(band, interleaved=True), General])
@pytest.mark.usefixtures("standard_promotion")
def test_a_factor_solves_and_tells_the_inertia(kind):
    hessian, jacobian = bordered_matrices()
    colouring = Colouring(*(scipy.sparse.csr_array(part != 0) for part in (hessian, jacobian)))
    stored = [
        Sparse(jnp.asarray(whole[at.rows, at.columns]), at)
        for whole, at in ((hessian, colouring.hessian), (jacobian, colouring.jacobian))
    ]
    elimination, dual = kind(colouring), jnp.full(ROWS, 0.01)
    right = jnp.asarray(np.random.default_rng(1).normal(size=(2, SIZE + ROWS)))

    @jax.jit
    def solve(shift):
        factored = elimination.factor(*stored, jnp.full(SIZE, shift), dual)
        return factored.definite, jnp.hstack(factored.solve(right[:, :SIZE], right[:, SIZE:]))

    least = -np.linalg.eigvalsh(hessian + jacobian.T / dual @ jacobian)[0]
    assert not solve(least - 1e-3)[0] and solve(least + 1e-3)[0]
    shifted = hessian + (least + 1) * np.eye(SIZE)
    whole = np.block([[shifted, -jacobian.T], [jacobian, np.diag(dual)]])
    close(solve(least + 1)[1], np.linalg.solve(whole, right.T).T)


def heating(side):
    """The least heating of a plate that brings it near a given temperature."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = scipy.sparse.kronsum(line, line).tocsc()

    def eq(x, level):
        y = jnp.pad(x[0], 1)
        return 4 * x[0] - y[2:, 1:-1] - y[:-2, 1:-1] - y[1:-1, 2:] - y[1:-1, :-2] - x[1]

    cost = lambda x, level: jnp.sum((x[0] - level) ** 2 + x[1] ** 2)
    solve = lambda level: arcjax.minimize(cost, np.zeros((2, side, side)), (level,), eq=eq)
    normal = scipy.sparse.eye_array(side**2) + laplacian @ laplacian
    state = scipy.sparse.linalg.spsolve(normal.tocsc(), np.ones(side**2))
    return solve, np.stack([state, laplacian @ state]).reshape(2, side, side)


def test_a_mesh_is_factored_on_the_host_and_by_products_elsewhere():
    solve, expected = heating(45)
    traced = jax.jit(solve).trace(1.0)
    assert "callback" in traced.lower().as_text()
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    solved(traced.lower().compile()(1.0), expected)


def test_the_host_factor_gives_derivatives_in_a_block_of_64_bit_mode():
    solve, expected = heating(45)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            close(np.asarray(jax.jacfwd(lambda level: solve(level).x)(1.0)), expected)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_fill_is_counted_as_a_dense_elimination_finds_it():
    colouring = Colouring(*(scipy.sparse.csr_array(np.ones(s, bool)) for s in ((9, 9), (1, 9))))
    assert General(colouring).operations(1e9) == sum(k**2 for k in range(1, 11))


@pytest.mark.usefixtures("standard_promotion")
def test_each_lane_is_refined_as_far_as_it_needs():
    """With the identity for a solve, each distinct eigenvalue takes a round."""
    diagonals = np.array([[2.0, 2, 2, 2], [1, 1, 3, 3], [1, 2, 3, 4], [np.nan, 1, 1, 1]])
    right, wanted = np.arange(1.0, 9).reshape(2, 4), np.array([True, True, True, False])
    lane = lambda diagonal, go: refine(lambda v: diagonal * v, lambda v: v, right, 1e-12, 6, go)
    solutions = jax.vmap(lane)(diagonals, wanted)
    close(solutions[:3], right / diagonals[:3, None])
    assert not solutions[3].any()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_a_derivative_where_curvatures_span_many_decades(dtype, tolerance):
    """The distribution of most entropy has curvatures 1/x, and dx = XAᵀ(AXAᵀ)⁻¹db."""
    grid = np.linspace(-4, 4, 300)
    powers, best = grid ** np.arange(5)[:, None], np.exp(-((grid**2 - 1) ** 2) / 8)
    best /= best.sum()
    weighted = powers * best
    expected = np.linalg.solve(weighted @ powers.T, weighted).T

    def distribution(moments):
        eq = lambda x: powers.astype(dtype) @ x - moments
        start = np.full(grid.size, 1 / grid.size, dtype)
        return arcjax.minimize(lambda x: x @ jnp.log(x), start, eq=eq, bounds=(0, np.inf)).x

    found = jax.jit(jax.jacfwd(distribution))((powers @ best).astype(dtype))
    close(np.asarray(found) / expected.max(), expected / expected.max(), tolerance)
