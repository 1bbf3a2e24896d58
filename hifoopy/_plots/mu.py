"""A goal under uncertain dynamics: both bounds on μ, and the nominal, sampled and worst responses."""

import numpy as np
from matplotlib.axes import Axes

from hifoopy._goals.pictures import Bode, Picture
from hifoopy._plots import sweep
from hifoopy._plots.canvas import LIMIT_LINE
from hifoopy._plots.frequency import decibels, shade_outside, window
from hifoopy._plots.panel import FORBIDDEN, MARK, Panel
from hifoopy._system import Samples
from hifoopy._typing import Array

_UPPER, _LOWER, _NOMINAL, _WORST, _SAMPLED = range(5)
_UNBOUNDED = 1e6  # times μ


def has_responses(picture: Picture) -> bool:
    return picture.perturbed is not None and len(_parts(picture)[2]) > _NOMINAL


def draw_mu(ax: Axes, panel: Panel) -> None:
    frame, omega, curves = _parts(panel.first)
    for plant, picture in panel.pictures.items():
        if picture.perturbed:
            _, at, each = _parts(picture)
            ax.plot(at, each[_UPPER], **panel.style(plant, "C0", "upper bound"))
    ax.plot(omega, curves[_LOWER], "--", color="C1", linewidth=1.2, zorder=4.8, label="lower bound")
    for i, marker in sweep.peak_marks(panel.first, omega):
        ax.plot(omega[i], curves[_UPPER, i], marker=marker, color="C0", clip_on=False, **MARK)
    bound = sweep.parts(panel.first)[0].curves[0].bound
    limit = bound.gain if bound else 1.0
    top = 1.15 * max(limit, curves[_UPPER].max())
    ax.axhline(limit, label="limit", **LIMIT_LINE)
    ax.axhspan(limit, top, **FORBIDDEN)
    shade_outside(ax, frame, omega, "outside the band: stability alone")
    ax.set(xscale="log", xlim=omega[[0, -1]], xlabel=_label(panel), ylim=(0, top), ylabel="μ")


def draw_responses(ax: Axes, panel: Panel) -> None:
    """With ranges of parameters too, the perturbations are those at the worst parameters."""
    frame, omega, curves = _parts(panel.first)
    (curve, *others), (low, high) = frame.curves, frame.band or (0.0, np.inf)
    bound = curve.bound.at(omega) if curve.bound and not others else np.ones(len(omega))
    scale = bound / panel.first.perturbed.allowed if panel.first.perturbed else bound
    gains = decibels(curves * scale)
    unbounded = curves[_WORST] > _UNBOUNDED * curves[_UPPER]
    for sample in gains[_SAMPLED:]:
        ax.plot(omega, sample, color="C0", linewidth=0.7, alpha=0.5, label="sampled")
    nominal = "nominal Δ" if panel.at else "nominal"
    ax.plot(omega, gains[_NOMINAL], color="C2", linewidth=1.3, zorder=4.5, label=nominal)
    limit = np.where((low <= omega) & (omega <= high), decibels(bound), np.nan)
    finite = np.where(unbounded, gains[_NOMINAL], gains[_WORST])
    bottom, top = window(np.array([finite, gains[_NOMINAL]]), limit, [])
    ax.plot(omega, gains[_WORST], color="#11426a", linewidth=1.7, zorder=4, label="worst")
    if curve.bound:
        ax.plot(omega, limit, label="bound", **LIMIT_LINE)[0].set(zorder=4.8)
        ax.fill_between(omega, np.minimum(limit, top), top, **FORBIDDEN)
    shade_outside(ax, frame, omega)
    symbols = " and ".join(each.symbol for each in frame.curves) + ", over their bounds" * bool(others)
    ax.set(xscale="log", xlim=omega[[0, -1]], xlabel=_label(panel), ylim=(bottom, top))
    ax.set(ylabel=f"Gain of {symbols or 'the response'} (dB)")


def _parts(picture: Picture) -> tuple[Bode, Array, Array]:
    assert picture.perturbed and isinstance(curves := picture.perturbed.curves, Samples)
    return picture.perturbed.frame, curves.omega, curves.values[:, :, 0].real.T


def _label(panel: Panel) -> str:
    return sweep.frequency_label(sweep.parts(panel.first)[1].dt)
