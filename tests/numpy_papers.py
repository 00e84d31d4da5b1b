"""The papers' algorithms in plain NumPy, written from the papers and sharing no code with arcjax.

A function is given by its derivatives: `function(x)` returns [value, gradient, Hessian, …].
"""

import math

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.linalg import norm

# Sets


def box(lower, upper):
    return lambda x: np.clip(x, lower, upper)


def ball(radius):
    return lambda x: x * radius / max(norm(x), radius)


def everywhere(x):
    return x


def pi_measure(project, x, gradient):
    """High-order (2.4)."""
    return norm(project(x - gradient) - x)


def chi_measure(project, x, gradient):
    """Constrained LS (2.4). The best direction lies on the projected-gradient path."""
    direction = lambda log: project(x - np.exp(log) * gradient / norm(gradient)) - x
    if not gradient.any():
        return 0.0
    log = 30.0
    if norm(direction(log)) > 1:
        log = scipy.optimize.brentq(lambda log: norm(direction(log)) - 1, -1, log)
    return abs(gradient @ direction(log))


# Steps: each maps x, the derivatives from the gradient up, and σ to a step.


def taylor(tensors, step):
    """T_p(s) − f, and its gradient."""
    value, gradient = 0.0, np.zeros_like(step)
    for j, tensor in enumerate(tensors):
        for _ in range(j):
            tensor = tensor @ step
        value += tensor @ step / math.factorial(j + 1)
        gradient += tensor / math.factorial(j)
    return value, gradient


def cubic_minimizer(gradient, hessian, sigma):
    values, vectors = np.linalg.eigh(hessian)
    step = lambda shift: -vectors @ (gradient @ vectors / (values + shift))
    misfit = lambda shift: sigma * norm(step(shift)) - shift
    low = max(0, -values[0]) * (1 + 1e-14) + 1e-100
    return step(scipy.optimize.brentq(misfit, low, 1e12, xtol=1e-100, rtol=1e-15, maxiter=2000))


def exact_step(x, tensors, sigma):
    return -tensors[0] / sigma if len(tensors) == 1 else cubic_minimizer(*tensors, sigma)


def krylov_step(enough):
    """Minimize over growing Krylov spaces until `enough(‖∇m‖, ‖g‖, ‖s‖)`.

    After a rejection the model has the same g and H, and the search goes on in the same space.
    """
    spaces = {}

    def solve(x, tensors, sigma):
        gradient, hessian = tensors
        basis = spaces.get(gradient.tobytes(), (gradient / norm(gradient))[:, None])
        while True:
            step = basis @ cubic_minimizer(gradient @ basis, basis.T @ hessian @ basis, sigma)
            left = norm(gradient + hessian @ step + sigma * norm(step) * step)
            if enough(left, norm(gradient), norm(step)) or basis.shape[1] == x.size:
                spaces[gradient.tobytes()] = basis
                return step
            basis = np.linalg.qr(np.c_[basis, hessian @ basis[:, -1]])[0]

    return solve


def descended_step(project):
    """The model's minimizer within a set that projected gradient steps reach from 0."""

    def solve(x, tensors, sigma):
        order = len(tensors)

        def slope(step):
            return taylor(tensors, step)[1] + sigma * norm(step) ** (order - 1) * step

        step, length = np.zeros_like(x), 1e-3
        for _ in range(100_000):
            move = project(x + step - length * slope(step)) - x - step
            change = norm(slope(step + move) - slope(step))
            if length * change > norm(move) > 1e-15:  # longer than the curvature allows
                length /= 2
            elif norm(move) <= 1e-15:
                return step
            else:
                step, length = step + move, 1.1 * length
        raise AssertionError("The model was not minimized.")

    return solve


# High-order Algorithm 2.1, and Algorithm 2.1 of the least-squares papers


def next_sigma(sigma, ratio):
    return sigma * (2 if ratio < 0.1 else 0.5 if ratio > 0.9 else 1)  # (2.10)


