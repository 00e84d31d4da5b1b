"""Each part of the default constrained method, alone, against values worked out by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from arcjax._src.core.problem import Goal, Problem
from arcjax._src.kkt.base import Matrices
from arcjax._src.linalg.matrices import Full
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.ssarcqk import start, warm_start
from arcjax._src.methods.ssarcqk.barrier import Pairs
from arcjax._src.methods.ssarcqk.barrier_update import Weight
from arcjax._src.methods.ssarcqk.factored import Request, factored_parts
from arcjax._src.methods.ssarcqk.funnel import Funnel
from arcjax._src.methods.ssarcqk.method import SSARCqK
from arcjax._src.methods.ssarcqk.model import Model, Noise
from arcjax._src.methods.ssarcqk.point import Iterate, Pass
from arcjax._src.methods.ssarcqk.regularization import Regularization
from arcjax._src.methods.ssarcqk.restoration import PATIENCE, Milestone
from arcjax._src.methods.ssarcqk.scaling import Scaling
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction
from arcjax._src.sets.domains import Bounds
from arcjax._src.tracing.traced import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")
ZERO = jnp.zeros(())
NO = jnp.array(False)


@pytest.fixture
def setting():
    """For two variables of at least 0, and one equality."""
    x = jnp.ones(2)
    problem = Problem(
        trace("fun", jnp.sum, x),
        squares=False,
        precision=Precision(2.0**-52),
        eq=trace("eq", lambda x: x[:1] - x[1:], x),
        domain=Bounds(0 * x, x + jnp.inf),
    )
    return SSARCqK()._fit(problem, x, Goal()).setting


def predicted(**fields):
    return Prediction.blank(ZERO)._replace(**{k: jnp.asarray(v) for k, v in fields.items()})


def seen(**fields):
    return Outcome(*(jnp.asarray(fields.get(name, 0.0)) for name in Outcome._fields))


def model_of(hessian, gradient):
    """With the constraint x₀ − x₁ = 0 off by 0.5."""
    zeros = jnp.zeros(2)
    gradient = jnp.array(gradient)
    return Model(
        Matrices(Full(jnp.array(hessian)), Full(jnp.array([[1.0, -1]]))),
        scale=zeros + 1,
        gradient=gradient,
        lagrangian=gradient,
        barrier_gradient=zeros,
        barrier_hessian=zeros,
        residuals=jnp.array([0.5]),
        multipliers=zeros[:1],
        curvature=ZERO + 1,
        terms=zeros[:1] + 1,
        forces=zeros,
        noise=Noise(ZERO, ZERO),
        blur=ZERO,
        remainder=lambda _: zeros[:1],
        restoring=ZERO,
        size=2,
        equalities=1,
    )


def parts_of(setting, model):
    request = Request(Regularization.first(2, ZERO), ZERO, None, False, NO, ~NO)
    return factored_parts(setting.algebra, model, request)


def test_the_two_steps_add_to_newtons_if_the_null_space_is_convex(setting):
    hessian = np.array([[4.0, 0], [0, -1]])
    parts = parts_of(setting, model_of(hessian, [1.0, 2]))
    kkt = np.block([[hessian, np.array([[1.0], [-1]])], [np.array([[1.0, -1, 0]])]])
    close(parts.steps[0] + parts.steps[1], np.linalg.solve(kkt, [-1, -2, -0.5])[:2])
    assert parts.shift == 0 and not parts.indefinite


def test_a_wrong_inertia_is_corrected_until_the_step_descends(setting):
    parts = parts_of(setting, model_of([[0.0, -3], [-3, 0]], [1.0, 2]))
    assert parts.indefinite and parts.shift > 3
    # Along (1, 1) the slope is 3, and the shifted curvature 2(λ − 3).
    close(parts.steps[0], -1.5 / (parts.shift - 3) * np.ones(2), 1e-6)


def test_a_blocked_start_gets_gaps_as_large_as_its_step(setting):
    point = start.unevaluated(setting, jnp.full(2, 0.01))
    pairs = setting.barrier.centered(setting.barrier.gaps(point.iterate.w), 0.1)
    point = point._replace(
        iterate=point.iterate._replace(pairs=pairs),
        scaling=point.scaling._replace(sizes=jnp.ones(2)),
    )
    step = jnp.array([-5.0, 2])
    room = start.room_needed(setting, point, step, 0.002, Pass.START)
    close(start.anew(setting, point, room)[1].w, [5, 2])
    assert not start.room_needed(setting, point, step, 0.002, Pass.JUDGE).any()


def test_a_row_has_the_same_scaled_size_in_any_unit():
    x = jnp.array([3.0, 3])
    jacobian = Full(jnp.array([[3.0, 4], [3e6, 4e6]]))
    values = jnp.array([1.0, 1e6])
    scaling = Scaling.unknown(x, 2).following(x, ~NO, (values, values, jacobian), ~NO, NO)
    close(scaling.variables, [3, 3])
    close(scaling.rows[1] / scaling.rows[0], 1e6)


@pytest.mark.parametrize(
    ("share", "is_unregularized", "weight"),
    [(1.0, True, 1e-4), (0.5, True, 0.01 / 8), (1.0, False, 0.005)],
)
def test_the_barrier_falls_with_the_last_steps_share(share, is_unregularized, weight):
    last = Weight(ZERO + 0.005, jnp.int32(0), jnp.int32(0))
    step = predicted(share=share, is_unregularized=is_unregularized)
    close(last.adaptive(step, ZERO + 0.01, last).value / weight, 1)


@pytest.mark.parametrize(
    ("fall", "after", "accepted"),
    [(0.5, 1.5, True), (0.5, 2.5, False), (-0.5, 0.5, True), (-0.5, 1.5, False)],
)
def test_a_step_must_help_and_stay_in_the_funnel(fall, after, accepted):
    step = predicted(decrease=1.0, violation=0.0)
    outcome = seen(fall=fall, before=1.0, after=after)
    assert Funnel(ZERO + 2, ZERO + jnp.inf).accepts(step, outcome, False) == accepted


def test_a_rejection_raises_sigma_to_the_models_error():
    first = Regularization.first(4, ZERO)
    following = first.after_failure(predicted(length=2.0), seen(predicted=1.0, actual=-7.0))
    close([following.sigma, following.radius], [3 * 8 / 2**3, 0.5])


def test_restoration_begins_once_the_violation_has_stopped_falling():
    model = model_of(np.eye(2), [0.0, 0])
    milestone = Milestone.at(ZERO + 1)
    for _ in range(PATIENCE):
        assert not milestone.is_jammed(model, 0)
        milestone = milestone.after(predicted(), seen(after=0.95))
    assert milestone.is_jammed(model, 0)
    assert not milestone.after(predicted(), seen(after=0.5)).is_jammed(model, 0)


def test_a_warm_step_makes_one_bound_active_and_frees_another(setting):
    w = jnp.array([1.0, 1e-12])
    gaps = setting.barrier.gaps(w)
    iterate = Iterate(w, jnp.zeros(1), Pairs(gaps, setting.barrier.present * 1e-12 / gaps))
    weights = ZERO + 1e-12, ZERO + 1e-20
    step = jnp.array([-3.0, 1e-11])
    cut = warm_start.smoothed_step(setting.barrier, iterate, step, jnp.ones(2), weights)
    assert 0 < cut.w[0] < 1e-4 and cut.w[1] > 0.05
    close((cut.pairs.gaps * cut.pairs.duals)[0] / cut.weight, 1)
