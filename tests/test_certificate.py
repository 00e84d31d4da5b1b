"""`success` at points that look like solutions and are not, and at awkward ones that are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, rosenbrock, solved, verdict_at, wood

import arcjax
from arcjax import ARC, Status, curve_fit, least_squares, minimize
from arcjax._src.core.checks import Check
from arcjax._src.core.problem import Problem
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds

DOUBLE = Precision.of(np.zeros(()))


def granted(*arguments, **keywords):
    return verdict_at(*arguments, **keywords).check == Check.NONE


@pytest.mark.parametrize("farthest", [0.0, 1e12, 1e14, 1e16, 1e30])
def test_an_excursion_excuses_nothing(farthest):
    """On the parabola y = x², f is least at (1, 1), with multiplier 1."""
    problem = Problem(
        lambda x: x[1] - 2 * x[0], False, DOUBLE, eq=lambda x: (x[1] - x[0] ** 2)[None]
    )
    assert granted(problem, [1, 1], [3, 2], [1], farthest)
    assert not granted(problem, [1, 1.001], [3, 2], [1], farthest)
    assert not granted(problem, [1.01, 1.01**2], [3, 2], [1], farthest)


@pytest.mark.parametrize("farthest", [0.0, 1e14, 1e16, 1e30])
def test_an_excursion_makes_no_inequality_active(farthest):
    """f is least at (1, 1), inside the half-plane. A multiplier balances its slope at (½, 1½)."""
    problem = Problem(
        lambda x: 1 + jnp.sum((x - 1) ** 2), False, DOUBLE, ineq=lambda x: (x[1] - x[0] + 3)[None]
    )
    assert granted(problem, [1, 1], [3, 2], [0], farthest)
    assert not granted(problem, [0.5, 1.5], [3, 2], [1], farthest)


def test_huge_multipliers_excuse_nothing_near_zero():
    """The two curves touch at 0, where no multipliers balance f's slope."""
    eq = lambda x: jnp.stack([x[1] - x[0] ** 3, x[0] ** 2 - x[1]])
    problem = Problem(lambda x: -x[0], False, DOUBLE, eq=eq)
    assert not granted(problem, [-3e-10, 0], [2, 2], [1e9, 1e9], farthest=1e6)


def test_one_wrong_control_is_seen_on_a_fine_mesh():
    """A constant force brings a cart from rest to a speed with the least effort."""
    nodes = 1000

    def dynamics(x):
        return jnp.diff(jnp.pad(x[nodes:], 1).at[-1].set(1)) - x[:nodes] / nodes

    effort = lambda x: jnp.mean(x[:nodes] ** 2)
    problem = Problem(effort, False, Precision.of(np.float32(0)), eq=dynamics)

    def verdict(first):
        """The multipliers balance each force, so only the first speed shows the fault."""
        forces = np.r_[first, np.full(nodes - 1, (nodes - first) / (nodes - 1))]
        x = np.r_[forces, np.cumsum(forces)[:-1] / nodes]
        return granted(problem, x, 0 * x, -2 * forces, dtype=np.float32)

    assert verdict(1.0)
    assert not verdict(0.7)


@pytest.mark.parametrize("size", [4, 200])
def test_one_wrong_entry_is_seen_in_any_units(size):
    """The solution is all ones, with multiplier 2; x[0] is on its bound."""

    def verdict(u, multiplier, units, row, scale):
        weights = np.r_[3.0, np.full(size - 1, 2.0)]
        problem = Problem(
            lambda x: scale * (weights @ (x / units) + jnp.sum(jnp.cosh(x / units - 1) - 1)),
            squares=False,
            precision=DOUBLE,
            domain=Bounds(units * np.r_[1, np.zeros(size - 1)], units * np.inf),
            eq=lambda x: row * (jnp.sum(x / units) - size)[None],
        )
        return granted(problem, u * units, 2 * units, [multiplier * scale / row])

    random, ones = np.random.default_rng(size), np.ones(size)
    for _ in range(20):
        units = 10 ** random.uniform(-9, 9, size), *10 ** random.uniform(-9, 9, 2)
        first, second = 1e-4 * np.eye(size)[random.permutation(np.arange(1, size))[:2]]
        assert verdict(ones, 2.0, *units)
        assert not verdict(ones + first - second, 2.0, *units)  # feasible, and not stationary
        assert not verdict(ones + 1e-4 * first, 2.0, *units)  # stationary enough, and infeasible
        assert not verdict(ones, 2.001, *units)


def test_a_narrow_valley_and_a_saddle_pass_entry_by_entry_and_are_refused():
    def verdict(x, along):
        f = lambda x: 1 + (x[0] - x[1]) ** 2 + along * (x[0] + x[1] - 2) ** 2
        return granted(Problem(f, False, DOUBLE), x, [0.0, 3.0])

    assert verdict(np.ones(2), 1e-8)
    assert not verdict(np.full(2, 1.5), 1e-8) and not verdict(np.ones(2), -1e-3)


