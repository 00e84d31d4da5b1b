"""Fit a softmax classifier to the UCI handwritten digits (Alpaydin and Kaynak, 1998)."""

import time

import jax
import jax.numpy as jnp
from sklearn.datasets import load_digits

import arcjax


def logits(params, images):
    return images @ params["weights"] + params["bias"]


def loss(params, images, labels):
    fit = -jnp.take_along_axis(
        jax.nn.log_softmax(logits(params, images)), labels[:, None], 1
    ).mean()
    return fit + 5e-5 * sum(jnp.sum(leaf**2) for leaf in params.values())


def main():
    jax.config.update("jax_enable_x64", True)
    images, labels = load_digits(return_X_y=True)
    train, test = (images[::2] / 16, labels[::2]), (images[1::2] / 16, labels[1::2])
    start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}

    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = jax.block_until_ready(arcjax.minimize(loss, start, train, history=True))
        seconds.append(time.perf_counter() - began)

    print("step  loss        gradient")
    history, last = result.history, int(result.stats.steps)
    for step in [*range(0, last, max(1, last // 12)), last]:
        print(f"{step:4}  {history.fun[step]:.8f}  {history.optimality[step]:.1e}")
    accuracy = jnp.mean(logits(result.x, test[0]).argmax(1) == test[1])
    print(f"{result.message} Accuracy on held-out digits: {accuracy:.1%}")
    print(f"{seconds[0]:.2f} s with compilation, {seconds[1]:.3f} s once compiled")


if __name__ == "__main__":
    main()
