"""The chart that opens docs/performance.md, drawn from the ratios in that page's tables."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
ROW = re.compile(r"(?m)^\| (.*) \| .* \| (.*) \| .* \| ([\d.,]+)× \|$")


def ratios():
    """Each row's label and ratio, but for those that compare magnusgen with itself."""
    for work, peer, ratio in ROW.findall((DOCS / "performance.md").read_text("utf-8")):
        if not peer.startswith("ours"):
            yield f"{work} — {peer}".replace("`", ""), float(ratio.replace(",", "")), f" {ratio}× "


def draw():
    labels, values, texts = zip(*sorted(ratios(), key=lambda row: row[1]), strict=True)
    figure, ax = plt.subplots(figsize=(9.5, 0.8 + 0.17 * len(values)), layout="constrained")
    for k, (value, text) in enumerate(zip(values, texts, strict=True)):
        ax.plot([1, value], [k, k], color="C0" if value >= 1 else "C3", lw=6, solid_capstyle="butt")
        ax.text(max(value, 1), k, text, va="center", fontsize=7)
    ax.axvline(1, color="black", lw=0.8)
    ax.set(xscale="log", xlim=(min(values) / 2, 8 * max(values)), ylim=(-1, len(values)))
    ax.set_xlabel("the peer's time over ours; red is a loss")
    ax.set_yticks(range(len(labels)), labels, fontsize=7.5)
    figure.savefig(DOCS / "images" / "ratios.png", dpi=110)


if __name__ == "__main__":
    draw()
