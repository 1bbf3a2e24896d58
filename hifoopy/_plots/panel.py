"""One goal on all its plants, and the styles that tell the worst plant and the bound from the rest."""

from textwrap import shorten
from typing import Any, NamedTuple

from matplotlib.colors import to_rgb

from hifoopy._goals.pictures import Picture
from hifoopy._plots.canvas import LIMIT_LINE

FORBIDDEN: dict[str, Any] = {"facecolor": LIMIT_LINE["color"], "alpha": 0.09, "zorder": 0}
MARK: dict[str, Any] = {"markeredgecolor": "black", "markeredgewidth": 0.6, "linestyle": "", "zorder": 5}
_PARAMETERS = 48  # characters of them in a legend


class Caption(NamedTuple):
    name: str
    numbers: str
    verdict: str = ""
    met: bool | None = None


class Panel(NamedTuple):
    """`pictures` are by plant, and share a frame. `value` is the `worst` plant's, which may have none."""

    captions: list[Caption]
    pictures: dict[int | None, Picture]
    worst: int | None = None
    value: float = 0.0
    weight: float = 1.0
    hard: bool = False
    nominal: int | None = None  # if the plants are one uncertain plant at several parameters
    at: str = ""  # and then those of the worst

    @property
    def first(self) -> Picture:
        return self.pictures.get(self.worst) or next(iter(self.pictures.values()))

    def style(self, plant: int | None, colour: str, label: str = "") -> dict[str, Any]:
        """That of a line. Only the `first` picture's has the label."""
        many = len(self.pictures) > 1
        if plant == self.worst:
            shade = tuple(part * (0.55 if many else 1) for part in to_rgb(colour))
            label += (
                f", worst: {shorten(self.at, _PARAMETERS)}"
                if self.at
                else f" on plant {plant}, the worst" * many
            )
            return {"color": shade, "linewidth": 1.7, "zorder": 4, "label": label}
        if self.at and plant == self.nominal:
            return {"color": "C2", "linewidth": 1.3, "zorder": 4.5, "label": "nominal"}
        label = "sampled" if self.at else label * (self.pictures[plant] is self.first)
        alpha = max(len(self.pictures) ** -0.3, 0.2)
        return {"color": colour, "linewidth": 0.8, "zorder": 3, "alpha": alpha, "label": label}