def regularized(solve, order, by_model):
    """One iteration, as a map from a function, x and σ to x, σ and whether it was successful."""

    def iteration(function, x, sigma):
        value, *tensors = function(x)[: order + 1]
        step = solve(x, tensors, sigma)
        predicted = -taylor(tensors, step)[0]  # (2.9)
        predicted -= by_model * sigma * norm(step) ** (order + 1) / (order + 1)  # LS (2.6)
        ratio = (value - function(x + step)[0]) / predicted
        return x + step * (ratio >= 0.1), next_sigma(sigma, ratio), ratio >= 0.1

    return iteration


def iterates(iteration, function, x, count):
    points, sigmas = [x], [1.0]
    for _ in range(count):
        x, sigma, _ = iteration(function, points[-1], sigmas[-1])
        points.append(x)
        sigmas.append(sigma)
    return points, sigmas


# The two-phase methods, for one equality


def _residuals(objective, constraint, target):
    """The derivatives of each entry of r = (c, f − t), or of c alone."""

    def residuals(x):
        value, *derivatives = objective(x)
        return [constraint(x)] + ([] if target is None else [[value - target, *derivatives]])

    return residuals


def half_square(residuals):
    def function(x):
        rows = residuals(x)
        terms = [[r[0] ** 2 / 2, r[0] * r[1], np.outer(r[1], r[1]) + r[0] * r[2]] for r in rows]
        return [sum(parts) for parts in zip(*terms, strict=True)]

    return function


def two_phase(iteration, measure, objective, constraint, x, eps_p, eps_d, short_steps, most=999):
    """High-order Algorithm 3.1, or Algorithm 3.1 of constrained LS. Returns every iterate."""
    points, sigma, small = [x], 1.0, 0.5 * eps_p
    merit = lambda target: half_square(_residuals(objective, constraint, target))
    size = lambda target: np.sqrt(2 * merit(target)(points[-1])[0])
    critical = lambda target: (
        measure(points[-1], merit(target)(points[-1])[1]) <= eps_d * size(target)
    )
    value = lambda: objective(points[-1])[0]
    lowered = lambda: value() - np.sqrt(eps_p**2 - size(None) ** 2)

    def succeed(target):
        nonlocal sigma
        successful = False
        while not successful:
            x, sigma, successful = iteration(merit(target), points[-1], sigma)
            points.append(x)

    while size(None) >= small:  # (3.4)
        assert not critical(None)
        succeed(None)
    target = lowered()
    while short_steps and len(points) <= most:
        before = size(target)
        succeed(target)  # 2a
        if size(target) > small and critical(target):  # 2b
            return points
        target = value() - np.sqrt(before**2 - size(target) ** 2 + (value() - target) ** 2)  # (3.5)
    while len(points) <= most and not critical(target):
        succeed(target)
        if size(target) < small:
            target = lowered()  # (3.6)
        elif value() < target:
            target = 2 * value() - target  # (3.7)
    return points


def prox_linear_step(values, jacobian, sigma, project, x):
    """Minimize ‖values + jacobian·s‖₁ + σ‖s‖²/2 in a set, by trying each face of the dual cube."""
    step = lambda y: project(x - y @ jacobian / sigma) - x
    model = lambda s: norm(values + jacobian @ s, 1) + sigma * s @ s / 2

    def best_dual(given):
        """The dual is concave, so each entry in turn is a root, or at an end."""
        if len(given) == len(values):
            return np.array(given)
        slope = lambda y: (values + jacobian @ step(best_dual([*given, y])))[len(given)]
        if slope(1.0) >= 0 or slope(-1.0) <= 0:
            return best_dual([*given, 1.0 if slope(1.0) >= 0 else -1.0])
        return best_dual([*given, scipy.optimize.brentq(slope, -1, 1, xtol=1e-15)])

    return min([step(best_dual([])), 0 * x], key=model)


