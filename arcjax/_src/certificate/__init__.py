"""Is this point a solution? One test for every method, which no choice of units can change."""
