"""Draw the README's chart from the manual's tables: `python -m benchmarks.chart`."""

import collections
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"


def fastest_peers(columns):
    """From the table with so many columns, whose last two are the ratio and whether it counts."""
    peers = collections.defaultdict(list)
    for line in (DOCS / "benchmarks.md").read_text().splitlines():
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        if len(cells) == columns and cells[-1] == "yes" and not cells[1].startswith("arcjax"):
            peers[cells[0]].append((float(cells[-2]), cells[1]))
    return sorted((*min(found), task) for task, found in peers.items())


panels = {"A first answer": fastest_peers(5), "Once compiled": fastest_peers(6)}
heights = [len(rows) for rows in panels.values()]
figure, axes = plt.subplots(
    2, figsize=(7.5, 6.5), sharex=True, height_ratios=heights, layout="constrained"
)
for ax, (title, rows) in zip(axes, panels.items(), strict=True):
    ratios = [ratio for ratio, _, _ in rows]
    bars = ax.barh(
        [f"{task}: {peer}" for _, peer, task in rows],
        [ratio - 1 for ratio in ratios],
        left=1,
        color=["C0" if ratio > 1 else "C1" for ratio in ratios],
    )
    ax.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios], padding=3)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", title=title)
every = [ratio for rows in panels.values() for ratio, _, _ in rows]
axes[-1].set(xlim=(min(every) / 3, 2 * max(every)), xlabel="the fastest peer's time over arcjax's")
figure.savefig(DOCS / "speed.png", dpi=100)
