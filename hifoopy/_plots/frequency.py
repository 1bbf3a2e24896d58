"""A frequency goal against its bound: the Bode magnitude, or the Nyquist curve with its disk."""

import numpy as np
from matplotlib.axes import Axes

from hifoopy._goals.pictures import Bode
from hifoopy._plots import sweep
from hifoopy._plots.canvas import LIMIT_LINE
from hifoopy._plots.panel import FORBIDDEN, MARK, Panel
from hifoopy._plots.plane import forbid
from hifoopy._typing import Array

_COLOURS = ("C0", "C1")
_DEPTH_DB = 50  # shown below the peak, or below the bound there
_HEIGHT_DB = 25  # of a bound that rises above the response
_NYQUIST_REACH = (2.0, 15.0)  # the least and the most that is shown to the left of the origin


def draw_bode(ax: Axes, panel: Panel) -> None:
    (frame, system), omega = sweep.parts(panel.first), sweep.frequencies(panel.pictures.values())
    low, high = frame.band or (0.0, np.inf)
    counts, stacked = (low <= omega) & (omega <= high), len(frame.curves) > 1
    responses, bounds = [], []
    for curve, colour in zip(frame.curves, _COLOURS, strict=False):
        for plant, picture in panel.pictures.items():
            responses.append(decibels(sweep.gains(picture, curve, omega)))
            ax.plot(omega, responses[-1], **panel.style(plant, colour, curve.symbol or "response"))
        if curve.bound:
            bounds.append(np.where(counts, decibels(curve.bound.at(omega)), np.nan))
            (line,) = ax.plot(omega, bounds[-1], label="bound", **LIMIT_LINE)
            if stacked:
                line.set(color=colour, label=f"bound on {curve.symbol}")
    marked = decibels(
        sweep.measured(panel.first, omega) if stacked else sweep.gains(panel.first, frame.curves[0], omega)
    )
    if stacked:  # each may be under its bound while the two together are not
        ax.plot(omega, marked, "k", linewidth=0.9, zorder=4, label="both, over their bounds")
        ax.axhline(0, color="k", linestyle=":", linewidth=0.8)
    marks = sweep.peak_marks(panel.first, omega) if panel.worst in panel.pictures else []
    for i, marker in marks:
        ax.plot(
            omega[i], marked[i], marker=marker, color="k" if stacked else _COLOURS[0], clip_on=False, **MARK
        )

    bottom, top = window(np.array(responses), np.array(bounds), [marked[i] for i, _ in marks])
    if bounds and not stacked:
        ax.fill_between(omega, np.minimum(bounds[0], top), top, **FORBIDDEN)
    shade_outside(ax, frame, omega)
    quantity = (
        "Magnitude"
        if system.sizes == (1, 1)
        else "Scaled singular value"
        if frame.scaled
        else "Largest singular value"
    )
    ax.set(xscale="log", xlim=omega[[0, -1]], xlabel=sweep.frequency_label(system.dt))
    ax.set(ylim=(bottom, top), ylabel=f"{quantity} (dB)")


def draw_nyquist(ax: Axes, panel: Panel) -> None:
    """|S − T| is at most c where |1 − L| ≤ c |1 + L|: outside a disk round −1, if c > 1."""
    (frame, _), omega = sweep.parts(panel.first), sweep.frequencies(panel.pictures.values())
    low, high = frame.band or (0.0, np.inf)
    c = bound.gain if (bound := frame.curves[0].bound) else 1.0
    for plant, picture in panel.pictures.items():
        with np.errstate(all="ignore"):
            L = 1 / sweep.matrices(sweep.parts(picture)[1], omega)[:, 0, 0] - 1
        style, counted = panel.style(plant, _COLOURS[0], "L"), L[(low <= omega) & (omega <= high)]
        ax.plot(counted.real, counted.imag, **style)
        if plant == panel.worst:
            ax.plot(counted.real, -counted.imag, color=_COLOURS[0], linewidth=0.8, linestyle=":")
            if frame.band:
                ax.plot(L.real, L.imag, color="0.5", linewidth=0.8, label="outside the band")
            nearest = L[[i for i, _ in sweep.peak_marks(picture, omega)]]
            ax.plot(nearest.real, nearest.imag, marker="o", color=_COLOURS[0], **MARK)
    reach = float(np.clip(1.15 * (c + 1) / (c - 1) if c > 1 else 0, *_NYQUIST_REACH))
    ax.plot(-1, 0, "+", color=LIMIT_LINE["color"], markersize=9)
    ax.set(xlim=(-reach, 0.4 * reach), ylim=(-0.55 * reach, 0.55 * reach), aspect="equal")
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    forbid(ax, lambda L: abs(1 - L) - c * abs(1 + L), "disk")


def shade_outside(ax: Axes, frame: Bode, omega: Array, label: str = "outside the band") -> None:
    low, high = frame.band or (0.0, np.inf)
    for edges in ((omega[0], low), (high, omega[-1])):
        if edges[0] < edges[1]:
            ax.axvspan(*edges, facecolor="0.5", alpha=0.15, zorder=0, label=label)


def decibels(gains: Array) -> Array:
    return 20 * np.log10(np.maximum(gains, np.finfo(float).tiny))


def window(responses: Array, bounds: Array, peaks: list[float]) -> tuple[float, float]:
    """Limits that show the peaks and their surroundings, and not how far a roll-off goes."""
    highest, both = np.nanmax(responses), np.append(responses, bounds)
    bottom = max(np.nanmin(both), np.nanmin([highest, *peaks]) - _DEPTH_DB)
    top = max(
        min(np.nanmax(both), max(highest + _HEIGHT_DB, np.nanmin(bounds, initial=np.inf) + 1)),
        *peaks,
        highest,
    )
    margin = max(0.08 * (top - bottom), 0.5)
    return bottom - margin, top + margin
