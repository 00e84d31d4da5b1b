"""Each way of factoring the KKT matrix, beside NumPy's dense algebra."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.sparse
from helpers import close, heating, solved

import arcjax
from arcjax._src.backend.config import known_platform
from arcjax._src.kkt.banded import Band, Variables
from arcjax._src.kkt.colouring import Colouring
from arcjax._src.kkt.dense import Densified
from arcjax._src.kkt.general import General
from arcjax._src.linalg.banded import band_factor
from arcjax._src.linalg.matrices import Sparse
from arcjax._src.linalg.refinement import refine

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


DUAL = np.full(ROWS, 0.01)
RIGHT = np.random.default_rng(1).normal(size=(2, SIZE + ROWS))
interleaved = functools.partial(band, interleaved=True)


def kkt_solver(kind):
    """As functions of a shift: the factor's verdict and solution, and the whole matrix."""
    hessian, jacobian = bordered_matrices()
    colouring = Colouring(*(scipy.sparse.csr_array(part != 0) for part in (hessian, jacobian)))
    stored = [
        Sparse(jnp.asarray(whole[at.rows, at.columns]), at)
        for whole, at in ((hessian, colouring.hessian), (jacobian, colouring.jacobian))
    ]
    elimination, right = kind(colouring), jnp.asarray(RIGHT)

    @jax.jit
    def solve(shift):
        factored = elimination.factor(*stored, jnp.full(SIZE, shift), jnp.asarray(DUAL))
        return factored.definite, jnp.hstack(factored.solve(right[:, :SIZE], right[:, SIZE:]))

    def whole(shift):
        return np.block([[hessian + shift * np.eye(SIZE), -jacobian.T], [jacobian, np.diag(DUAL)]])

    return solve, whole


@pytest.mark.parametrize(
    ("kind", "platform"),
    [(kind, None) for kind in (band, interleaved, General)]
    + [(kind, "gpu") for kind in (band, interleaved, Densified)],
)
@pytest.mark.usefixtures("standard_promotion")
def test_a_factor_solves_and_tells_the_inertia(kind, platform):
    hessian, jacobian = bordered_matrices()
    solve, whole = kkt_solver(kind)
    least = -np.linalg.eigvalsh(hessian + jacobian.T / DUAL @ jacobian)[0]
    with known_platform(platform):
        assert not solve(least - 1e-3)[0] and solve(least + 1e-3)[0]
        assert not solve(np.nan)[0]
        close(solve(least + 1)[1], np.linalg.solve(whole(least + 1), RIGHT.T).T)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (2, 1), (7, 3), (16, 2), (19, 2), (100, 20)])
@pytest.mark.usefixtures("standard_promotion")
def test_cyclic_reduction_of_an_indefinite_band_of_any_length(size, width):
    random = np.random.default_rng(size)
    entries = random.normal(size=(size, width + 1))
    entries[:, 0] = 3 * width * random.choice([-1, 1], size)
    lower = sum(np.diag(entries[: size - k, k], -k) for k in range(min(width + 1, size)))
    matrix, right = lower + np.tril(lower, -1).T, random.normal(size=(size, 3))
    blocks = np.minimum(np.arange(size + -size % width), size).reshape(-1, width)

    @jax.jit
    def solve(entries):
        factor = band_factor(entries, blocks)
        return factor.negative, factor.solve(jnp.asarray(right))

    with known_platform("gpu"):
        negative, solution = solve(entries)
    assert negative == np.sum(np.linalg.eigvalsh(matrix) < 0)
    close(solution, np.linalg.solve(matrix, right))


def test_a_mesh_is_factored_on_the_host():
    solve, expected = heating(45)
    traced = jax.jit(solve).trace(1.0)
    assert "callback" in traced.lower().as_text()
    solved(traced.lower().compile()(1.0), expected)


@pytest.mark.usefixtures("standard_promotion")
def test_each_lane_keeps_its_own_host_factor(monkeypatch):
    updates = []

    class Counting(qdldl.Solver):
        def update(self, *given, **keywords):
            updates.append(self)
            super().update(*given, **keywords)

    monkeypatch.setattr(qdldl, "Solver", Counting)
    solve, whole = kkt_solver(General)
    shifts = np.array([[30.0, 40], [50, 60]])
    found = jax.vmap(jax.vmap(solve))(shifts)[1]
    close(found, [[np.linalg.solve(whole(s), RIGHT.T).T for s in row] for row in shifts])
    assert len(updates) == 4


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
