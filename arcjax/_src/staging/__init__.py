"""What a call computes, apart from the values that it computes with.

Each of the user's functions is traced on every call. The trace's structure is a key to the
compiled program, and all that the function closes over is passed to that program as data.
"""
