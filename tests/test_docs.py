import doctest
import importlib
import re
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import arcjax

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = [arcjax.optax.arc, *(getattr(arcjax, name) for name in arcjax.__all__)]


def nnx_imports():
    try:
        importlib.import_module("flax.nnx")
    except ImportError:  # It lags JAX's releases.
        return False
    return True


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("standard_promotion")
def test_the_pages_examples_run(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    code = "\n".join(block for block in blocks if "import nnx" not in block or nnx_imports())
    # A page starts in float32, as a new user does, unless it says otherwise.
    with jax.enable_x64("jax_enable_x64" in code):
        exec(code, {"__name__": "__main__"})


@pytest.mark.parametrize("item", [item for item in EXAMPLES if ">>>" in (item.__doc__ or "")])
def test_the_docstrings_examples_give_what_they_show(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, None)
    with jax.enable_x64(False):
        assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_the_notebook_runs_and_draws_its_stored_pictures(path):
    def pictures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    assert pictures(nbclient.NotebookClient(notebook, timeout=300).execute()) == stored > 0
