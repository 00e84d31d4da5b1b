"""The bounds, constraints or set that hold at a point, and the Hessian along what they leave."""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.site import DOMINANT, Site
from arcjax._src.linalg import Operator, dot, quotient
from arcjax._src.linalg.matrices import Full, Matrix, Products
from arcjax._src.sets.domains import Bounds, Projected


class Face(NamedTuple):
    free: Array  # the variables that no bound holds
    active: Array  # the constraints that hold as equalities
    multipliers: Array  # 0 for the others
    gradient: Array  # of the Lagrangian, with those multipliers


class Gaps(NamedTuple):
    """What separates the point from the bounds and the inequalities that hold."""

    step: Array  # to the bounds
    values: Array  # the change in c that makes those inequalities 0
    gain: Array  # what closing all of them gains, to first order and beyond their rounding
    least: Array  # the same, with no multiplier larger than f's own slope across its constraint


def first_face(site: Site) -> Face:
    local = site.local
    multipliers = local.multipliers
    gradient = local.at.lagrangian
    active = xp.ones(multipliers.size, bool)
    if local.jacobian is not None and site.problem.outer is not None:
        active = _at_kinks(site)
    elif local.jacobian is not None:
        # An inequality holds if its multiplier's own Newton step would reach it.
        compliance = local.jacobian.row_norms(1 / site.scale) ** 2
        worth = multipliers * local.jacobian.row_norms(site.sizes)
        holds = (local.at.values <= multipliers * compliance) & (worth > site.negligible)
        active = ~inequalities(site) | holds
        gradient = gradient + local.jacobian.pull(xp.where(active, 0, multipliers))
        multipliers = xp.where(active, multipliers, 0)
    return Face(~_held(site, gradient), active, multipliers, gradient)


def corrected(site: Site, face: Face, change: Array) -> Face:
    """With this change in its multipliers, and without what then has the wrong sign."""
    jacobian = site.local.jacobian
    if jacobian is None or site.problem.outer is not None:
        return face
    # Rows that are nearly dependent would make a large change of what is only rounding.
    residual = face.free * face.gradient / site.scale
    terms = site.problem.precision.stationarity * face.free * site.forces / site.scale
    balanced = dot(residual, residual) <= site.negligible + dot(terms, terms)
    multipliers = face.multipliers + xp.where(balanced, 0, change)
    active = face.active & ~(inequalities(site) & (multipliers < 0))
    multipliers = xp.where(active, multipliers, 0)
    gradient = face.gradient - jacobian.pull(multipliers - face.multipliers)
    # A slope that has turned no longer presses on the bound that held its variable.
    pressing = xp.where(gradient * face.gradient > 0, gradient, 0)
    return Face(face.free | ~_held(site, pressing), active, multipliers, gradient)


def inequalities(site: Site) -> Array:
    """Which rows of c are."""
    equalities = site.problem.oracle.count_constraints(site.x)[0]
    return xp.arange(site.local.multipliers.size) >= equalities


def _at_kinks(site: Site) -> Array:
    """The rows of c in which h is not linear: those whose multiplier is free to change."""
    local = site.local
    outer = site.problem.outer
    assert outer is not None
    if outer.norm is None:
        return xp.ones(local.multipliers.size, bool)
    values = local.at.values
    outside = quotient(values, linalg.largest(values)) - local.multipliers
    nudge = site.problem.precision.half * linalg.generic_signs(values, 0)
    change = outer.norm.project(outside + nudge) - outer.norm.project(outside)
    return xp.abs(change) > site.problem.precision.accuracy


def _bound_ahead(site: Site, gradient: Array) -> Array:
    """The step from each variable to the bound that descent moves it toward."""
    box = site.problem.domain
    assert isinstance(box, Bounds)
    return xp.where(gradient > 0, box.lower, box.upper) - site.x


def _held(site: Site, gradient: Array) -> Array:
    """A bound holds a variable if that one's own Newton step would reach it."""
    box = site.problem.domain
    if not isinstance(box, Bounds):
        return xp.zeros(site.x.size, bool)
    slope = xp.abs(gradient)
    reached = xp.abs(_bound_ahead(site, gradient)) * site.scale <= slope / site.scale
    return reached & (slope * site.sizes > site.negligible) | (box.lower >= box.upper)


def useful_slope(site: Site, face: Face) -> Array:
    """The Lagrangian's gradient, without the parts from which no feasible step could gain.

    Those are the rounding of its terms, and a slope toward a bound that is at hand. Along a
    direction with no curvature, as in a linear program, either would promise any gain.
    """
    precision = site.problem.precision
    if site.local.jacobian is None:
        return face.gradient
    slope = xp.maximum(xp.abs(face.gradient) - precision.rounding * site.forces, 0)
    if isinstance(site.problem.domain, Bounds):
        gap = xp.abs(_bound_ahead(site, face.gradient))
        is_spent = (gap <= precision.coarse * site.sizes) & (
            slope * gap <= site.negligible / gap.size
        )
        slope = xp.where(is_spent, 0, slope)
    return xp.sign(face.gradient) * slope


