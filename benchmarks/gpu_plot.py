"""Plots the first table under "What was measured" in docs/gpus.md, which needs no GPU."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

PAGE = Path(__file__).parents[1] / "docs" / "gpus.md"


def main() -> None:
    section = PAGE.read_text().partition("## What was measured")[2]
    table = re.search(r"(?:^\|.*\n)+", section, re.MULTILINE)[0]
    (title, *cells), _, *rows = (
        [cell.strip(" ").replace("`", "") for cell in line.strip("|").split("|")]
        for line in table.splitlines()
    )
    figure, axes = plt.subplots(figsize=(11.5, 4), layout="constrained")
    places, width = np.arange(len(cells)), 0.8 / len(rows)
    for number, (name, *times) in enumerate(rows):
        axes.bar(places + number * width, list(map(float, times)), width, label=name)
    axes.set_xticks(places + 0.4 - width / 2, cells)
    axes.set(yscale="log", xlabel=title, ylabel="forward plus backward, ms (lower is better)")
    axes.set_title(re.search(r"\*\*(.+?)\*\*", section)[1].replace("`", ""))
    axes.legend(frameon=False, ncols=2)
    figure.savefig("gpu.png", dpi=110)


if __name__ == "__main__":
    main()