def short_step_steepest_descent(objective, constraint, x, eps_p, project, count):
    """The slides' SSSD, for `count` steps."""
    points, sigma, target = [x], 1.0, None
    while len(points) <= count:
        x = points[-1]
        if target is None and abs(constraint(x)[0]) < 0.5 * eps_p:
            target = objective(x)[0] - (eps_p - abs(constraint(x)[0]))
        residuals = _residuals(objective, constraint, target)
        values, jacobian = (np.array([row[j] for row in residuals(x)]) for j in (0, 1))
        step = prox_linear_step(values, jacobian, sigma, project, x)
        merit, fallen = norm(values, 1), norm([row[0] for row in residuals(x + step)], 1)
        ratio = (merit - fallen) / (merit - norm(values + jacobian @ step, 1))
        sigma = max(next_sigma(sigma, ratio), 1e-4)
        points.append(x + step * (ratio >= 0.1))
        if target is not None and ratio >= 0.1:
            value = objective(x + step)[0]
            target = (target if value >= target else 2 * value - target) - (merit - fallen)
    return points


# Pei et al.

SHIFTS = 1e-10 * 10 ** (np.arange(31) / 2)  # (11)


def shifted_solution(matrix, gradient, shift):
    """Algorithm 1 for one shift, as conjugate gradients; `None` at negative curvature."""
    u, residual, direction = 0 * gradient, -gradient, -gradient
    while norm(residual) > 0.1 * min(norm(gradient), norm(u)) ** 1.01:  # (12)
        image = matrix @ direction + shift * direction
        if direction @ image <= 0:
            return None
        length = residual @ residual / (direction @ image)
        u, following = u + length * direction, residual - length * image
        direction = following + following @ following / (residual @ residual) * direction
        residual = following
    return u


def ssarcqk(objective, constraints, x, count, lagrangian=False):
    """Algorithm 2, with the vertical step shortened after a rejection as (5) requires."""
    points, beta, penalty = [x], 1.0, 0.1 if lagrangian else 1.0
    for _ in range(count):
        x = points[-1]
        (value, gradient, hessian), rows = objective(x)[:3], [c(x) for c in constraints]
        values = np.array([row[0] for row in rows])
        jacobian = np.reshape([row[1] for row in rows], (-1, x.size))
        multipliers = np.linalg.lstsq(jacobian.T, gradient)[0]
        hessian = hessian - sum(y * row[2] for y, row in zip(multipliers, rows, strict=True))
        vertical = -np.linalg.lstsq(jacobian, values)[0]
        vertical *= np.sqrt(beta) / max(norm(vertical), np.sqrt(beta))  # (4), (5)
        basis = scipy.linalg.null_space(jacobian) if rows else np.eye(x.size)
        reduced = basis.T @ hessian @ basis, basis.T @ (gradient + hessian @ vertical)  # (8)
        steps = {shift: shifted_solution(*reduced, shift) for shift in SHIFTS}
        steps = {shift: u for shift, u in steps.items() if u is not None}  # line 7
        chosen = min(steps, key=lambda shift: abs(beta * shift - norm(steps[shift])))  # line 8
        step = vertical + basis @ steps[chosen]

        decrease = -gradient @ step - step @ hessian @ step / 2  # (19), (20)
        decrease += lagrangian * multipliers @ jacobian @ step
        gain = norm(values) - norm(values + jacobian @ vertical)  # (18)
        if gain > 0 and penalty < (least := -decrease / ((1 - 1e-4) * gain)):  # (22)
            penalty = max(least, 2 * penalty, penalty + 1)  # (23)
        reached = np.array([c(x + step)[0] for c in constraints])
        after = objective(x + step)[0] + penalty * norm(reached)
        after -= lagrangian * multipliers @ (reached - values)
        ratio = (value + penalty * norm(values) - after) / (decrease + penalty * gain)  # (24)
        if ratio < 0.01:  # lines 14 to 18
            later = (norm(u) / shift for shift, u in steps.items() if shift > chosen)
            beta = next((weight for weight in later if weight <= 0.1 * beta), 0.1 * beta)
        beta *= 5 if ratio > 0.75 else 1
        points.append(x + step * (ratio >= 0.01))
    return points
