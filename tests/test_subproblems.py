import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from arcjax import Dense, Lanczos
from arcjax._src.linalg import factors, krylov
from arcjax._src.linalg.blocks import Block
from arcjax._src.linalg.least_norm import balancing, minres, pseudo_inverse
from arcjax._src.linalg.precision import Precision
from arcjax._src.linalg.shifted import Shifted
from arcjax._src.subproblems import shifts
from arcjax._src.subproblems.base import Quadratic, Request

pytestmark = pytest.mark.usefixtures("standard_promotion")


def stepper(solver, forcing=1e-11):
    @jax.jit
    def solve(gradient, matrix, sigma):
        no = jnp.array(False)
        model = Quadratic(gradient, lambda v: matrix @ v, matrix)
        return solver.solve(model, Request(sigma, forcing, no, no, ~no), solver.init(gradient))[0]

    return solve


def random_model(seed, size, lowest=-2.0):
    random = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(random.normal(size=(size, size)))
    matrix = basis * np.linspace(lowest, 5, size) @ basis.T
    return random.normal(size=size), matrix, 10 ** random.uniform(-3, 3), basis


@pytest.mark.parametrize(
    "solver, size",
    [(Dense(), 3), (Dense(), 12), (Lanczos("s", 1e-10), 12), (Lanczos("s", 1e-10, memory=0), 12)],
)
def test_the_step_is_the_cubics_global_minimizer(solver, size):
    solve = stepper(solver)
    for seed in range(30):
        gradient, matrix, sigma, basis = random_model(seed, size)
        if solver.dense and seed % 2:  # the hard case
            gradient = 1e-2 * (gradient - basis[:, 0] * (basis[:, 0] @ gradient))
        step = solve(gradient, matrix, sigma)
        s, shift = np.asarray(step.vector), sigma * np.linalg.norm(step.vector)
        assert np.linalg.norm(gradient + matrix @ s + shift * s) <= 1e-5 * shift * np.linalg.norm(s)
        assert shift >= 2 - 1e-6
        close(step.decrease, -gradient @ s - s @ matrix @ s / 2, 1e-6)


def test_conjugate_gradients_go_on_past_the_stored_basis():
    gradient, matrix, _, _ = random_model(0, 300, lowest=0.01)
    # Rounding picks among shifts whose gains tie, so σ must make every one of them negligible.
    step = stepper(Lanczos())(gradient, matrix, 1e-36)
    assert step.products > 40 and step.light
    close(step.vector, -np.linalg.solve(matrix, gradient), 1e-9)
    close(step.norm, np.linalg.norm(step.vector))


def test_a_truncated_step_gains_most_of_what_the_minimizer_does():
    exact, rough = stepper(Dense()), stepper(Lanczos(), forcing=1e-3)
    for seed in range(30):
        gradient, matrix, sigma, _ = random_model(seed, 60, lowest=[-0.2, 0.01][seed % 2])

        def gain(s, gradient=gradient, matrix=matrix, sigma=sigma):
            return -gradient @ s - s @ matrix @ s / 2 - sigma * np.linalg.norm(s) ** 3 / 3

        step = rough(gradient, matrix, sigma)
        assert gain(step.vector) >= 0.5 * gain(exact(gradient, matrix, sigma).vector)
        close(step.decrease - sigma * step.norm**3 / 3, gain(step.vector))


@pytest.mark.parametrize("end, continued", [(3, False), (6, False), (4, True), (6, True)])
def test_both_sums_of_a_block_follow_the_recurrence(end, continued):
    random = np.random.default_rng(end)
    vectors, (ratios, weights) = random.normal(size=(6, 5)), random.normal(size=(2, 6))
    ratios[: 2 if continued else 3], weights[:2] = 0, 0
    total, direction = continued * vectors[0], vectors[1]
    for row in range(2, end):
        direction = vectors[row] - ratios[row] * direction
        total = total + weights[row] * direction
    block = Block(*map(jnp.asarray, (vectors, ratios, weights, np.int32(end), continued)))
    close(block.iterate(), total)
    close(block.folded()[:2], [total, direction])  # An accelerator's iterate is this first row.


def test_lanczos_survives_a_breakdown():
    step = stepper(Lanczos())(np.array([3.0, 0, 0]), np.diag([2.0, 5, 7]), 1.0)
    close(step.vector, [-1, 0, 0], 0.02)


def test_a_zero_row_does_not_hide_the_regularizer():
    matrix, gradient = np.diag([1e-20, 1.0, 0.0]), np.array([1.0, 1.0, 0.0])
    step = stepper(Dense())(gradient, matrix, 1.0)
    close(gradient + matrix @ step.vector + step.norm * step.vector, 0)


def test_each_shifted_solution_matches_a_direct_solve():
    gradient, matrix, _, _ = random_model(1, 8)
    ladder, recurrence = jnp.array([1.0, 2.5, 10.0, 1e4]), krylov.Recurrence(lambda v: matrix @ v)
    basis = krylov.restart(
        krylov.empty_basis(jnp.array(gradient), 8, 8), recurrence, gradient, False
    )
    each, definite = Shifted.starting(ladder, basis.betas[0]), True
    for k in range(8):
        basis = krylov.extend(basis, recurrence)
        pivot = each.pivot(basis.alphas[k], basis.betas[k])
        each = each.moved(pivot, each.force / pivot, basis.betas[k + 1] / pivot)
        definite &= pivot > 0
    assert definite.tolist() == [False, True, True, True]
    for i in (1, 2, 3):
        direct = -np.linalg.solve(matrix + ladder[i] * np.eye(8), gradient)
        weights = shifts.solve_shifted(basis, ladder[i], basis.size).step
        close(krylov.combine(basis, recurrence, weights, basis.size)[0], direct)
        close(each.square[i], direct @ direct)
        close(each.slope[i], -gradient @ direct), close(each.energy[i], -gradient @ direct)


@pytest.mark.parametrize("size", [3, 7])
def test_the_gram_factor_keeps_digits_that_the_product_loses(size):
    random = np.random.default_rng(size)
    left, right = (
        np.linalg.qr(random.normal(size=(size, size)))[0],
        np.linalg.qr(random.normal(size=(20, size)))[0],
    )
    rows = jnp.array(left * np.geomspace(1, 1e-10, size) @ right.T)
    _, forward, _ = factors.gram_factor(rows @ rows.T, rows, jnp.ones(size), 0.0)
    orthonormal = forward(rows.T)
    close(orthonormal.T @ orthonormal, np.eye(size), 1e-4)


def test_singular_indefinite_systems_get_the_least_norm_solution():
    right, _, _, basis = random_model(2, 6)
    matrix = jnp.array(basis * [-3, -1, 0, 0, 2, 5] @ basis.T)
    right, inverse = matrix @ right, np.linalg.pinv(matrix, 1e-10)
    close(pseudo_inverse(matrix, balancing(matrix), Precision.of(matrix))(right), inverse @ right)
    close(minres(lambda v: matrix @ v, right, Precision.of(matrix)), inverse @ right)
