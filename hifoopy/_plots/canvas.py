"""What the pictures share: axes, plain text, the complex plane and saving."""

import os
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

# For text that comes from users, in which $ is a dollar sign.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LIMIT_LINE: dict[str, Any] = {"color": "crimson", "linestyle": "--", "linewidth": 1.1}
WIDE_RANGE = 50  # values further apart than this factor get a logarithmic axis
_DOTS_PER_INCH = 150


class NotebookFigure(Figure):
    """A figure that Jupyter shows once, also when it is the value of a cell."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        # IPython calls this as it shows a value. The inline backend then shows all figures still open.
        if "inline" in plt.get_backend():
            plt.close(self)


def given_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure that `plt.show()` will show."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def draw_complex_plane(ax: Axes, sampled: bool, **style: Any) -> None:
    """Label the axes and draw the stability boundary."""
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    style = LIMIT_LINE | {"label": "stability boundary"} | style
    if sampled:
        ax.add_patch(Circle((0, 0), 1, fill=False, zorder=2, **style))
    else:
        ax.axvline(0, **style)


def plain_legend(owner: Axes | Figure, entries: Mapping[str, Artist], **options: Any) -> None:
    if entries:
        # Labels are set afterwards, because matplotlib drops those that start with an underscore.
        legend = owner.legend(list(entries.values()), ["-"] * len(entries), fontsize="small", **options)
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, **PLAIN)


def save_figure(picture: Figure | Axes, path: str | os.PathLike[str]) -> None:
    """Write the figure in the format that the path's suffix names, and let pyplot forget it."""
    figure = picture.figure.figure if isinstance(picture, Axes) else picture  # past a subfigure
    # With the format stated, matplotlib does not add a suffix to a name that has none.
    suffix = os.path.splitext(path)[1][1:] or "png"
    figure.savefig(os.path.expanduser(path), format=suffix, dpi=_DOTS_PER_INCH)
    plt.close(figure)
