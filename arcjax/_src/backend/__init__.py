"""The arrays, loops and queries that a step is written in, for either driver."""
