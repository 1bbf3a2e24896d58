"""Stabilise a Boeing 767 at flutter: section 4.5 of Burke, Lewis and Overton (2005).

    python examples/boeing767.py [FOLDER] [--max-time SECONDS]

It saves five pictures of pseudospectra in FOLDER and prints a table beside the values of that paper and of
Helou, Santos and Simões. The whole study takes about two minutes on two cores.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hifoopy as hf

# Objective, order, and the published values: Burke, Lewis and Overton; Helou, Santos and Simões.
STUDY = [
    ("spectral_abscissa", 0, "-7.79e-2", ""),
    ("distance_to_instability", 0, "7.91e-5", "7.91388e-5"),
    ("distance_to_instability", 1, "9.98e-5", "1.04520e-4"),
    ("distance_to_instability", 2, "1.02e-4", "1.06428e-4"),
]


def draw(subject: hf.Plant | hf.Design, title: str, path: Path) -> None:
    levels = 10 ** np.arange(-5, -3.1, 0.25)
    ax = hf.plot_pseudospectra(subject, real=(-3, 1), imag=(-30, 30), levels=levels, title=title)
    ax.figure.savefig(path, dpi=110)
    plt.close(ax.figure)


def main(folder: Path, max_time: float | None = None) -> list[hf.Design]:
    folder.mkdir(parents=True, exist_ok=True)
    plant = hf.load_plant("b767")
    draw(plant, "Boeing 767 at flutter, no feedback", folder / "b767-open-loop.png")
    print("| Objective | Order | Burke, Lewis, Overton | Helou, Santos, Simões | hifoopy | Seconds |")
    print("|---|---|---|---|---|---|")
    designs: list[hf.Design] = []
    for objective, order, first, second in STUDY:
        # As in the paper, each order builds on the one before, and only the value counts.
        initial = designs[-1] if order else None
        design = hf.design_controller(
            plant, order, objective=objective, initial=initial, slack=0, max_time=max_time
        )
        designs.append(design)
        title = f"Boeing 767, order {order}: {design.objective} {design.value:.3g}"
        draw(design, title, folder / f"b767-{objective.replace('_', '-')}-order-{order}.png")
        cells = design.objective, order, first, second, f"{design.value:.5e}", f"{design.elapsed:.0f}"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return designs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    parser.add_argument("--max-time", type=float, help="seconds for each design")
    arguments = parser.parse_args()
    main(arguments.folder, arguments.max_time)
