"""The rules that let one step run under both drivers. `lint-imports` holds the layers' order."""

import ast
import re

from helpers import ROOT

EXEMPT = ("general.py", "colouring.py", "variables.py", "flatten.py")
SOURCE = ROOT / "arcjax" / "_src"
STEPS = [
    path
    for layer in ("methods", "certificate", "models", "subproblems", "kkt")
    for path in (SOURCE / layer).rglob("*.py")
]


def test_no_code_on_the_namespace_assigns_in_place():
    """NumPy would change the array for all that hold it."""
    paths = [p for p in SOURCE.rglob("*.py") if re.search(r"namespace import .*xp", p.read_text())]
    # These add only to Python's own numbers and sets, or while JAX traces.
    paths = [path for path in paths if path.name not in EXEMPT]
    found = [
        f"{path.name}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.AugAssign)
    ]
    assert len(paths) > 50 and not found


def test_only_the_oracle_calls_or_differentiates_a_users_function():
    pattern = r"jax\.(grad|value_and_grad|jvp|vjp|linearize|jac|hess)|problem\.(function|eq|ineq)\("
    assert len(STEPS) > 50 and not [path for path in STEPS if re.search(pattern, path.read_text())]
