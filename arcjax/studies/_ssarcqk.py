"""The experiments of Pei, Lin, Shao, Louzeiro and Zhu, section 4."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from arcjax._src.core import display
from arcjax._src.methods.ssarcqk.method import SSARCqK
from arcjax.studies._compare import Problem, compare

# From the paper's Table 1: the number of variables, and of evaluations of f.
_PRINTED = {
    "AIRCRFTA": (8, 4), "ARGTRIG": (200, 4), "ARTIF": (5002, 7), "AUG2D": (703, 6),
    "AUG2DC": (703, 12), "BDVALUE": (5002, 3), "BDVALUES": (10002, 13), "BOOTH": (2, 3),
    "BRATU2D": (5184, 3), "BRATU2DT": (5184, 4), "BRATU3D": (4913, 4), "BROWNALE": (200, 9),
    "BROYDN3D": (5000, 5), "BT1": (2, 6), "BT2": (3, 12), "BT3": (5, 5), "BT4": (3, 7),
    "BT5": (3, 5), "BT6": (5, 11), "BT7": (5, 13), "BT8": (5, 15), "BT9": (4, 9), "BT10": (2, 7),
    "BT11": (5, 8), "BT12": (5, 5), "BYRDSPHR": (3, 9), "CBRATU2D": (3200, 4),
    "CBRATU3D": (3456, 4), "CHANDHEU": (500, 16), "CLUSTER": (2, 10), "CUBENE": (2, 6),
    "DECONVNE": (63, 3), "DTOC1L": (5998, 10), "DTOC2": (5998, 8), "DTOC3": (4499, 6),
    "DTOC4": (4499, 3), "DTOC5": (9999, 3), "EIGENA2": (2550, 5), "EIGENAU": (2550, 7),
    "EIGENB2": (6, 15), "EIGENC2": (2652, 11), "FLOSP2TL": (2883, 6), "GENHS28": (10, 4),
    "GOTTFR": (2, 8), "GRIDNETB": (7564, 9), "GRIDNETE": (7564, 9), "HAGER1": (10001, 3),
    "HAGER2": (10001, 4), "HAGER3": (10001, 4), "HATFLDF": (3, 7), "HATFLDG": (25, 9),
    "HEART6": (6, 29), "HEART8": (8, 12), "HIMMELBA": (2, 2), "HIMMELBC": (2, 6),
    "HIMMELBE": (3, 3), "HS6": (2, 8), "HS7": (2, 8), "HS8": (2, 5), "HS9": (2, 7),
    "HS26": (3, 17), "HS27": (3, 11), "HS28": (3, 4), "HS39": (4, 9), "HS40": (4, 4),
    "HS42": (4, 4), "HS46": (5, 23), "HS47": (5, 20), "HS48": (5, 4), "HS49": (5, 22),
    "HS50": (5, 10), "HS51": (5, 3), "HS52": (5, 3), "HS56": (7, 13), "HS61": (3, 7),
    "HS65": (3, 14), "HS77": (5, 11), "HS78": (5, 11), "HS79": (5, 6), "HS100LNP": (7, 9),
    "HS111LNP": (10, 13), "HYDCAR20": (99, 10), "HYDCAR6": (29, 6), "HYPCIR": (2, 5),
    "INTEGREQ": (502, 4), "JUNKTURN": (1010, 11), "MARATOS": (2, 4), "METHANB8": (31, 4),
    "METHANL8": (31, 5), "MSQRTA": (1024, 7), "MSQRTB": (1024, 7), "MWRIGHT": (5, 6),
    "OPTCTRL3": (302, 28), "OPTCTRL6": (302, 23), "ORTHREGA": (517, 30), "ORTHREGB": (27, 4),
    "ORTHREGC": (1005, 6), "POWELLBS": (2, 13), "POWELLSQ": (2, 28), "RECIPE": (3, 3),
    "RSNBRNE": (2, 13), "S216": (2, 9), "S219": (4, 17), "S235": (3, 15), "S252": (3, 15),
    "S254": (3, 6), "S269": (5, 7), "S316-322": (2, 6), "S327": (2, 11), "S335": (3, 22),
    "S336": (3, 10), "S338": (3, 8), "S344": (3, 24), "S345": (3, 13), "S373": (9, 11),
    "S378": (10, 14), "S394": (20, 15), "S395": (50, 13), "SINVALNE": (2, 3), "TRIGGER": (7, 8),
    "YATP1SQ": (2600, 5), "ZANGWIL3": (3, 2),
}  # fmt: skip


def maratos(rho: float = 2.0, angle: float = 0.1) -> Problem:
    """Powell's example of the Maratos effect, (96), started at `angle` from its solution (1, 0)."""

    def circle(x: Array) -> Array:
        return x @ x - 1

    start = np.array([np.cos(angle), np.sin(angle)])
    return Problem(f"maratos(rho={rho:g})", lambda x: rho * circle(x) - x[0], start, {"eq": circle})


