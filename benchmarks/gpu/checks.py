"""Small solves whose answers are known from a closed form, NumPy or SciPy.

Each check runs under `jit` in the default dtype, so that it runs on the default device however
small it is. It raises if an answer is wrong.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import arcjax
from benchmarks.functions import rosenbrock


def close(found, expected, share=0.45):
    """Assert agreement to this share of the dtype's digits, relative to the largest entry."""
    tolerance = float(jnp.finfo(float).eps) ** share
    error = np.max(np.abs(np.asarray(found, float) - expected)) / np.max(np.abs(expected))
    assert error <= tolerance, f"relative error {error:.1e}, above {tolerance:.1e}"


def solved(result, expected, share=0.45):
    statuses = {arcjax.Status(int(status)).name for status in np.ravel(result.status)}
    assert statuses == {"CONVERGED"}, ", ".join(sorted(statuses))
    close(result.x, expected, share)


def convex(method, size, rows=None):
    """Σ cosh(A(x − best)) is least at `best`."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows or 3 * size, size)) / size**0.5
    best = random.uniform(-1, 1, size)
    fun = lambda x, matrix: jnp.mean(jnp.cosh(matrix @ (x - best)))
    solve = jax.jit(lambda matrix: arcjax.minimize(fun, jnp.zeros(size), (matrix,), method=method))
    solved(solve(matrix), best)


def tensor_cores():
    """Its first steps round their products, and its answer must not show that."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(2**14, 256)) * np.geomspace(0.3, 1, 256)
    values = rows @ random.normal(size=(256, 512)) / 16 + random.normal(size=(2**14, 512))
    best, squares, *_ = np.linalg.lstsq(rows, values)
    loss = lambda w, rows, values: jnp.sum((rows @ w - values) ** 2)
    result = jax.jit(lambda *data: arcjax.minimize(loss, 0 * best, data))(rows, values)
    solved(result, best, 0.6)
    close(result.fun, squares.sum(), 0.8)


POINT = np.array([1.0, -2, 3, 0.5])
DIRECTION = POINT / np.linalg.norm(POINT)
ON_SPHERE = {"eq": lambda x, _: x @ x - 1}
IN_BALL = {"ineq": lambda x, _: 1 - x @ x}


def nearest_point(point, **keywords):
    distance = lambda x, point: jnp.sum((x - point) ** 2)
    return arcjax.minimize(distance, jnp.full(4, 0.25), (point,), **keywords)


def nearest(expected, share=0.45, **keywords):
    solved(jax.jit(functools.partial(nearest_point, **keywords))(POINT), expected, share)


def median():
    values = np.array([1.0, 2, 9, 4, 7])
    solve = jax.jit(lambda v: arcjax.minimize_composite(None, "l1", lambda x: x - v, 0.0))
    solved(solve(values), 4.0)


def optax_loop():
    optimizer = arcjax.optax.arc()
    fun = lambda x: jnp.sum(jnp.cosh(x - POINT))

    def update(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, change), state

    run = jax.jit(lambda x: jax.lax.fori_loop(0, 30, update, (x, optimizer.init(x)))[0])
    close(run(jnp.zeros(4)), POINT)


def callback():
    seen = []
    result = jax.jit(functools.partial(nearest_point, callback=seen.append))(POINT)
    solved(result, POINT)
    assert [iterate.step for iterate in seen] == list(range(1, int(result.stats.steps) + 1))


def least_norm(matrix, right):
    """The shortest x with matrix·x = right."""
    normal = scipy.sparse.csc_array(matrix @ matrix.T)
    return matrix.T @ scipy.sparse.linalg.spsolve(normal, right)