T = np.arange(1.0, 9)
RUNAWAYS = {
    "a decay to a level": lambda: minimize(lambda x: 1 + jnp.exp(-x), 0.0),
    "a decay to zero": lambda: minimize(lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2, [0.0, 0.0]),
    "separable classes": lambda: minimize(lambda w: jnp.sum(jnp.logaddexp(0, -w * T)), 0.0),
    "a slope along a valley": lambda: minimize(lambda x: (x[0] - x[1]) ** 2 - x[0], [0.0, 1.0]),
    "a rate with no rise to fit": lambda: curve_fit(
        lambda t, a, b: a * (1 - jnp.exp(-b * t)), T, 3 + 0.1 / T
    ),
    "an exponential for a line": lambda: curve_fit(
        lambda t, a, b, c: a * jnp.exp(-(b**2) * t) + c, T, -(T**1.2)
    ),
    "the same, as one sum": lambda: minimize(
        lambda p: jnp.sum((p[0] * jnp.exp(-(p[1] ** 2) * T) + p[2] + T**1.2) ** 2), np.ones(3)
    ),
    "a half-saturation beyond the data": lambda: curve_fit(
        lambda t, v, k: v * t / (k**2 + t), T, T**1.1
    ),
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_running_off_to_infinity_is_no_success(name):
    result = RUNAWAYS[name]()
    assert not result.success, result


def test_a_start_beside_a_pole_of_the_hessian_is_no_minimizer():
    entropy = lambda x: 1 + x * jnp.log(x)
    for start in (1e-30, 1e-100):
        result = minimize(entropy, start)
        assert not result.success or abs(result.x - 1 / np.e) < 1e-8


def test_huge_multipliers_are_no_proof():
    # The bound touches the parabola at (0, 1), and f falls along it on one side.
    problem = Problem(
        lambda x: 1 + x[0],
        squares=False,
        precision=DOUBLE,
        domain=Bounds(-np.ones(2), np.ones(2)),
        eq=lambda x: (x[0] ** 2 + x[1] - 1)[None],
    )
    assert not granted(problem, [1e-9, 1], [0.9, -0.9], [0.5e9])


AWKWARD = {
    "a quartic at zero": (lambda x: x[0] ** 4 + (x[1] - 1) ** 2, [0, 1], 1e-6),
    "a quartic with a level": (lambda x: 1 + x[0] ** 4 + x[1] ** 6, [0, 0], 1e-3),
    "a singular valley": (lambda x: (x[0] + 10 * x[1]) ** 2 + (x[0] - x[1]) ** 4, [0, 0], 1e-6),
    "a hidden constant": (lambda x: (1e6 + rosenbrock(x)) - 1e6, [1, 1], 1e-8),
    "terms that cancel": (lambda x: jnp.sum(jnp.exp(x) - 1 - x), [0, 0], 1e-12),
    "a large baseline": (
        lambda x: jnp.sum((((1e6 + x[0] * T) + x[1]) - (1e6 + T / 3)) ** 2),
        [1 / 3, 0],
        1e-8,
    ),
}


@pytest.mark.parametrize("method", [None, ARC(subproblem=arcjax.Lanczos())])
def test_awkward_minimizers_are_accepted(method):
    functions = [function for function, _, _ in AWKWARD.values()]
    solve = jax.jit(
        lambda i: minimize(lambda x: jax.lax.switch(i, functions, x), [-1.2, 2.0], method=method)
    )
    for i, (name, (_, answer, tolerance)) in enumerate(AWKWARD.items()):
        result = solve(i)
        assert result.success and result.stats.steps < 250, (name, result)
        close(result.x, answer, tolerance)


def test_a_line_of_minimizers_is_accepted():
    for level in (0.0, 5.0):
        result = minimize(lambda x, level: level + (x[0] * x[1] - 3) ** 2, [1.0, 40.0], (level,))
        assert result.success
        close(result.x[0] * result.x[1], 3)


def test_a_parameter_without_effect_behind_a_bound_is_accepted():
    fit = curve_fit(lambda t, a, b, c: a * jnp.exp(-b * t) + c, T, T / 9, bounds=(0, [9, 2, 9]))
    assert fit.success
    close(fit.chi2, np.var(T / 9) * T.size)


@pytest.mark.parametrize(("points", "degree"), [(120, 2), (400, 4)])
def test_the_largest_entropy_with_given_moments_is_accepted(points, degree):
    t = np.linspace(-4, 4, points)
    powers = t ** np.arange(degree + 1)[:, None]
    answer = np.exp(-2 * t**degree) / np.exp(-2 * t**degree).sum()
    result = minimize(
        lambda x: jnp.sum(x * jnp.log(x)),
        np.full(t.size, 1 / t.size),
        bounds=(0, None),
        eq=lambda x: powers @ (x - answer),
    )
    solved(result, answer, 1e-7)


def test_a_tolerance_keeps_its_meaning_in_least_squares():
    residuals = lambda x, noise: x[0] * jnp.exp(-x[1] * T) - 3 * np.exp(-T / 7) - noise * np.sin(T)
    assert least_squares(residuals, [1.0, 1.0], (0.1,), tol=1e-30).status == Status.PRECISION_LIMIT
    assert least_squares(residuals, [1.0, 1.0], (0.1,), tol=1e-3).optimality <= 1e-3
    solved(least_squares(residuals, [1.0, 1.0], (0.0,), tol=1e-3), [3, 1 / 7])


def test_a_resumed_solve_keeps_the_sizes_that_certify_a_zero():
    quartic = lambda x: jnp.sum(x**4)
    result = minimize(quartic, [1.0, -2.0])
    again = minimize(quartic, [1.0, -2.0], resume=result)
    assert result.success and again.success and again.stats.steps <= result.stats.steps + 3


@pytest.mark.parametrize(
    "steps, method, dtype",
    [(12, None, float), (12, arcjax.ARpGC(), float), (150, None, float), (150, None, np.float32)],
)
def test_a_state_that_constraints_hold_at_zero_is_accepted(steps, method, dtype):
    def dynamics(x):
        p, v, u = x.reshape(3, steps)
        moves = jnp.diff(p) - v[:-1] / steps, jnp.diff(v) - (u - jnp.sin(p))[:-1] / steps
        return [p[0], v[0], *moves, p[-1] - 1]

    effort = lambda x: jnp.sum(x[2 * steps :] ** 2)
    result = minimize(effort, np.zeros(3 * steps, dtype), eq=dynamics, method=method)
    assert result.success and result.violation < 400 * np.finfo(dtype).eps


def test_only_rounding_passes_for_a_zero_that_was_never_left():
    """With x[0] held at 0, f is least at x[1] = 1."""
    problem = Problem(lambda x: 1 + x[0] + (x[1] - 1) ** 2, False, DOUBLE, eq=lambda x: x[:1])
    assert granted(problem, [1e-20, 1], [0, 3], [1], farthest=1e-10)
    assert not granted(problem, [1e-20, 1], [0, 3], [1], farthest=1e-18)
    assert not granted(problem, [1e-12, 1], [0, 3], [1], farthest=1e-6)


@pytest.mark.parametrize("f", [lambda x: (x[0] - x[1]) ** 2, lambda x: 0 * x[0]])
def test_a_feasible_point_where_the_gradient_vanishes_is_a_success(f):
    result = arcjax.minimize(f, jnp.zeros(2), bounds=(0, None), eq=lambda x: jnp.sum(x) - 1)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, 0.5, atol=1e-8)


