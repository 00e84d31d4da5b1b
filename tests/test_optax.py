import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, compilations, rosenbrock

import arcjax


def test_it_is_called_as_lbfgs_is():
    optimizer, x = arcjax.optax.arc(), jnp.array([-1.2, 1.0])

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return optax.apply_updates(x, updates), state

    state = optimizer.init(x)
    for _ in range(60):
        x, state = step(x, state)
    close(x, [1, 1])


def test_a_chain_trains_a_module_on_new_batches():
    model = eqx.nn.Linear(1, "scalar", use_bias=False, key=jax.random.key(0))
    optimizer = optax.chain(optax.add_decayed_weights(1.0), arcjax.optax.arc())

    def loss(model, batch):
        return jnp.mean((jax.vmap(model)(batch) - 3 * batch[:, 0]) ** 2) / 2

    @jax.jit
    def step(model, state, batch):
        value, grad = jax.value_and_grad(loss)(model, batch)
        updates, state = optimizer.update(
            grad, state, model, value=value, grad=grad, value_fn=loss, batch=batch
        )
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(model)
    for batch in np.random.default_rng(0).choice([-2.0, 2.0], (30, 5, 1)):
        model, state = step(model, state, batch)
    close(model.weight, 3 * 4 / (4 + 1), 1e-6)  # ridge regression


def trained(optimizer, loss, params, batches):
    state = optimizer.init(params)
    for batch in batches:
        value, grad = jax.value_and_grad(loss)(params, batch)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
        )
        params = optax.apply_updates(params, updates)
    return params


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("floor", [0.0, 7.0])
def test_after_converging_it_follows_a_new_loss_at_once(dtype, floor):
    matrix = np.array([[3, 1], [1, 0.7]], dtype)
    loss = lambda w, batch: jnp.sum((matrix @ w - batch) ** 2) + floor
    old, new = np.array([[1.1, 2.3], [-4.7, 0.9]], dtype)
    for wait in (20, 23, 60):
        found = trained(arcjax.optax.arc(), loss, jnp.zeros(2, dtype), [old] * wait + [new] * 10)
        close(found, np.linalg.solve(matrix, new), 1e-3)


def test_frozen_leaves_and_masked_entries_stay_and_the_rest_converge():
    loss = lambda p, batch: (p["a"] - 3) ** 2 + (p["b"] - p["a"]) ** 2
    frozen = optax.chain(optax.transforms.freeze({"a": False, "b": True}), arcjax.optax.arc())
    found = trained(frozen, loss, {"a": 0.0, "b": 0.0}, [None] * 8)
    assert found["b"] == 0
    close(found["a"], 1.5)

    mask = optax.stateless(lambda updates, _: updates * np.array([1.0, 0.0]))
    vector = lambda w, batch: loss({"a": w[0], "b": w[1]}, batch)
    close(
        trained(optax.chain(mask, arcjax.optax.arc()), vector, jnp.array([0.0, 1]), [None] * 8),
        [2, 1],
    )


def test_an_unjitted_update_compiles_once():
    loss = lambda w, batch: jnp.sum(jnp.cosh(w - batch))
    trained(arcjax.optax.arc(), loss, jnp.zeros(2), np.ones((2, 2)))
    with compilations() as seen:
        found = trained(arcjax.optax.arc(), loss, jnp.zeros(2), np.full((9, 2), 2.0))
    assert not seen
    close(found, 2)


@pytest.mark.parametrize(
    "dtype, of_loss, told",
    [("bfloat16", "bfloat16", False), ("bfloat16", "float32", True), ("float16", "float32", False)],
)
def test_half_precision_keeps_its_types_in_a_scan(dtype, of_loss, told):
    loss, optimizer = lambda w: jnp.sum((w.astype(of_loss) - 3) ** 2), arcjax.optax.arc()

    def step(carry, _):
        w, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(w, updates), state), None

    w = jnp.zeros(4, dtype)
    state = optimizer.init(w)
    if told:
        state = optax.tree.set(state, value=jnp.array(jnp.inf, of_loss))
    close(jax.lax.scan(step, (w, state), length=10)[0][0].astype(float), 3, 1e-2)
