"""Tables for a terminal, for Jupyter and for pandas."""

import html
import importlib
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

Rows = Sequence[Sequence[Any]]


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}; install arcjax with its [{extra}] extra."
        ) from error


def data_frame(columns: Any) -> Any:
    return optional("pandas", "plot").DataFrame(columns)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim == 0:
            return f"{array.item():.8g}" if array.dtype.kind in "fc" else str(array)
        return " ".join(np.array2string(array, precision=6, threshold=8).split())
    if isinstance(value, dict | list | tuple):
        value = str(jax.tree.map(_cell, value)).replace("'", "")
    return textwrap.shorten(str(value), 200, placeholder=" …")


def text_table(header: Sequence[str] | None, rows: Rows) -> str:
    cells = [[_cell(value) for value in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def html_table(header: Sequence[str] | None, rows: Rows) -> str:
    def line(tag: str, row: Sequence[Any]) -> str:
        cells = (f'<{tag} style="text-align:left">{html.escape(_cell(v))}</{tag}>' for v in row)
        return f"<tr>{''.join(cells)}</tr>"

    head = line("th", header) if header else ""
    return f"<table>{head}{''.join(line('td', row) for row in rows)}</table>"


def html_lines(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"


def place_in(trees: dict[str, Any], entry: int) -> str:
    """Where an entry of the flat trees is, as `eq['speed'][3]`. A complex leaf counts twice."""
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            size = np.size(leaf)
            if entry < (entries := size * (1 + np.iscomplexobj(leaf))):
                index = ", ".join(map(str, np.unravel_index(entry % size, np.shape(leaf))))
                return name + jax.tree_util.keystr(path) + f"[{index}]" * bool(index)
            entry -= entries
    raise IndexError(entry)