IDLE = [{}, {"bounds": (-1e9, 1e9)}, {"ineq": lambda x, _: 100 - x @ x}]


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("constant", [5e4, 1e6])
def test_a_constant_hides_no_way_down_a_curved_valley(idle, constant):
    starts = [-3, -1, -3, -1] * np.random.default_rng(0).normal(1, 0.01, (48, 4))
    with arcjax.driver("host"):
        results = [minimize(wood, np.float32(x), (np.float32(constant),), **idle) for x in starts]
    ends = np.array([result.x for result in results if result.success])
    assert len(ends) >= 45 and np.abs(ends - 1).max() < 0.1


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("constant", [0, 1e6])
def test_a_wild_start_excuses_no_slope(idle, constant):
    starts = np.logspace(8, 1, 8)[:, None] * np.random.default_rng(0).normal(size=(8, 4))
    with arcjax.driver("host"):
        results = [minimize(wood, np.float32(x), (np.float32(constant),), **idle) for x in starts]
    values = [wood(np.float64(result.x), 0) for result in results if result.success]
    assert len(values) >= 3 and max(values) < 0.25


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("constant", [1e6, 1e8])
def test_the_slopes_show_a_saddle_that_a_constant_hides(idle, constant):
    f = lambda x, constant: constant + x[0] ** 2 - x[1] ** 2 + x[1] ** 4
    result = minimize(f, np.float32([1, 0]), (np.float32(constant),), **idle)
    assert result.success and np.abs(result.x) == pytest.approx([0, 0.5**0.5], abs=1e-3)


def test_variables_that_head_for_zero_together_with_f_are_accepted():
    """The nearest pair of a positive and a negative semidefinite matrix is (0, 0)."""
    f = lambda x: jnp.sum(jnp.array([1.0, 2.0, 1.0]) * (x[0] - x[1]) ** 2)
    determinants = lambda x: x[:, 0] * x[:, 2] - x[:, 1] ** 2
    lower = np.array([[0, -np.inf, 0], [-np.inf] * 3])
    upper = np.array([[np.inf] * 3, [0, np.inf, 0]])
    result = minimize(f, np.ones((2, 3)), ineq=determinants, bounds=arcjax.Box(lower, upper))
    solved(result, np.zeros((2, 3)), 1e-8)
