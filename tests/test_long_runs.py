import json
import signal
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, output_of, rosenbrock, solved, start_python

import arcjax

START = np.array([-1.2, 1.0, 0.3])
CONSTRAINED = {"ineq": lambda x: 2 - x @ x, "bounds": (-2, 2)}


@pytest.mark.parametrize("options", [{}, CONSTRAINED, CONSTRAINED | {"method": arcjax.ARpGC()}])
def test_a_resumed_solve_ends_where_an_unbroken_one_does(options, tmp_path):
    whole = arcjax.minimize(rosenbrock, START, **options)
    arcjax.save(tmp_path / "solve", arcjax.minimize(rosenbrock, START, max_steps=6, **options))
    resumed = arcjax.minimize(rosenbrock, START, resume=arcjax.load(tmp_path / "solve"), **options)
    solved(resumed, whole.x)
    assert 6 < int(resumed.stats.steps) <= 1.2 * int(whole.stats.steps) + 2


def test_ctrl_c_loses_nothing_and_a_new_process_goes_on(tmp_path):
    process = start_python(
        """
        import sys, time, jax, jax.numpy as jnp, arcjax
        jax.config.update("jax_enable_x64", True)
        def slowly(iterate):
            print(flush=True)
            time.sleep(0.5)
        f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        arcjax.save(sys.argv[1], arcjax.minimize(f, [-1.2, 1.0], progress=True, callback=slowly))
        """,
        tmp_path / "solve",
    )
    process.stdout.readline()
    process.send_signal(signal.SIGINT)
    output_of(process)
    stopped = arcjax.load(tmp_path / "solve")
    assert stopped.status == arcjax.Status.STOPPED and stopped.stats.steps <= 4
    solved(arcjax.minimize(rosenbrock, [0, 0], resume=stopped), [1, 1])


def test_format_version_1_opens_whole_and_resumes():
    stored = arcjax.load(Path(__file__).parent / "data" / "format_1.npz")
    assert (
        stored.status == arcjax.Status.MAX_STEPS
        and stored.stats.steps == 3
        and stored.aux == {"tag": 7}
    )
    close(
        [stored.fun, stored.history.fun[0]],
        [rosenbrock(stored.x["p"]), rosenbrock(stored.history.x["p"][0])],
    )
    fun, ineq = lambda x: rosenbrock(x["p"]), lambda x: 9 - x["p"] @ x["p"]
    close(arcjax.minimize(fun, stored.x, ineq=ineq, bounds=(-2, 2), resume=stored).x["p"], 1)


@pytest.mark.parametrize(("version", "weight"), [(2, 1.65909713e-5), (3, 5.58153954e-7)])
def test_a_paused_constrained_solve_opens_with_its_scalars_by_name(version, weight):
    stored = arcjax.load(Path(__file__).parent / "data" / f"format_{version}_constrained.npz")
    scalars = stored._carried["scalars"].as_dict()
    close([scalars["barrier_weight"] / weight, scalars["objective_unit"]], [1, 236.177967])
    assert (scalars["paused"], scalars["solved"], scalars["phase"]) == (1, 0, 0)
    disk = lambda x: 1 - x @ x
    result = arcjax.minimize(rosenbrock, stored.x, ineq=disk, bounds=(-2, 2), resume=stored)
    solved(result, [0.786415, 0.617698], 1e-6)


def test_a_module_comes_back_through_like(tmp_path):
    model = eqx.nn.MLP(2, "scalar", 2, 1, key=jax.random.key(0))
    result = arcjax.minimize(lambda m: (m(jnp.ones(2)) - 1) ** 2, model, history=True, max_steps=2)
    arcjax.save(tmp_path / "solve", result)
    assert eqx.tree_equal(arcjax.load(tmp_path / "solve", like=model).x, result.x)
    with pytest.raises(ValueError, match="`like`"):
        arcjax.load(tmp_path / "solve", like=np.ones(3))


@pytest.fixture
def saved(tmp_path):
    arcjax.save(tmp_path / "solve", arcjax.minimize(rosenbrock, START, max_steps=6))
    return tmp_path / "solve"


def test_a_checkpoint_of_another_problem_is_refused(saved):
    with pytest.raises(ValueError, match="shapes"):
        arcjax.minimize(rosenbrock, [1, 2], resume=arcjax.load(saved))
    with pytest.raises(ValueError, match="method"):
        arcjax.minimize(rosenbrock, START, method=arcjax.ARp(3), resume=arcjax.load(saved))


def test_a_truncated_or_newer_file_says_which(saved):
    saved.write_bytes(saved.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        arcjax.load(saved)
    manifest = json.dumps({"format": "arcjax.Result", "version": 4}).encode()
    with saved.open("wb") as file:
        np.savez(file, manifest=np.frombuffer(manifest, np.uint8))
    with pytest.raises(ValueError, match="newer format version 4"):
        arcjax.load(saved)


def test_a_save_that_is_killed_leaves_the_earlier_file(saved):
    code = """
        import os, sys, numpy as np, arcjax
        np.savez = lambda file, **_: (file.write(b"half"), file.flush(), os._exit(0))
        arcjax.save(sys.argv[1], arcjax.load(sys.argv[1]))
    """
    output_of(start_python(code, saved))
    assert arcjax.load(saved).stats.steps == 6


class Pair(eqx.Module):
    first: jax.Array
    second: jax.Array


class Swapped(eqx.Module):
    second: jax.Array
    first: jax.Array


@pytest.mark.parametrize(
    "start, other",
    [({"a": 0.0, "b": 0.0}, {"b": 0.0, "c": 0.0}), (Pair(*np.zeros(2)), Swapped(*np.zeros(2)))],
)
def test_variables_of_other_names_are_refused(start, other, tmp_path):
    fun = lambda tree: rosenbrock(jnp.stack(jax.tree.leaves(tree)))
    result = arcjax.minimize(fun, start, tol=1.0)
    arcjax.save(tmp_path / "solve", result)
    assert eqx.tree_equal(arcjax.load(tmp_path / "solve", like=start).x, result.x)
    with pytest.raises(ValueError, match="`like` has the variable '(b|second)'"):
        arcjax.load(tmp_path / "solve", like=other)
    with pytest.raises(ValueError, match="`resume` holds the variable '(a|first)'"):
        arcjax.minimize(fun, other, resume=result)


def test_a_failed_save_names_the_path_that_was_given(saved):
    for path in (saved.parent / "absent" / "solve", saved / "solve", saved.parent):
        with pytest.raises(OSError) as caught:
            arcjax.save(path, arcjax.load(saved))
        assert caught.value.filename == str(path) and ".tmp" not in str(caught.value)