def gaps(site: Site, face: Face) -> Gaps:
    local = site.local
    domain = site.problem.domain
    rounding = site.problem.precision.rounding
    step = xp.zeros_like(site.x)
    values = xp.zeros_like(local.at.values)
    gain = xp.zeros_like(site.value)
    least = gain
    slope = _slope(site) if site.problem.outer is None else xp.inf
    if isinstance(domain, Bounds):
        step = xp.where(face.free, 0, _bound_ahead(site, face.gradient))
        visible = xp.maximum(xp.abs(step) - rounding * xp.abs(site.x), 0)
        gain = dot(xp.abs(face.gradient), visible)
        least = dot(xp.minimum(xp.abs(face.gradient), slope * site.scale), visible)
    elif isinstance(domain, Projected):
        boundary = Boundary.of(site)
        step = boundary.landing - boundary.along(boundary.landing)
        gain = xp.maximum(-dot(face.gradient, step) - domain.noise(site.x, face.gradient), 0)
        least = gain
    if local.jacobian is not None and site.problem.outer is None:
        values = -xp.where(face.active & inequalities(site), xp.maximum(local.at.values, 0), 0)
        visible = xp.maximum(-values - constraint_rounding(site, site.x), 0)
        least = least + dot(least_worth(site, face.multipliers), visible)
        gain = gain + dot(face.multipliers, visible)
    return Gaps(step, values, gain, least)


def _slope(site: Site) -> Array:
    return linalg.norm(site.local.at.gradient / site.scale)


def least_worth(site: Site, multipliers: Array) -> Array:
    """Each multiplier's size, but at most f's own slope across its constraint.

    Constraints and bounds that leave no interior have multipliers of any size, which cancel.
    """
    assert site.local.jacobian is not None
    across = quotient(_slope(site), site.local.jacobian.row_norms(1 / site.scale))
    return xp.minimum(xp.abs(multipliers), across)


def constraint_rounding(site: Site, x: Array) -> Array:
    """The change in c that a few roundings of x make."""
    assert site.local.absolute is not None
    return 4 * site.problem.precision.rounding * site.local.absolute.push(xp.abs(x))


class Boundary(NamedTuple):
    """A set that is known by its projection P, as it is at x − t·g.

    With D for P's Jacobian there, DHD + (I − D)/t is the Hessian along the boundary, with the
    boundary's own curvature, and is 1/t across it.
    """

    along: Operator  # D
    stride: Array  # t
    landing: Array  # P(x − t·g) − x

    @staticmethod
    def of(site: Site) -> "Boundary":
        domain = site.problem.domain
        assert isinstance(domain, Projected)
        gradient = site.local.at.lagrangian
        longest = xp.minimum(domain.stride(site.x, gradient), 1 / linalg.largest(site.scale) ** 2)
        # The curvature 1/t across the boundary is to dominate any along it.
        stride = longest / DOMINANT
        outside = site.x - stride * gradient
        return Boundary(domain.derivative(outside), stride, domain.project(outside) - site.x)


class Reduced(NamedTuple):
    """The matrices from which steps along the face are found."""

    hessian: Matrix
    jacobian: Matrix | None
    scale: Array
    along: Operator  # removes what a set would


def reduced(site: Site) -> Reduced:
    """Bounds and constraints are left to the solver, and only a set changes the matrices."""
    local = site.local
    if not isinstance(site.problem.domain, Projected):
        return Reduced(local.hessian, local.jacobian, site.scale, linalg.identity)
    along, stride, _ = Boundary.of(site)
    jacobian = local.jacobian

    def product(vector: Array) -> Array:
        kept = along(vector)
        return along(local.hessian.push(kept)) + (vector - kept) / stride

    if local.curvature is None and not isinstance(local.hessian, Full):
        if (whole := jacobian) is not None:
            jacobian = Products(lambda v: whole.push(along(v)), lambda y: along(whole.pull(y)))
        probe = linalg.generic_signs(site.x, 0)
        across = xp.abs(probe - along(probe)) / stride
        scale = xp.hypot(site.scale, xp.sqrt(xp.mean(across)))
        return Reduced(Products(product, product), jacobian, scale, along)
    projector = linalg.finite_or_zero(linalg.as_matrix(along, site.x))
    matrix = linalg.as_matrix(local.hessian.push, site.x)
    across = (linalg.eye(site.x.size, site.x.dtype) - projector) / stride
    matrix = linalg.matmul(linalg.matmul(projector, matrix), projector) + across
    if isinstance(jacobian, Full):
        jacobian = Full(linalg.matmul(jacobian.entries, projector))
    scale = xp.hypot(site.scale, xp.sqrt(xp.abs(linalg.diagonal(across))))
    return Reduced(Full(matrix), jacobian, scale, Full(projector).push)