def chain(nodes, total):
    """The shortest states and controls of a damped chain, which is linear in its first state.

    A `total` for the controls is a long constraint, which gives the band a border.
    """

    def eq(x, first):
        states, controls = x.reshape(nodes, 2).T
        defects = states - 0.9 * jnp.append(first, states[:-1]) - 0.5 * controls
        return jnp.append(defects, jnp.sum(controls) - first) if total else defects

    solve = lambda first: arcjax.minimize(lambda x, _: x @ x, jnp.zeros(2 * nodes), (first,), eq=eq)
    matrix = np.float64(jax.jacfwd(eq)(jnp.zeros(2 * nodes), 0.0))
    return solve, least_norm(matrix, -np.float64(eq(jnp.zeros(2 * nodes), 1.0)))


def trajectory(total):
    solve, plan = chain(333, total)
    solved(jax.jit(solve)(2.0), 2 * plan)


def trajectories():
    solve, plan = chain(100, False)
    firsts = np.linspace(-3, 2, 300)
    solved(jax.jit(jax.vmap(solve))(firsts), np.outer(firsts, plan))


def feedback_gain():
    solve, plan = chain(100, False)
    close(jax.jit(jax.jacfwd(lambda first: solve(first).x))(2.0), plan)


def mesh(side=45):
    """The least temperature and heating of a plate whose Laplacian is the heating plus 1."""

    def eq(x, source):
        y = jnp.pad(x[0], 1)
        return 4 * x[0] - y[2:, 1:-1] - y[:-2, 1:-1] - y[1:-1, 2:] - y[1:-1, :-2] - x[1] - source

    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    matrix = scipy.sparse.hstack([scipy.sparse.kronsum(line, line), -scipy.sparse.eye(side**2)])
    start = np.zeros((2, side, side))
    solve = jax.jit(lambda s: arcjax.minimize(lambda x, _: jnp.sum(x**2), start, (s,), eq=eq))
    solved(solve(1.0), least_norm(matrix, np.ones(side**2)).reshape(start.shape))


def ridge_derivative(size):
    random = np.random.default_rng(0)
    matrix, values = random.normal(size=(2 * size, size)), random.normal(size=2 * size)
    normal = matrix.T @ matrix + 10 * np.eye(size)
    slopes = -np.linalg.solve(normal, np.linalg.solve(normal, matrix.T @ values))
    loss = lambda w, penalty: jnp.sum((matrix @ w - values) ** 2) + penalty * w @ w
    total = lambda penalty: slopes @ arcjax.minimize(loss, jnp.zeros(size), (penalty,)).x
    close(jax.jit(jax.grad(total))(10.0), slopes @ slopes, 0.4)


def projection_derivative():
    found = jax.jit(jax.jacrev(lambda point: nearest_point(point, **IN_BALL).x))(POINT)
    close(found, (np.eye(4) - np.outer(DIRECTION, DIRECTION)) / np.linalg.norm(POINT), 0.4)


TIMES = np.linspace(-3, 3, 40)
START = np.array([1.5, 0.1, 1.0])


def peak(t, height, center, width, exp=jnp.exp):
    return height * exp(-(((t - center) / width) ** 2) / 2)


def noisy_peak(seed=0):
    """Its values, and SciPy's estimates and standard errors."""
    model = functools.partial(peak, exp=np.exp)
    values = model(TIMES, 2, 0.4, 0.8) + np.random.default_rng(seed).normal(0, 0.02, TIMES.size)
    params, covariance = scipy.optimize.curve_fit(
        model, TIMES, values, START, xtol=1e-15, ftol=1e-15
    )
    return values, params, np.sqrt(np.diag(covariance))


def fit_errors():
    values, params, errors = map(np.array, zip(*map(noisy_peak, range(300)), strict=True))
    fits = jax.jit(jax.vmap(lambda y: arcjax.curve_fit(peak, TIMES, y, START)))(values)
    solved(fits.result, params, 0.4)
    close(fits.stderr, errors, 0.35)


