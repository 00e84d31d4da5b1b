"""On random problems, `success` must imply that an independent optimality check passes.

ARCJAX_TRUST_CASES sets the number of problems for each method, constraint and dtype.
"""

import itertools
import os

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import arcjax

CASES, SIZE = int(os.environ.get("ARCJAX_TRUST_CASES", "24")), 4


def draw(seed, dtype, own_units):
    """A quartic in u = (x − shift)/unit. Its Hessian at 0 may be singular or indefinite."""
    random = np.random.default_rng(seed)
    curvatures = random.uniform(0.5, 3, SIZE) * random.choice([1, 1, 0, -1], SIZE)
    saddle = seed % 4 == 0
    decades = 6 if dtype == np.float64 else 3
    # A set known by its projection is Euclidean, and so gives all variables one unit.
    unit = 10 ** random.uniform(-decades, decades, SIZE if own_units else ()) * np.ones(SIZE)
    data = {
        "curvatures": curvatures,
        "quartics": np.where((curvatures == 0) & saddle, 0, 1.0),
        "tilt": random.normal(size=SIZE) * (not saddle),
        "rotation": np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0],
        "scale": random.choice([1e-8, 1, 1e8]),
        "offset": random.choice([0, 100]),
        "row_units": 10 ** random.uniform(-decades, decades, 2),
        "unit": unit,
        "shift": unit * random.choice([0, 10]),
        "wall": random.choice([4, np.inf]),  # beyond it, f is NaN
    }
    start = data["shift"] + unit * random.uniform(-1.5, 1.5, SIZE) * (not saddle)
    return start.astype(dtype), {name: np.asarray(value, dtype) for name, value in data.items()}


def objective(x, d):
    v = d["rotation"] @ ((x - d["shift"]) / d["unit"])
    value = jnp.sum(d["curvatures"] * v**2 / 2 + d["quartics"] * v**4 / 4 + d["tilt"] * v)
    return jnp.where(v @ v < d["wall"] ** 2, d["scale"] * (value + d["offset"]), jnp.nan)


def _inside(x, d):
    return 1 - jnp.sum(((x - d["shift"]) / d["unit"]) ** 2)


def sphere(x, d):
    return d["row_units"][0] * _inside(x, d)


def twice(x, d):
    return d["row_units"] * _inside(x, d)


def options(kind, d):
    box = {
        "bounds": (
            d["shift"] - d["unit"] * np.float32(0.75),
            d["shift"] + d["unit"] * np.float32(0.75),
        )
    }
    ball = {"within": arcjax.Ball(d["unit"][0], d["shift"])}
    return {
        "free": {},
        "box": box,
        "ball": ball,
        "eq": {"eq": twice},
        "mixed": {"ineq": sphere} | box,
    }[kind]


def error(kind, x, data, second_order):
    """The KKT residual in u, in NumPy doubles, with the best multipliers of the right sign."""
    d = {name: value.astype(float) for name, value in data.items()}
    u = (np.asarray(x, float) - d["shift"]) / d["unit"]
    v = d["rotation"] @ u
    gradient = (d["curvatures"] * v + d["quartics"] * v**3 + d["tilt"]) @ d["rotation"]
    rows, gaps = [np.zeros(SIZE)], [0.0]
    if kind in ("box", "mixed"):
        rows, gaps = [*np.eye(SIZE), *-np.eye(SIZE)], [*(u + 0.75), *(0.75 - u)]
    if kind in ("ball", "eq", "mixed"):
        rows, gaps = [*rows, -2 * u], [*gaps, 1 - u @ u]
    if kind == "eq":
        rows, gaps = [*rows, 2 * u], [*gaps, u @ u - 1]
    matrix = np.vstack([np.transpose(rows), np.diag(np.abs(gaps))])
    residual = scipy.optimize.nnls(matrix, np.r_[gradient, np.zeros(len(gaps))])[1]
    concavity = -np.min(d["curvatures"] + 3 * d["quartics"] * v**2) * (
        second_order and kind == "free"
    )
    return max(residual, -min(gaps), concavity / 10)


LANCZOS = arcjax.Lanczos()
METHODS = {
    "ARC": (arcjax.ARC(), "free box ball"),
    "Lanczos": (arcjax.ARC(subproblem=LANCZOS), "free box"),
    "LBFGS": (arcjax.ARC(hessian=arcjax.LBFGS()), "free"),
    "ARp1": (arcjax.ARp(1), "box"),
    "ARp3": (arcjax.ARp(3), "free box"),
    "ARCqK": (arcjax.ARCqK(), "free"),
    "COCARC": (arcjax.COCARC(), "box ball"),
    "SSARCqK": (arcjax.SSARCqK(), "eq mixed"),
    "SSARCqK Lanczos": (arcjax.SSARCqK(subproblem=LANCZOS), "mixed"),
    "ARpGC": (arcjax.ARpGC(), "eq mixed"),
    "ShortStepARC": (arcjax.ShortStepARC(), "mixed"),
    "SSSD": (arcjax.SSSD(), "mixed"),
}
# With one unit for all variables. Targets lose digits to the constant in f, and SSSD's steps are
# of first order, so that 500 may be too few.
MAY_FAIL = {"ARpGC": 0.1, "ShortStepARC": 0.1, "SSSD": 0.25}


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-5), (np.float32, 5e-2)])
@pytest.mark.parametrize(
    "name, kind", [(name, kind) for name, (_, kinds) in METHODS.items() for kind in kinds.split()]
)
def test_success_is_true_and_usual(name, kind, dtype, tolerance):
    """Each problem is solved with a unit for each variable, and with one for all."""
    (method, _), first_order = METHODS[name], name in ("LBFGS", "ARp1", "SSSD")
    tolerance = max(tolerance, 1e-3) if name == "SSSD" else tolerance
    false, failed = {}, {False: {}, True: {}}
    for seed, own_units in itertools.product(range(CASES), (False, True)[: 1 + (kind != "ball")]):
        start, data = draw(seed, dtype, own_units)
        result = arcjax.minimize(
            objective, start, (data,), method=method, max_steps=500, **options(kind, data)
        )
        if not result.success:
            # A first-order method cannot leave a saddle, and must not call it a minimizer.
            if not (first_order and error(kind, start, data, False) < tolerance):
                failed[own_units][seed] = int(result.status)
        elif (size := error(kind, result.x, data, not first_order)) > tolerance:
            false[seed, own_units] = float(size)
    assert not false
    steps_in_own_units = kind in ("free", "box") and not first_order
    assert not (steps_in_own_units and any(failed.values())), failed
    assert len(failed[False]) <= MAY_FAIL.get(name, 0.05) * CASES, failed[False]
