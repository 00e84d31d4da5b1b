import doctest

import jax
import nbclient
import nbformat
import pytest
from helpers import ROOT, run_examples

import arcjax

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = [arcjax.optax.arc, *(getattr(arcjax, name) for name in arcjax.__all__)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.usefixtures("standard_promotion")
def test_the_pages_examples_run(page):
    run_examples(page, lambda block: "import nnx" not in block)  # test_nnx.py runs that one.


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