def polynomial_errors():
    """Twenty parameters are too many for elimination in array operations."""
    basis = np.polynomial.chebyshev.chebvander(TIMES / 3, 19)
    values = noisy_peak()[0]
    params, (squares,), *_ = np.linalg.lstsq(basis, values)
    model = lambda basis, *weights: basis @ jnp.stack(weights)
    fit = jax.jit(lambda y: arcjax.curve_fit(model, basis, y, np.zeros(20)))(values)
    solved(fit.result, params)
    close(fit.stderr, np.sqrt(np.diag(np.linalg.inv(basis.T @ basis)) * squares / 20))


def profile_interval():
    """For a line, the profile's ends are Student's."""
    values = 2 * TIMES + noisy_peak()[0]
    params, covariance = np.polyfit(TIMES, values, 1, cov=True)
    reach = scipy.stats.t.ppf(0.975, TIMES.size - 2) * np.sqrt(np.diag(covariance))
    line = lambda t, slope, offset: slope * t + offset
    ends = jax.jit(lambda y: arcjax.curve_fit(line, TIMES, y).interval(0.95, profile=True))(values)
    close(ends, np.array([params - reach, params + reach]), 0.3)


def likelihood_errors():
    """A normal sample's mean and log deviation have the errors s/√n and 1/√(2n)."""
    sample = np.random.default_rng(0).normal(3, 2, 500)
    nll = lambda p, y: jnp.sum(p[1] + (y - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2)
    fit = jax.jit(lambda y: arcjax.likelihood_fit(nll, jnp.ones(2), args=(y,)))(sample)
    solved(fit.result, np.array([sample.mean(), np.log(sample.std())]))
    close(fit.stderr, np.array([sample.std() / 500**0.5, 1000**-0.5]))


def many_starts():
    wave = lambda t, frequency: jnp.sin(frequency * t)
    fit = lambda y: arcjax.curve_fit(wave, TIMES, y, [1.0], bounds=(0.1, 8), starts=40).result
    solved(jax.jit(fit)(np.sin(5 * TIMES)), np.array([5.0]))


def ranges():
    """Fits whose data are within the dtype's range, although their squares are not."""
    values, params, errors = noisy_peak()
    decades = 0.65 * np.log10(float(jnp.finfo(float).max))
    sizes = 10 ** np.linspace(-decades, decades, 21)

    def fit(size):
        units = jnp.array([size, 1, 1])
        found = arcjax.curve_fit(peak, TIMES, size * values, START * units)
        return found.success, found.params / units, found.stderr / units

    # In float64 the Jacobian's squares must be in range too.
    success, found, found_errors = jax.jit(jax.vmap(fit))(np.clip(sizes, 1e-140, 1e140))
    assert success.all(), f"{np.sum(~success)} of {success.size} failed"
    close(found, params, 0.4)
    close(found_errors, errors, 0.35)


def not_a_number():
    """One lane's NaN must end that lane, and leave the others as they are."""
    values, params, _ = noisy_peak()
    fit = lambda scale: arcjax.curve_fit(lambda t, *p: scale * peak(t, *p), TIMES, values, START)
    fits = jax.jit(jax.vmap(fit))(np.array([1, np.nan]))
    assert fits.result.status.tolist() == [arcjax.Status.CONVERGED, arcjax.Status.NONFINITE]
    close(fits.params[0], params, 0.4)
    solve, plan = chain(100, True)
    plans = jax.jit(jax.vmap(solve))(np.array([1, np.nan]))
    assert plans.status.tolist() == [arcjax.Status.CONVERGED, arcjax.Status.NONFINITE]
    close(plans.x[0], plan)


def in_other_units(fun, start, best, bounds=(-np.inf, np.inf), **constraints):
    """The problem with each variable, f and the constraints in 40 random sets of units."""

    def solve(units):
        unit, size, row = units[2:], units[0], units[1]
        scaled = {name: lambda x, c=c: row * c(x / unit) for name, c in constraints.items()}
        box = tuple(end * unit for end in bounds) if np.isfinite(bounds).any() else None
        result = arcjax.minimize(lambda x: size * fun(x / unit), start * unit, bounds=box, **scaled)
        return result.success, result.x / unit

    units = 10 ** np.random.default_rng(0).uniform(-4, 4, (40, 2 + start.size))
    success, found = jax.jit(jax.vmap(solve))(units)
    assert success.all(), f"{np.sum(~success)} of {success.size} failed"
    close(found, best, 0.4)


def _valley(x):
    return rosenbrock(x[:-1], x[1:])


def _beale(x):
    return jnp.sum((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)


check = functools.partial
LANCZOS = arcjax.Lanczos()
CHECKS = {
    "methods": {
        "ARC, 6 variables": check(convex, None, 6),
        "ARC, 50 variables": check(convex, None, 50),
        "ARC, sampled Hessian": check(convex, None, 30, 100_000),
        "ARC, secant steps": check(convex, None, 2500),
        "ARC, tensor cores": tensor_cores,
        "Lanczos": check(convex, arcjax.ARC(subproblem=LANCZOS), 300),
        "LBFGS": check(convex, arcjax.ARC(hessian=arcjax.LBFGS()), 20),
        "ARC as published": check(convex, arcjax.ARC.as_published(), 6),
        "order 1": check(convex, arcjax.ARp(1), 3),
        "order 3": check(convex, arcjax.ARp(3), 6),
        "ARCqK": check(convex, arcjax.ARCqK(), 20),
        "bounds": check(nearest, np.clip(POINT, 0, 2), bounds=(0, 2)),
        "simplex": check(nearest, np.array([0, 0, 1.0, 0]), within=arcjax.Simplex()),
        "COCARC": check(nearest, DIRECTION, within=arcjax.Ball(), method=arcjax.COCARC()),
        "SSARCqK": check(nearest, DIRECTION, **IN_BALL),
        "SSARCqK, products": check(
            nearest, DIRECTION, method=arcjax.SSARCqK(subproblem=LANCZOS), **ON_SPHERE
        ),
        "ARpGC": check(nearest, DIRECTION, 0.35, method=arcjax.ARpGC(), **IN_BALL),
        "ShortStepARC": check(nearest, DIRECTION, 0.35, method=arcjax.ShortStepARC(), **ON_SPHERE),
        "SSSD": check(nearest, DIRECTION, 0.3, method=arcjax.SSSD(), **ON_SPHERE),
        "composite": median,
        "Optax": optax_loop,
        "callback": callback,
        "trajectory": check(trajectory, False),
        "trajectory with a border": check(trajectory, True),
        "batch of trajectories": trajectories,
        "mesh": mesh,
    },
    "derivatives": {
        "dense": check(ridge_derivative, 10),
        "matrix-free": check(ridge_derivative, 400),
        "inequality": projection_derivative,
        "feedback gain": feedback_gain,
    },
    "errors": {
        "batch of fits": fit_errors,
        "20 parameters": polynomial_errors,
        "profile": profile_interval,
        "likelihood": likelihood_errors,
        "many starts": many_starts,
    },
    "ranges": {"extreme data": ranges, "NaN": not_a_number},
    "other units": {
        "Rosenbrock": check(in_other_units, _valley, np.array([-1.2, 1]), np.ones(2)),
        "Beale": check(in_other_units, _beale, np.array([1.0, 1]), np.array([3, 0.5])),
        "Hock–Schittkowski 43": check(
            in_other_units,
            lambda x: x**2 @ np.array([1, 1, 2, 1]) + x @ np.array([-5, -5, -21, 7]),
            np.full(4, 0.5),
            np.array([0.0, 1, 2, -1]),
            ineq=lambda x: (
                np.array([8, 10, 5])
                - np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]]) @ x**2
                - np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]) @ x
            ),
        ),
        "Hock–Schittkowski 41": check(
            in_other_units,
            lambda x: 2 - x[0] * x[1] * x[2],
            np.full(4, 0.5),
            np.array([2 / 3, 1 / 3, 1 / 3, 2]),
            bounds=(0, 2),
            eq=lambda x: x @ np.array([1, 2, 2, -1]),
        ),
    },
}
