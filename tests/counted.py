"""A function that runs in NumPy on the host, and counts what is asked of it."""

import collections

import jax
import numpy as np


class Counted:
    """Σ log cosh(aᵢᵀx − bᵢ), whose curvature fades, so that some steps fail."""

    def __init__(self, size):
        random = np.random.default_rng(size)
        self.rows, self.offsets = random.normal(size=(3 * size, size)), random.normal(size=3 * size)
        self.start, self.calls = 3 * random.normal(size=size), collections.defaultdict(list)

        self.function = lambda x: self._differentiable(0)(x)

    def _differentiable(self, order):
        """A function of x and of order − 1 vectors."""
        function = jax.custom_jvp(self._on_host(order))

        def differentiated(primals, tangents):
            x, *vectors = primals
            higher, terms = self._differentiable(order + 1), []
            for place, tangent in enumerate(tangents):
                if isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                    continue
                if place:
                    terms.append(function(*primals[:place], tangent, *primals[place + 1 :]))
                else:
                    terms.append(higher(x, *vectors, tangent) if order else higher(x) @ tangent)
            return function(*primals), sum(terms[1:], terms[0])

        function.defjvp(differentiated, symbolic_zeros=True)
        return function

    def derivative(self, order, x, *vectors):
        """The value, or the derivative applied to all but one of its vectors."""
        z = self.rows @ x - self.offsets
        if order == 0:
            return np.sum(np.logaddexp(z, -z))
        t = of_tanh = np.polynomial.Polynomial([0, 1])
        for _ in vectors:
            of_tanh = of_tanh.deriv() * (1 - t**2)
        weights = of_tanh(np.tanh(z))
        return self.rows.T @ np.prod([weights, *(self.rows @ v for v in vectors)], axis=0)

    def _on_host(self, order):
        def logged(*arrays):
            arrays = [np.asarray(array) for array in arrays]
            self.calls[order].append(arrays[0].tobytes())
            return self.derivative(order, *arrays)

        def call(x, *vectors):
            shape = jax.ShapeDtypeStruct(x.shape if order else (), x.dtype)
            return jax.pure_callback(logged, shape, x, *vectors, vmap_method="sequential")

        return call

    def points(self, order):
        """A value counts where a gradient was taken too, as it would inside a JAX function."""
        return len({*self.calls[order], *self.calls[order or 1]})
