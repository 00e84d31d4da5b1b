"""Each part that a researcher can replace: the iterates are those that the user's version gives."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_papers as papers
import pytest
from helpers import close, compilations, rosenbrock, solved
from test_published import exponential_derivatives, exponentials

import arcjax
from arcjax import ARp, Status

START = np.array([1.0, 0.5, -0.5])


def history_of(method, steps=6, **options):
    options |= {"method": method, "max_steps": steps, "history": True}
    return arcjax.minimize(exponentials, START, **options).history


def in_numpy(step, order, steps=6):
    iteration = papers.regularized(step, order, False)
    return papers.iterates(iteration, exponential_derivatives, START, steps)[0]


@pytest.mark.parametrize("subproblem", [arcjax.Dense(), arcjax.Lanczos()])
def test_a_solver_for_the_whole_model(subproblem):
    def two_steps(model):
        gradient, hessian, third = model.tensors()
        first = -jnp.linalg.solve(hessian + model.sigma * jnp.eye(3), gradient) / 2
        bent = third @ first @ first + model.hessian_product(first, gradient)
        return model.project(first - (model.gradient(first) + model(first) * bent / 99) / 99)

    def the_same(x, tensors, sigma):
        gradient, hessian, third = tensors
        s = -np.linalg.solve(hessian + sigma * np.eye(3), gradient) / 2
        value, slope = papers.taylor(tensors, s)
        curvature = hessian + third @ s + sigma * (s @ s * np.eye(3) + 2 * np.outer(s, s))
        value, slope = value + sigma * (s @ s) ** 2 / 4, slope + sigma * (s @ s) * s
        s -= (slope + value * (third @ s @ s + curvature @ gradient) / 99) / 99
        return np.maximum(s, -0.6 - x)

    method = ARp.as_published(3, model_solver=two_steps, subproblem=subproblem)
    close(history_of(method, bounds=(-0.6, None)).x, in_numpy(the_same, 3))


def test_the_default_method_ends_truly_with_a_users_solver():
    downhill = lambda model: -model.slope / (4 + model.sigma)
    bowl = lambda x: jnp.sum(jnp.cosh(x - 1))
    solved(arcjax.minimize(bowl, START, method=ARp(3, model_solver=downhill)), 1)
    uphill = arcjax.minimize(bowl, START, method=ARp(3, model_solver=lambda model: model.slope))
    solved(uphill, 1)  # The certificate has found each lower point.
    limited = ARp(3, model_solver=lambda model: model.slope)
    stuck = arcjax.minimize(bowl, START, method=limited, tol=1e-6)
    assert not stuck.success and np.all(stuck.x == START)


@pytest.mark.parametrize("order", [3, 4])
def test_an_inner_stopping_rule(order):
    def left_at_first_step(share):
        rule = lambda model, _, gradient: (
            gradient @ gradient <= share**2 * model.slope @ model.slope
        )
        history = history_of(ARp.as_published(order, inner_stop=rule, sigma0=50.0), 1)
        model = arcjax.taylor(exponentials, START, order)
        slopes = model.gradient(history.x[1] - START, 50.0), model.gradient(0 * START)
        return np.linalg.norm(slopes[0]) / np.linalg.norm(slopes[1])

    assert left_at_first_step(1e-9) <= 1e-9 and 1e-3 < left_at_first_step(0.9) <= 0.9


@pytest.mark.parametrize("order, power", [(1, 3), (2, 2.5), (2, 4), (3, 3.5)])
def test_the_regularizers_power(order, power):
    history = history_of(ARp.as_published(order, theta=1e-10, power=power, sigma0=50.0), 3)
    assert history.accepted[1:].any()
    for k in np.flatnonzero(history.accepted[1:]):
        x, step = np.asarray(history.x[k]), np.asarray(history.x[k + 1] - history.x[k])
        slope = papers.taylor(exponential_derivatives(x)[1 : order + 1], step)[1]
        close(slope + history.sigma[k] * np.linalg.norm(step) ** (power - 2) * step, 0, 1e-7)
    bowl = lambda x: jnp.sum(jnp.cosh(x - 1))
    solved(arcjax.minimize(bowl, START, method=ARp(order, power=power)), 1)


def test_inexact_tensors_are_drawn_for_each_step():
    def tensors(x, draw):
        hessian = jax.hessian(exponentials)(x) + jnp.eye(3) * (draw % 3).astype(float)
        return (hessian,)

    draws = iter(range(9))

    def step(x, exact, sigma):
        return papers.cubic_minimizer(exact[0], exact[1] + np.eye(3) * (next(draws) % 3), sigma)

    close(history_of(ARp.as_published(2, tensors=tensors)).x, in_numpy(step, 2))


def test_noisy_tensors_still_reach_the_minimizer_and_wrong_ones_certify_no_saddle():
    def noisy(x, draw):
        noise = jax.random.uniform(jax.random.fold_in(jax.random.key(0), draw), (2,), minval=0.8)
        return noise[0] * jax.hessian(rosenbrock)(x), noise[1] * jax.jacfwd(
            jax.hessian(rosenbrock)
        )(x)

    solved(arcjax.minimize(rosenbrock, [-1.2, 1.0], method=ARp(3, tensors=noisy)), 1)
    convex = ARp(tensors=lambda x, _: (2 * jnp.eye(2),))
    assert not arcjax.minimize(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], method=convex).success


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_trial_gives_the_taylor_terms(order):
    weights = np.arange(1.0, order + 2)
    report = lambda sigma, trial: trial.power - trial.terms @ weights / 1000
    history = history_of(ARp.as_published(order, update=report, sigma0=500.0), 1)
    terms = arcjax.taylor(exponentials, START, order).terms(history.x[1] - START)
    assert history.accepted[1]
    close(history.sigma[1], order + 1 - terms[1:] @ weights[1:] / 1000)


def test_a_trial_is_still_seven_fields_and_keeps_its_terms_under_jit():
    trial = arcjax.Trial(1.0, True, 2.0, 2.0, -3.0, 1.0, 3, terms=jnp.array([0, -3, 0.5, 0.5]))
    assert len(trial) == 7 and trial._fields[-1] == "order"
    close(jax.jit(lambda t: t._replace(ratio=0.0).terms)(trial), [0, -3, 0.5, 0.5])


@pytest.mark.parametrize("options", [{}, {"eq": lambda p: p["x"][0] - p["x"][1] ** 2}])
def test_a_compiled_stop(options):
    fun, start = lambda p: rosenbrock(p["x"]), {"x": np.array([-1.2, 1.0])}
    solve = lambda **more: arcjax.minimize(fun, start, **options, **more)
    whole = solve(history=True).history
    at_place = lambda place: solve(stop=lambda at: jnp.abs(at.x["x"][0] - place) < 1e-9)
    places = whole.x["x"][:6:2, 0]
    result = jax.vmap(at_place)(places)
    assert np.all(result.status == Status.STOPPED) and not result.success.any()
    assert result.stats.steps.tolist() == [np.argmax(whole.x["x"][:, 0] == p) for p in places]
    assert "callback" not in jax.jit(at_place).lower(0.0).as_text()


def test_a_stop_that_closes_over_new_data_is_not_compiled_again():
    def solve(levels):
        return arcjax.minimize(rosenbrock, [-1.2, 1], stop=lambda at: jnp.all(at.fun < levels))

    first = solve(np.array([1.0, 2.0]))
    with compilations() as seen:
        second = solve(np.array([1e-3, 2.0]))
    assert not seen and float(second.fun) < 1e-3 < float(first.fun) < 1


TWO_PHASE = [arcjax.ARpGC, arcjax.ShortStepARC, arcjax.SSSD]


def on_the_circle(method, steps):
    options = {"method": method, "tol": 1e-2, "max_steps": steps, "history": True}
    return arcjax.minimize(jnp.sum, [2.0, -1.0], eq=lambda x: x @ x - 2, **options).history


@pytest.mark.parametrize("make", [*(kind.as_published for kind in TWO_PHASE), *TWO_PHASE[::2]])
def test_two_phase_methods_take_a_first_sigma_and_a_rule(make):
    history = on_the_circle(make(sigma0=900.0, update=lambda sigma, _: sigma - 7), 3)
    close(history.sigma, [900, 893, 886, 879])


def test_two_phase_methods_take_theta():
    def left(theta):
        history = on_the_circle(arcjax.ARpGC.as_published(3, theta=theta, sigma0=50.0), 1)
        step = history.x[1] - history.x[0]
        model = arcjax.taylor(lambda x: (x @ x - 2) ** 2 / 2, history.x[0], 3)
        return np.linalg.norm(model.gradient(step, 50.0)) / np.linalg.norm(step) ** 3

    assert left(1e-7) <= 1e-7 and 1e-3 < left(1e3) <= 1e3


@pytest.mark.parametrize(
    "name, call",
    [
        ("power", lambda: ARp(3, power=3)),
        ("power", lambda: ARp(1, power=1.5)),
        ("model_solver", lambda: ARp(model_solver=abs, inner_stop=abs)),
        ("tensors", lambda: ARp(tensors=abs, subproblem=arcjax.Lanczos())),
        ("theta", lambda: arcjax.ARpGC(theta=-1.0)),
        ("merit", lambda: arcjax.SSARCqK.as_published(merit="l1")),
        ("model_solver", lambda: history_of(ARp(3, model_solver=lambda model: model.sigma))),
        ("inner_stop", lambda: history_of(ARp(3, inner_stop=lambda model, s, g: g @ g))),
        ("tensors", lambda: history_of(ARp(3, tensors=lambda x, _: (jnp.eye(3),)))),
        ("stop", lambda: history_of(None, stop=lambda at: at.fun)),
    ],
)
def test_a_bad_part_is_named(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()
