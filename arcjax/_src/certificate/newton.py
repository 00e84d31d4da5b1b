"""Where the quadratic model puts a lower point: at Newton's step, or along flat directions."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import fori_loop, select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import face as faces
from arcjax._src.certificate import krylov, solvers
from arcjax._src.certificate.derivatives import cost_of_products
from arcjax._src.certificate.face import Face, Reduced
from arcjax._src.certificate.krylov import Budget
from arcjax._src.certificate.site import Site
from arcjax._src.certificate.solvers import Scaled
from arcjax._src.core.work import Work
from arcjax._src.kkt.base import Factoring
from arcjax._src.linalg import Operator, dot, finite_or_zero, quotient
from arcjax._src.linalg.conjugate import Krylov, conjugate_gradients
from arcjax._src.sets.domains import Projected

T = TypeVar("T")
# The shift grows by this factor until the matrix is definite. Bisection then brings it to within
# `TIGHT` of the least that would do, so that a few inverse iterations find the lowest direction.
SHIFT_GROWTH = 1000
TIGHT = 1.25
INVERSE_ITERATIONS = 6
# The most factorizations, which is enough for that and for a few changes of the face.
MOST_FACTORS = 24
# Conjugate gradients have found a step once they have cut the residual to this share.
FORCING = 1e-3


class Newton(NamedTuple):
    face: Face  # with least-squares multipliers
    step: Array
    gain: Array  # ½gᵀH⁻¹g along the face
    soft: Array  # H⁻¹ times a generic vector, which the least curved directions dominate
    shift: Array  # τ, for which the scaled H + τI is positive definite
    indefinite: Array  # whether a lesser shift was tried and failed; `soft` then shows why
    bounded: Array  # whether `gain` and `indefinite` are known
    work: Array


class Tools(NamedTuple):
    """What a search needs beyond Newton's step."""

    # It keeps the part of each row on which L curves least. A third row is kept orthogonal to the
    # second, and so gives the next such direction.
    flatten: Callable[[Array], Array]
    restore: Operator | None  # the step that removes residuals of the active constraints
    correct: Operator | None = None  # Newton's step along the face, for another gradient


def is_stored(site: Site) -> bool:
    local = site.local
    return local.curvature is not None or isinstance(local.algebra, Factoring)


def cost_of_pushes(site: Site, count: Array | int) -> Work:
    """Of so many products with the site's Hessian, which evaluate nothing if it is stored."""
    return Work() if is_stored(site) else cost_of_products(site.problem, count)


def _on_platform(site: Site, use: Callable[[Factoring | None], T]) -> T:
    algebra = site.local.algebra
    return algebra.on_platform(use) if isinstance(algebra, Factoring) else use(None)


def least_shift(site: Site) -> Array:
    """The rounding of the scaled Hessian. A Jacobian resolves it to twice as many digits."""
    eps = site.problem.precision
    curvature = site.local.curvature
    one = xp.ones_like(site.value)
    if not is_stored(site):
        return eps.accuracy * one
    shift = min(site.x.size, 16) * eps.rounding
    if curvature is None or curvature.rows is None or isinstance(site.problem.domain, Projected):
        return shift * one
    return shift * eps.rounding * (1 + site.value / site.negligible)


def newton(
    site: Site, matrices: Reduced, spent: Array, wanted: Array, with_step: bool = True
) -> Newton:
    """A stored Hessian always gives a step. For the other arguments, see `Budget.of`."""
    if not is_stored(site):
        return _by_products(site, matrices, Budget.of(site, spent, wanted), with_step)
    return _on_platform(site, lambda algebra: _by_factors(site, algebra, matrices))


class _Attempt(NamedTuple):
    factorizations: Array
    going: Array
    shift: Array  # the next to try
    failed: Array  # the largest that has left the matrix indefinite, or 0
    found: Newton  # at the least that has not


def _by_factors(site: Site, algebra: Factoring | None, matrices: Reduced) -> Newton:
    generic = linalg.generic_signs(site.x, 0)

    def attempt(last: _Attempt) -> _Attempt:
        face = last.found.face
        scaled = Scaled.of(matrices, face)
        factor = solvers.factor_of(site, algebra, matrices, scaled, last.shift)
        slope = scaled.columns * matrices.along(faces.useful_slope(site, face))
        steps, changes = factor.solve(xp.stack([-slope, generic * face.free]))
        definite = xp.isfinite(xp.sum(steps))
        following = faces.corrected(site, face, scaled.rows * changes[0])
        released = xp.any(following.free != face.free) | xp.any(following.active != face.active)
        found = last.found._replace(
            face=following,
            step=scaled.columns * steps[0],
            gain=xp.abs(dot(slope, steps[0])) / 2,
            soft=scaled.columns * steps[1],
            shift=last.shift,
            bounded=xp.array(True),
        )
        found = select(definite, found, last.found)
        failed = xp.where(definite, last.failed, last.shift)
        # A shift below √eps may only make up for rounding, and is not worth tightening.
        loose = (found.shift > TIGHT * failed) & (failed > 0)
        loose = loose & (found.shift > site.problem.precision.half)
        released = released & definite
        shift = xp.where(loose & ~released, xp.sqrt(failed * found.shift), found.shift)
        shift = xp.where(found.shift > failed, shift, SHIFT_GROWTH * failed)
        going = released | loose | (found.shift <= failed)
        count = last.factorizations + 1
        return _Attempt(count, going & (count < MOST_FACTORS), shift, failed, found)

    zero = xp.zeros_like(site.value)
    zeros = xp.zeros_like(site.x)
    no = xp.array(False)
    nothing = Newton(faces.first_face(site), zeros, zero, zeros, zero, no, no, Work().stacked())
    start = _Attempt(xp.int32(0), ~no, least_shift(site), zero, nothing)
    end = while_loop(lambda last: last.going, attempt, start)
    work = Work(factorizations=end.factorizations).stacked()
    return end.found._replace(indefinite=end.failed > 0, work=work)


