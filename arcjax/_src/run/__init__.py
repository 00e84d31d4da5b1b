"""From a problem to its result: the compiled program, the loop, and the rules for JAX."""
