"""Draw the README's chart from the manual's table of workloads: `python -m benchmarks.chart`."""

import collections
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"

peers = collections.defaultdict(list)
for line in (DOCS / "benchmarks.md").read_text().splitlines():
    cells = [cell.strip() for cell in line.strip("|").split("|")]
    if len(cells) == 6 and cells[-1] == "yes" and not cells[1].startswith("arcjax"):
        peers[cells[0]].append((float(cells[4]), cells[1]))
fastest = sorted((*min(found), task) for task, found in peers.items())

figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
ratios = [ratio for ratio, _, _ in fastest]
bars = ax.barh(
    [f"{task}: {peer}" for _, peer, task in fastest],
    [ratio - 1 for ratio in ratios],
    left=1,
    color=["C0" if ratio > 1 else "C1" for ratio in ratios],
)
ax.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios], padding=3)
ax.axvline(1, color="k", linewidth=0.8)
ax.set(xscale="log", xlim=(min(ratios) / 3, 2 * max(ratios)))
ax.set_xlabel("the fastest peer's compiled time over arcjax's")
figure.savefig(DOCS / "speed.png", dpi=100)