def decay_fit(count: int = 100, noise: float = 0.1, seed: int = 0) -> Problem:
    """The paper's constrained fit to `count` noisy values, whose true parameters are (1, −2, 1)."""
    times = np.arange(1, count + 1) / count

    def curve(x: Any) -> Array:
        return (
            jnp.exp(-x[0] * times)
            - jnp.exp(-x[1] * times)
            - x[2] * np.exp(-times)
            - np.exp(-10 * times)
        )

    values = curve((1, -2, 1)) + np.random.default_rng(seed).normal(0, noise, count)
    return Problem(
        f"decay_fit(count={count}, noise={noise:g})",
        lambda x: jnp.sum((values - curve(x)) ** 2) / 2,
        np.array([0.8, -2.3, 0.9]),
        {"eq": lambda x: x[0] + x[1] + x[2] ** 2},
    )


def from_sif2jax(source: Any) -> Problem:
    """A CUTEst problem from the `sif2jax` package, as a `Problem`."""
    start, args, keywords = np.asarray(source.y0, float), source.args, {}
    if (bounds := getattr(source, "bounds", None)) is not None:
        keywords["bounds"] = tuple(np.asarray(end, float) for end in bounds)
    if hasattr(source, "constraint"):
        for name, (index, part) in zip(
            ("eq", "ineq"), enumerate(source.constraint(source.y0)), strict=True
        ):
            if ravel_pytree(part)[0].size:
                keywords[name] = lambda x, index=index: ravel_pytree(source.constraint(x)[index])[0]
    return Problem(source.name, lambda x: source.objective(x, args), start, keywords)


def ssarcqk_table(problems: Iterable[Problem] | None = None, max_size: int = 200) -> Any:
    """The paper's Table 1, run again with the default and the published `SSARCqK`.

    The published method takes no bounds or inequalities, so it has no row where there are any.

    Args:
        problems: Those that the table names are run. `None` takes them from `sif2jax`, whose import
            takes about a minute.
        max_size: Problems with more variables are left out.

    Returns:
        The data frame of `compare`, with the paper's `printed_n` and `printed_f_evals` beside it.
    """
    if problems is None:
        sources = display.optional("sif2jax", "bench").problems
        problems = [
            from_sif2jax(s) for s in sources if s.name in _PRINTED and np.size(s.y0) <= max_size
        ]
    tables = []
    for problem in problems:
        if problem.name in _PRINTED and np.size(problem.x0) <= max_size:
            methods = {"default": SSARCqK()}
            if not {"bounds", "ineq"} & problem.keywords.keys():
                methods["published"] = SSARCqK.as_published()
            table = compare([problem], methods, tol=1e-8, max_steps=1000)
            table["printed_n"], table["printed_f_evals"] = _PRINTED[problem.name]
            tables += table.to_dict("records")
    return display.data_frame(tables)
