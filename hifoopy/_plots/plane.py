"""Poles in the complex plane, and regions of it."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from hifoopy._goals.pictures import Plane
from hifoopy._plots.canvas import LIMIT_LINE, WIDE_RANGE, draw_complex_plane
from hifoopy._plots.panel import FORBIDDEN, Panel
from hifoopy._plots.sweep import NEGLIGIBLE
from hifoopy._typing import Array

_GRID = 301
_LABELLED_DECADES = 4  # on one side of zero; more labels would overlap


def draw_poles(ax: Axes, panel: Panel) -> None:
    frame = panel.first.frame
    assert isinstance(frame, Plane)
    dt, decay, damping, frequency, abscissa = frame
    frequency = None if frequency == np.inf else frequency
    for plant, picture in panel.pictures.items():
        poles = np.array(picture.poles, complex)
        style = panel.style(plant, "C0", "poles")
        ax.plot(poles.real, poles.imag, "x", markeredgewidth=style["linewidth"], **style)
    poles = np.array([pole for picture in panel.pictures.values() for pole in picture.poles], complex)
    reached = [panel.value] if abscissa and np.isfinite(panel.value) else []
    if dt:
        reach = 1.1 * max([abs(poles).max(initial=1.0), *reached])
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    else:
        corners = [-(decay or 0), -(frequency or 0), 1j * (frequency or 0), *reached]
        fit_plane(ax, np.append(poles, corners))
    draw_complex_plane(ax, bool(dt), color="0.35", linestyle="-", linewidth=0.8, label="")
    for value in reached:
        edge = (
            value * np.exp(2j * np.pi * np.linspace(0, 1, _GRID))
            if dt
            else value + 1j * np.array(ax.get_ylim())
        )
        ax.plot(edge.real, edge.imag, color="C0", linestyle=":", linewidth=1.2, label="value")

    def excess(points: Array) -> Array:
        s = np.log(points + NEGLIGIBLE) / dt if dt else points
        sides = [] if decay is None else [s.real + decay]
        sides += [] if damping is None else [s.real + damping * abs(s)]
        return np.max(sides + ([abs(s) - frequency] if frequency else []), axis=0)

    if (decay, damping, frequency) != (None, None, None):
        forbid(ax, excess, "bound")


def fit_plane(ax: Axes, points: Array) -> None:
    """Show these points, their mirror images and the origin."""
    floor = NEGLIGIBLE * abs(points).max(initial=0)
    _fit_axis(ax, "x", points.real, floor, WIDE_RANGE)
    # Beside a logarithmic axis, a linear one would bend the lines of equal damping.
    _fit_axis(
        ax, "y", np.r_[points.imag, -points.imag], floor, WIDE_RANGE if ax.get_xscale() == "linear" else 10
    )
    if not abs(points.imag).max(initial=0) > floor:
        ax.set_ylim(np.array([-0.5, 0.5]) * (abs(points).max(initial=0) or 1))


def forbid(ax: Axes, excess: Callable[[Array], Array], label: str) -> None:
    """Shade the points in view whose excess is positive, and draw their edge. The axes may have any scale."""
    steps = np.linspace(0, 1, _GRID)
    x, y = (ax.transScale + ax.transLimits).inverted().transform(np.c_[steps, steps]).T
    heights = excess(x + 1j * y[:, None])
    ax.set_autoscale_on(False)
    if heights.max() > 0:
        ax.contourf(
            x, y, heights, [0, np.inf], colors=FORBIDDEN["facecolor"], alpha=FORBIDDEN["alpha"], zorder=0
        )
    if heights.min() < 0 < heights.max():
        ax.contour(x, y, heights, [0], **{f"{key}s": value for key, value in LIMIT_LINE.items()})
        ax.plot([], [], label=label, **LIMIT_LINE)


def _fit_axis(ax: Axes, name: Literal["x", "y"], parts: Array, floor: float, wide: float) -> None:
    """Linear, or logarithmic on both sides of zero where fast poles would crowd the slow ones together."""
    axis, sizes = getattr(ax, f"{name}axis"), abs(parts[abs(parts) > floor])
    ends = np.array([parts.min(initial=0), parts.max(initial=0)])
    if sizes.size and sizes.max() > wide * sizes.min():
        least, most = np.floor(np.log10([sizes.min(), sizes.max()]))
        stride = np.ceil((most - least + 1) / _LABELLED_DECADES * (2 if ends[0] < 0 < ends[1] else 1))
        # The linear part is as wide as the step between labels.
        getattr(ax, f"set_{name}scale")("symlog", linthresh=10**least, linscale=0.9 * stride)
        decades = 10 ** np.arange(least, most + 1, stride)
        axis.set_ticks([*-decades[::-1], 0, *decades])
        axis.set_minor_locator(NullLocator())
    else:
        ax.locator_params(name, nbins=5)
        ax.ticklabel_format(axis=name, scilimits=(-2, 4))
    scale = axis.get_transform()
    ends = scale.transform(ends)
    ax.set(
        **{f"{name}lim": scale.inverted().transform(ends + 0.08 * (np.ptp(ends) or 1) * np.array([-1, 1]))}
    )