def _preconditioner(site: Site, scaled: Scaled) -> Operator | None:
    """The user's, in the scaled variables."""
    own = site.problem.preconditioner
    if own is None or scaled.jacobian is not None:
        return None
    return lambda u: quotient(own(site.x, quotient(u, scaled.columns)), scaled.columns)


def _by_products(site: Site, matrices: Reduced, budget: Budget, with_step: bool) -> Newton:
    face = faces.first_face(site)
    scaled = Scaled.of(matrices, face)
    if (normals := solvers.normals_of(site, scaled)) is not None:
        change = normals.multipliers(scaled.columns * matrices.along(face.gradient))
        face = faces.corrected(site, face, scaled.rows * change)
        scaled = Scaled.of(matrices, face)
        normals = solvers.normals_of(site, scaled)
    restrict = linalg.identity if normals is None else normals.project
    precondition = _preconditioner(site, scaled)
    columns = scaled.columns
    shift = least_shift(site)

    def solve(most: Array, added: Array | float, right: Array, target: Array) -> Krylov:
        def product(u: Array) -> Array:
            image = finite_or_zero(matrices.hessian.push(columns * u))
            return columns * image + (shift + added) * u

        return conjugate_gradients(product, right, target, most, restrict, precondition)

    slope = restrict(columns * matrices.along(faces.useful_slope(site, face)))
    # A residual r leaves at most ‖r‖²/2τ to be gained.
    target = xp.maximum(shift * site.negligible, FORCING**2 * dot(slope, slope))
    step = Krylov.starting(-slope)
    bounded = xp.array(True)
    if with_step:
        step = solve(budget.step, 0.0, -slope, target)
        bounded = ~step.definite | (step.square <= xp.maximum(target, site.rounding))
    generic = linalg.generic_signs(site.x, 0) * face.free
    soft = krylov.softest(functools.partial(solve, budget.search), generic, budget.search)
    lowest = xp.where(soft.indefinite | step.definite, soft.vector, step.direction)
    return Newton(
        face,
        columns * step.solution,
        xp.abs(dot(slope, step.solution)) / 2,
        columns * lowest,
        shift,
        soft.indefinite | ~step.definite,
        bounded & (soft.indefinite | soft.converged | budget.suffices),
        cost_of_products(site.problem, step.products + soft.products).stacked(),
    )


def with_tools(site: Site, matrices: Reduced, found: Newton, use: Callable[[Tools], T]) -> T:
    scaled = Scaled.of(matrices, found.face)
    columns, rows, jacobian = scaled
    # A direction is flat if f changes little over the variables' whole sizes. Negative curvature
    # is sought in the scale that the shift was found in.
    metric = xp.where(
        found.shift > site.problem.precision.half, columns > 0, (columns / site.sizes) ** 2
    )
    metric = metric / xp.maximum(linalg.largest(metric), linalg.tiny(metric))

    def normalized(rows: Array) -> Array:
        return finite_or_zero(rows / xp.max(xp.abs(rows), axis=1, keepdims=True))

    def apart(rows: Array) -> Array:
        if len(rows) < 3:
            return rows
        first, second, third = rows
        weighted = normalized(second[None] * (columns / site.sizes) ** 2)[0]
        share = quotient(dot(weighted, third), dot(weighted, second))
        return xp.stack([first, second, third - share * second])

    def with_factor(algebra: Factoring | None) -> T:
        factor = solvers.factor_of(site, algebra, matrices, scaled, found.shift)

        def iterate(_: Array, steps: Array) -> Array:
            return apart(normalized(factor.solve(normalized(metric * steps)).steps))

        def flatten(steps: Array) -> Array:
            count = xp.where(found.shift > site.problem.precision.half, INVERSE_ITERATIONS, 2)
            return columns * fori_loop(xp.int32(0), count, iterate, steps * matrices.scale)

        restore = lambda residuals: columns * factor.restore(rows * residuals)
        correct = lambda gradient: -columns * factor.solve((columns * gradient)[None]).steps[0]
        if site.problem.outer is not None:
            return use(Tools(flatten, None))
        return use(Tools(flatten, None if jacobian is None else restore, correct))

    if is_stored(site):
        return _on_platform(site, with_factor)
    normals = solvers.normals_of(site, scaled)

    def flatten(steps: Array) -> Array:
        """Only the generic row is worth a solve, and that has been made."""
        soft = found.soft
        travel = soft * xp.sign(dot(soft / site.sizes, steps[0] / site.sizes))
        return xp.stack([travel, soft, 0 * soft])[: len(steps)]

    if normals is None or site.problem.outer is not None:
        return use(Tools(flatten, None))
    return use(
        Tools(flatten, lambda residuals: columns * normals.restore(rows * residuals, xp.inf))
    )
