import jax.numpy as jnp
import numpy as np
import pytest

import arcjax
from arcjax import ARC, ARp, curve_fit, minimize

square = lambda x: jnp.sum(x**2)
line = lambda t, slope, offset: slope * t + offset
T, Y = [0, 1, 2, 3], [1, 3, 4, 8]

CASES = {
    "least_squares": lambda: minimize(lambda x: x, [1, 2]),
    "`x0` is empty": lambda: minimize(square, []),
    "`x0` is ragged": lambda: minimize(square, [[1, 2], [3]]),
    "`x0` holds": lambda: minimize(square, "a"),
    "jax.numpy": lambda: minimize(lambda x: np.sin(x), 1.0),
    "jnp.where": lambda: minimize(lambda x: x if x > 0 else -x, 1.0),
    "returned None": lambda: minimize(lambda x: None, 1.0),
    "`has_aux`": lambda: minimize(square, 1.0, has_aux=True),
    "`order`": lambda: ARp(order=0),
    "`order` is 30.*at most": lambda: ARp(order=30),
    "`order` is 11": lambda: arcjax.ARpGC(order=11),
    "`order` is 99": lambda: arcjax.taylor(square, 1.0, 99),
    "`history=True`.*resume": lambda: minimize(square, 1.0, history=True, max_steps=10**9),
    "`tol`": lambda: minimize(square, 1.0, tol=-1),
    "`max_steps`": lambda: minimize(square, 1.0, max_steps=1.5),
    "`method` is a class": lambda: minimize(square, 1.0, method=ARC),
    "Lanczos": lambda: minimize(square, np.ones(10**6), method=ARC(subproblem=arcjax.Dense())),
    "matrix-free": lambda: arcjax.taylor(square, np.ones(10**4), 4).tensors(),
    "`bounds` leave no room": lambda: minimize(square, 1.0, bounds=(2, 1)),
    "arcjax.Box": lambda: minimize(square, [1, 1], bounds=[[0, 1], [2, 3]]),
    r"shape \(3,\)": lambda: minimize(square, [1, 1], bounds=(np.zeros(3), None)),
    "`radius`": lambda: arcjax.Ball(-1.0),
    "SSARCqK": lambda: minimize(square, 1.0, eq=jnp.sin, method=ARC()),
    "ARpGC": lambda: minimize(
        square, 1.0, eq=jnp.sin, within=arcjax.Ball(), method=arcjax.SSARCqK()
    ),
    "needs `tol`": lambda: minimize(square, 1.0, eq=jnp.sin, method=arcjax.ARpGC.as_published()),
    "`constraints` holds": lambda: minimize(square, 1.0, constraints=[square]),
    "`loss`": lambda: arcjax.least_squares(jnp.sin, 1.0, loss="l1"),
    "`h`": lambda: arcjax.minimize_composite(None, "l3", jnp.sin, 1.0),
    "row 2.*nan_policy": lambda: curve_fit(line, T, [1, 2, np.nan, 4]),
    "`sigma` is not positive at row 1": lambda: curve_fit(line, T, Y, sigma=[1, 0, 1, 1]),
    "no covariance": lambda: curve_fit(line, T, Y, sigma=np.ones((4, 4)) * 2 - np.eye(4)),
    r"\(4,\).*\(3,\)": lambda: curve_fit(line, T, Y[:3]),
    r"\(4, 4\).*\(4,\)": lambda: curve_fit(lambda t, a: a * t + np.ones((1, 4)), np.c_[T], Y),
    "`ydata` is empty": lambda: curve_fit(line, [], []),
    "`fixed` names": lambda: curve_fit(line, T, Y, fixed="width"),
    "`p0` has 1 entries": lambda: curve_fit(line, T, Y, [1]),
    r"curve_fit\(\).*`bound`.*`bounds`": lambda: curve_fit(line, T, Y, bound=(0, 1)),
    r"likelihood_fit\(\).*`loss`": lambda: arcjax.likelihood_fit(square, 1.0, loss="huber"),
    "`bounds` by position": lambda: curve_fit(line, T, Y, None, None, 0, 1, (0, 1), bounds=(0, 1)),
    "`model` passes.*NumPy": lambda: curve_fit(lambda t, a: np.exp(a * t), T, Y),
    "`loss` returned shape": lambda: curve_fit(line, T, Y, loss=jnp.log1p),
    "`ydata` holds": lambda: curve_fit(line, T, list("1234")),
    "`ydata` is ragged": lambda: curve_fit(line, T, [[1, 2], [3]]),
    "`starts` is 0": lambda: curve_fit(line, T, Y, starts=0),
    r"`starts` has shape \(3,\)": lambda: curve_fit(line, T, Y, starts=[1, 2, 3]),
    "`p0` is needed": lambda: curve_fit(lambda t, *p: t, T, Y),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_argument_or_the_cure(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message]()
