"""The rows of a function's data, found in its jaxpr.

`operations` says what each operation does with its arrays' axes, `graph` follows the axes through
a program, and `sampling` runs the program on some of its rows.
"""
