"""What the example scripts do with their figures: nothing, unless given --show or --save FOLDER."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt


def limit_lines(ax, *levels):
    for level in levels:
        ax.axhline(level, linestyle=":", color="firebrick")
        ax.text(1.01, level, "limit", color="firebrick", va="center", transform=ax.get_yaxis_transform())


def finish(**figures):
    parser = argparse.ArgumentParser()
    parser.add_argument("--show", action="store_true", help="open the figures")
    parser.add_argument("--save", metavar="FOLDER", type=Path, help="write them as PNG files")
    options = parser.parse_known_args()[0]
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(options.save / f"{name}.png", dpi=90)
    if options.show:
        plt.show()
    elif not options.save:
        print("Run with --show or --save FOLDER for the figures.")
