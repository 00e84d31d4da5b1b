"""The peers, each with compiled exact derivatives, as functions from a start to an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize


def on_host(function):
    compiled = jax.jit(function)
    return lambda *arguments: jax.tree.map(np.array, compiled(*arguments))


def optax_until(optimizer, fun, reached, most=20_000):
    """Stop once `reached(value, gradient)` holds. Returns the point and the number of updates."""

    def evaluate(x, state):
        if optax.tree.get(state, "value") is None:
            return jax.value_and_grad(fun)(x)
        return optax.value_and_grad_from_state(fun)(x, state=state)

    def update(carry):
        count, x, state, value, gradient = carry
        change, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=fun
        )
        return count + 1, x + change, state, *evaluate(x + change, state)

    def solve(x):
        start = 0, x, optimizer.init(x), *jax.value_and_grad(fun)(x)
        count, x, *_ = jax.lax.while_loop(lambda c: (c[0] < most) & ~reached(*c[3:]), update, start)
        return x, count

    return jax.jit(solve)


def lbfgs(fun, tol):
    solve = optax_until(optax.lbfgs(), fun, lambda _, gradient: jnp.linalg.norm(gradient) <= tol)
    return lambda x: solve(x)[0]


def bfgs(fun):
    solver = optimistix.BFGS(1e-10, 1e-10)
    return jax.jit(
        lambda x: (
            optimistix.minimise(lambda y, _: fun(y), solver, x, max_steps=20_000, throw=False).value
        )
    )


def levenberg_marquardt(residuals, start, tol):
    solver = optimistix.LevenbergMarquardt(tol, tol)
    return optimistix.least_squares(lambda p, _: residuals(p), solver, start, throw=False).value


def trust_region(fun, tol, dense):
    both = on_host(jax.value_and_grad(fun))
    if dense:
        options = {"method": "trust-exact", "hess": on_host(jax.hessian(fun))}
    else:
        options = {
            "method": "trust-ncg",
            "hessp": on_host(lambda x, v: jax.jvp(jax.grad(fun), [x], [v])[1]),
        }
    return lambda x: scipy.optimize.minimize(both, x, jac=True, options={"gtol": tol}, **options).x


def slsqp(fun, bounds=None, **constraints):
    """The functions may take further arguments, which the solve passes on."""
    both = on_host(jax.value_and_grad(fun))
    parts = [
        {"type": kind, "fun": on_host(c), "jac": on_host(jax.jacfwd(c))}
        for kind, c in constraints.items()
    ]
    box = bounds and scipy.optimize.Bounds(*bounds)

    def solve(x, *args):
        given, options = [part | {"args": args} for part in parts], {"ftol": 1e-12, "maxiter": 1000}
        return scipy.optimize.minimize(
            both, x, args, "SLSQP", True, bounds=box, constraints=given, options=options
        ).x

    return solve


def _filling(function, data=()):
    """Ipopt passes the array for the answer last."""
    compiled = jax.jit(function)

    def fill(*arguments):
        arguments[-1][:] = compiled(*arguments[:-1], *data)
        return arguments[-1]

    return fill


def ipopt(fun, start, bounds=None, eq=lambda x: x[:0], ineq=lambda x: x[:0]):
    import ipyopt

    def values(x):
        return jnp.concatenate([eq(x), ineq(x)])

    size, equalities, rows = start.size, eq(start).size, values(start).size
    lower, upper = (np.array(np.broadcast_to(end, size)) for end in bounds or (-np.inf, np.inf))
    triangle, objective = np.tril_indices(size), jax.jit(fun)
    hessian = jax.hessian(lambda x, y, weight: weight * fun(x) + y @ values(x))
    problem = ipyopt.Problem(
        size,
        lower,
        upper,
        rows,
        np.zeros(rows),
        np.where(np.arange(rows) < equalities, 0, np.inf),
        tuple(np.indices((rows, size)).reshape(2, -1)),
        triangle,
        lambda x: float(objective(x)),
        _filling(jax.grad(fun)),
        _filling(values),
        _filling(lambda x: jax.jacfwd(values)(x).ravel()),
        _filling(lambda *a: hessian(*a)[triangle]),
    )
    problem.set(print_level=0, sb="yes", tol=1e-8)
    return lambda x: problem.solve(x.copy())[0]


def staged_ipopt(fun, eq, start, bounds, period, datum):
    """For a trajectory, whose variables share no term once they are `period` apart.

    The functions take one datum, which the solve passes on.
    """
    import ipyopt

    size, rows, current = start.size, eq(start, datum).size, [datum]
    seeds = np.arange(size) % period == np.arange(period)[:, None]

    def gradient(x, y, weight, datum):
        return jax.grad(lambda z: weight * fun(z, datum) + y @ eq(z, datum))(x)

    def entries(function, places):
        def read(x, *others):
            push = jax.linearize(lambda z: function(z, *others), x)[1]
            return jax.vmap(push)(1.0 * seeds)[places[1] % period, places[0]]

        return read

    generic = np.random.default_rng(0).uniform(1, 2, size + rows)
    slopes = np.nonzero(jax.jacfwd(eq)(generic[:size], datum))
    bends = np.nonzero(np.tril(jax.jacfwd(gradient)(generic[:size], generic[size:], 1, datum)))
    objective = jax.jit(fun)
    parts = jax.grad(fun), eq, entries(eq, slopes), entries(gradient, bends)
    problem = ipyopt.Problem(
        size,
        *bounds,
        rows,
        np.zeros(rows),
        np.zeros(rows),
        slopes,
        bends,
        lambda x: float(objective(x, *current)),
        *(_filling(part, current) for part in parts),
    )
    problem.set(print_level=0, sb="yes", tol=1e-8)

    def solve(datum):
        current[0] = datum
        return problem.solve(start.copy())[1]

    return solve
