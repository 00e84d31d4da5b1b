"""Each `as_published` method against plain NumPy, iterate by iterate.

Where a paper leaves the step open, a tiny constant in its rule makes it the model's minimizer.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_papers as papers
import pytest
import scipy.optimize
from helpers import close, rosenbrock, solved

import arcjax
from arcjax import ARC, COCARC, ARp, Lanczos, Status

START, TIGHT = np.array([-1.2, 1.0, 0.5, -0.3, 0.8, 1.4]), 1e-11


def valley(x):
    return [scipy.optimize.rosen(x), scipy.optimize.rosen_der(x), scipy.optimize.rosen_hess(x)]


RATES = np.array([[1.0, 2, 0], [-1, 0, 1], [0, -1, -2], [1, -1, 1]])
exponentials = lambda x: jnp.sum(jnp.exp(RATES @ x))


def exponential_derivatives(x):
    tensor, derivatives = np.exp(RATES @ x), []
    for _ in range(5):
        derivatives.append(tensor.sum(0))
        tensor = np.einsum("k...,ki->k...i", tensor, RATES)
    return derivatives


def matches(history, points):
    close(history.x, points, 1e-6)


S_RULE = papers.krylov_step(lambda left, gradient, step: left <= 0.1 * min(1, step) * gradient)
THETA_RULE = papers.krylov_step(lambda left, gradient, step: left <= 0.1 * step**2)


@pytest.mark.parametrize(
    "method, step, by_model",
    [
        (ARC.as_published(), papers.exact_step, True),
        (ARp.as_published(2), papers.exact_step, False),
        (ARp.as_published(1), papers.exact_step, False),
        (ARC.as_published(subproblem=Lanczos("s")), S_RULE, True),
        (ARp.as_published(2, subproblem=Lanczos("theta")), THETA_RULE, False),
    ],
)
def test_without_a_set(method, step, by_model):
    start = 1.3 * START
    history = arcjax.minimize(rosenbrock, start, method=method, max_steps=20, history=True).history
    iteration = papers.regularized(step, method.order, by_model)
    points, sigmas = papers.iterates(iteration, valley, start, 20)
    # Nearer to a minimizer, the last bit of f would decide ρ.
    assert np.linalg.norm(valley(points[-2])[1]) > 1e-5
    matches(history, points)
    close(history.sigma, sigmas)


def test_a_large_problem_gets_lanczos_with_the_papers_rule():
    start, method = np.resize(START, 80), ARC.as_published()
    history = arcjax.minimize(rosenbrock, start, method=method, max_steps=12, history=True).history
    matches(history, papers.iterates(papers.regularized(S_RULE, 2, True), valley, start, 12)[0])


SETS = {
    "free": ({}, papers.everywhere),
    "box": ({"bounds": (0.2, 3)}, papers.box(0.2, 3)),
    "ball": ({"within": arcjax.Ball(2.0, 1.5)}, lambda x: 1.5 + papers.ball(2.0)(x - 1.5)),
}


@pytest.mark.parametrize(
    "method, by_model, kind",
    [
        (ARp.as_published(1), False, "ball"),
        (ARp.as_published(2, theta=TIGHT), False, "box"),
        (ARp.as_published(2, theta=TIGHT, subproblem=Lanczos()), False, "ball"),
        (ARp.as_published(3, theta=TIGHT), False, "free"),
        (ARp.as_published(3, theta=TIGHT, subproblem=Lanczos()), False, "box"),
        (ARp.as_published(4, theta=TIGHT), False, "ball"),
        (COCARC.as_published(kappa=TIGHT), True, "ball"),
        (COCARC.as_published(kappa=TIGHT, subproblem=Lanczos()), True, "box"),
    ],
)
def test_within_a_set_or_at_a_higher_order(method, by_model, kind):
    (options, project), start = SETS[kind], np.array([2.0, 1.5, 0.5])
    result = arcjax.minimize(exponentials, start, method=method, tol=1e-4, history=True, **options)
    iteration = papers.regularized(papers.descended_step(project), method.order, by_model)
    points, _ = papers.iterates(iteration, exponential_derivatives, start, int(result.stats.steps))
    close(result.history.x, points, 1e-6)
    measure = papers.chi_measure if by_model else papers.pi_measure
    last = [measure(project, x, exponential_derivatives(x)[1]) for x in points[-2:]]
    assert result.success and last[1] <= 1e-4 < last[0]


@pytest.mark.parametrize(
    "method, upper", [(ARp.as_published(3), np.inf), (COCARC.as_published(), 0.5)]
)
def test_steps_meet_the_papers_inner_rule_at_its_own_constant(method, upper):
    result = arcjax.minimize(
        rosenbrock, START[:3], bounds=(None, upper), method=method, tol=1e-3, history=True
    )
    history, order, project = result.history, method.order, papers.box(-np.inf, upper)
    slope = jax.jit(lambda x, s, sigma: arcjax.taylor(rosenbrock, x, order).gradient(s, sigma))
    taken = np.flatnonzero(history.accepted[1:])
    assert len(taken) > 5
    for k in taken:
        x, following = np.asarray(history.x[k : k + 2])
        length, left = np.linalg.norm(following - x), slope(x, following - x, history.sigma[k])
        if order == 3:
            assert papers.pi_measure(project, following, left) <= 0.1 * length**3 + 1e-12  # (2.8)
        else:
            first = papers.chi_measure(project, x, valley(x)[1])
            assert (
                papers.chi_measure(project, following, np.asarray(left)) <= min(0.1, length) * first
            )


circle = lambda x: x @ x - 2
circle_derivatives = lambda x: [x @ x - 2, 2 * x, 2 * np.eye(x.size)]
sum_derivatives = lambda x: [x.sum(), np.ones(x.size), np.zeros((x.size, x.size))]
OFF_CIRCLE = np.array([0.4, -1.6])


def on_the_circle(method, start=OFF_CIRCLE, **options):
    return arcjax.minimize(jnp.sum, start, eq=circle, method=method, history=True, **options)


@pytest.mark.parametrize(
    "method, order, short_steps",
    [
        (arcjax.ARpGC.as_published(), 2, False),
        (arcjax.ARpGC.as_published(1), 1, False),
        (arcjax.ShortStepARC.as_published(), 2, True),
    ],
)
def test_two_phase_methods(method, order, short_steps):
    result = on_the_circle(method, tol=0.05, feasibility_tol=0.1)
    points = papers.two_phase(
        papers.regularized(papers.exact_step, order, short_steps),
        lambda x, gradient: np.linalg.norm(gradient),
        *(sum_derivatives, circle_derivatives, OFF_CIRCLE, 0.1, 0.05, short_steps),
    )
    assert result.success
    matches(result.history, points)


@pytest.mark.parametrize("short_steps", [False, True])
def test_two_phase_methods_with_lanczos(short_steps):
    method = (arcjax.ShortStepARC if short_steps else arcjax.ARpGC).as_published()
    start = np.linspace(-1.2, 0.8, 1001) / 14  # too many variables for a matrix
    result = on_the_circle(method, start, tol=0.3, feasibility_tol=0.9, max_steps=8)
    points = papers.two_phase(
        papers.regularized(S_RULE if short_steps else THETA_RULE, 2, short_steps),
        lambda x, gradient: np.linalg.norm(gradient),
        *(sum_derivatives, circle_derivatives, start, 0.9, 0.3, short_steps),
        most=8,
    )
    matches(result.history, points[:9])


@pytest.mark.parametrize("short_steps", [False, True])
def test_two_phase_methods_within_a_set(short_steps):
    """The steps are those of the inner method, so NumPy takes them and checks all that follows."""
    method = (arcjax.ShortStepARC if short_steps else arcjax.ARpGC).as_published()
    result = on_the_circle(method, bounds=([-0.6, -9], 9), tol=0.05, feasibility_tol=0.1)
    recorded, project = iter(np.diff(result.history.x, axis=0)), papers.box([-0.6, -9], 9)
    measure = papers.chi_measure if short_steps else papers.pi_measure
    exact = papers.descended_step(project)

    def replayed(x, tensors, sigma):
        step = next(recorded)
        return step if step.any() else exact(x, tensors, sigma)  # A rejected step leaves no trace.

    points = papers.two_phase(
        papers.regularized(replayed, 2, short_steps),
        lambda x, gradient: measure(project, x, gradient),
        *(sum_derivatives, circle_derivatives, OFF_CIRCLE, 0.1, 0.05, short_steps),
    )
    assert result.success and result.x[0] == -0.6
    matches(result.history, points)


@pytest.mark.parametrize("lower", [None, 0.2])
def test_short_step_steepest_descent(lower):
    bounds = None if lower is None else ([lower, -9], 9)
    result = on_the_circle(arcjax.SSSD.as_published(), bounds=bounds, tol=0.02)
    project = papers.everywhere if lower is None else papers.box(*bounds)
    count = min(int(result.stats.steps), 40)
    points = papers.short_step_steepest_descent(
        sum_derivatives, circle_derivatives, OFF_CIRCLE, 0.02, project, count
    )
    assert result.success and count > 10
    close(result.history.x[: count + 1], points, 1e-6)
    x, y = result.x, result.multipliers.eq
    assert papers.pi_measure(project, x, 1 - 2 * y * x) <= 0.04 and result.violation <= 0.02


@pytest.mark.parametrize("method", [arcjax.ARpGC, arcjax.ShortStepARC])
def test_two_phase_invariants(method):
    result = on_the_circle(method.as_published(), [2.0, -1.0], tol=0.02)
    history, (x, y) = result.history, (result.x, result.multipliers.eq)
    second = history.phase == 2
    assert result.success and history.phase[0] == 1 and second.sum() > 20
    assert np.all(np.diff(history.target[second]) <= 1e-12)
    assert np.all(history.violation[second] <= 0.02 + 1e-12)
    assert np.linalg.norm(1 - 2 * y * x) <= 0.02 * np.hypot(y, 1)  # (3.27)


def test_arpgc_counts_grow_no_faster_than_the_bound():
    tolerances = [1e-1, 1e-2, 1e-3]
    sweep = arcjax.studies.sweep(
        jnp.sum, [2.0, -1.0], tolerances, eq=circle, method=arcjax.ARpGC.as_published()
    )
    assert np.isfinite(sweep.evaluations).all() and 0.5 < sweep.exponent <= 2  # (3.25) at p = 2


def test_arpgc_certifies_infeasibility():
    result = arcjax.minimize(
        jnp.sum, [2.0, -1.0], eq=lambda x: x @ x + 1, method=arcjax.ARpGC.as_published(), tol=1e-3
    )
    assert result.status == Status.INFEASIBLE
    close(result.violation, 1, 1e-5)


@pytest.mark.parametrize("constrained", [False, True])
def test_arcqk_and_ssarcqk(constrained):
    method = (arcjax.SSARCqK if constrained else arcjax.ARCqK).as_published()
    start = START[:4] * (1 + constrained)
    result = arcjax.minimize(
        rosenbrock, start, eq=circle if constrained else None, method=method, tol=1e-5, history=True
    )
    constraints = [circle_derivatives] * constrained
    assert result.success and not result.history.accepted.all()
    matches(result.history, papers.ssarcqk(valley, constraints, start, int(result.stats.steps)))


@pytest.mark.parametrize("rho", [2.0, 1000.0])
def test_the_lagrangian_merit_function_escapes_the_maratos_effect(rho):
    problem, method = arcjax.studies.maratos(rho), arcjax.SSARCqK.as_published(merit="lagrangian")
    for angle, printed in {1e-1: 5, 1e-2: 4, 1e-3: 3, 1e-4: 3}.items():  # Table 6
        result = arcjax.studies.maratos(rho, angle).solve(method=method, tol=1e-10)
        solved(result, [1, 0])
        assert result.stats.f_evals == printed

    def objective(x):
        return [rho * (x @ x - 1) - x[0], 2 * rho * x - [1, 0], 2 * rho * np.eye(2)]

    unit_circle = lambda x: [x @ x - 1, 2 * x, 2 * np.eye(2)]
    far = arcjax.minimize(
        problem.fun, [-1.0, 2.0], **problem.keywords, method=method, max_steps=5, history=True
    )
    matches(far.history, papers.ssarcqk(objective, [unit_circle], np.array([-1.0, 2]), 5, True))


def test_running_out_of_shifts_has_its_own_status():
    steep = lambda x: 1e6 * rosenbrock(x)
    result = arcjax.minimize(steep, START[:2], method=arcjax.ARCqK.as_published(), tol=1e-2)
    assert result.status == Status.STALLED and "largest shift" in result.message
    assert result.fun <= steep(START[:2])


def test_ssarcqk_solves_a_square_system_after_rejections():
    method = arcjax.SSARCqK.as_published()
    solved(arcjax.minimize(lambda x: 0.0, 0.3, eq=lambda x: jnp.arctan(30 * x), method=method), 0)
