"""The pictures of a design, and of a design's value against its order."""

from collections.abc import Sequence
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hifoopy._measures.response import SchurResponse
from hifoopy._plots.canvas import LIMIT_LINE, PLAIN, NotebookFigure, draw_complex_plane, given_or_new
from hifoopy._system import Response, System
from hifoopy._typing import Array

_WIDE_RANGE = 50  # values further apart than this factor get a logarithmic axis
_NEGLIGIBLE = (
    1e-9  # relative to the largest: a rate that is zero but for rounding, or a gain not worth showing
)
_SWEEP_POINTS = 400
_FLANKS = np.array([-10, -4, -2, -1, -0.4, 0, 0.4, 1, 2, 4, 10])  # round a resonance, in half-widths
_LIGHT_DAMPING = 0.1  # the sweep resolves broader resonances by itself
_MAX_LEGEND_ENTRIES = 10  # the colours repeat after these


def plot_design(
    loops: list[System], responses: list[Response], history: Sequence[tuple[float, float]], value_label: str
) -> Figure:
    """Poles, frequency responses (by default the loops' own) and convergence, side by side."""
    figure, (poles, gains, progress) = plt.subplots(
        1, 3, figsize=(13, 4), layout="constrained", FigureClass=NotebookFigure
    )
    names = [f"plant {i}" for i in range(len(loops))] if len(loops) > 1 else ["closed loop"]
    _draw_poles(poles, loops, names)
    own = [Response(name, loop, None, ()) for name, loop in zip(names, loops, strict=True)]
    _draw_responses(gains, [response for response in responses or own if response.system.D.size])
    _draw_history(progress, history, value_label)
    for ax in figure.axes:
        ax.grid(alpha=0.3)
    return figure


def plot_orders(
    orders: Sequence[int],
    values: Sequence[float],
    lower_bound: float | None,
    value_label: str,
    ax: Axes | None = None,
) -> Axes:
    """The value at each order, NaN where the design failed, and the limit at any order."""
    ax = given_or_new(ax)
    by_order = np.argsort(orders)
    x, y = np.array(orders)[by_order], np.array(values, dtype=float)[by_order]
    ax.plot(x, y, "o-")
    failed = x[~np.isfinite(y)]
    if failed.size:
        ax.plot(
            failed, np.full(len(failed), 0.97), "kx", transform=ax.get_xaxis_transform(), label="none found"
        )
    if lower_bound is not None and np.isfinite(lower_bound):
        ax.axhline(lower_bound, label="limit at any order", **LIMIT_LINE)
    if len(ax.lines) > 1:
        ax.legend()
    ax.set(xlabel="Controller order", xlim=(x[0] - 0.5, x[-1] + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _value_axis(ax, y, value_label)
    ax.grid(alpha=0.3)
    return ax


def _draw_poles(ax: Axes, loops: list[System], names: list[str]) -> None:
    spectra = [np.linalg.eigvals(loop.A) for loop in loops]
    poles = np.concatenate(spectra)
    sampled = bool(loops[0].dt)
    if sampled:
        ax.set_aspect("equal", adjustable="datalim")
    else:
        _pole_axis(ax, "x", poles.real, poles)
        _pole_axis(ax, "y", poles.imag, poles)
    markers = [ax.plot(each.real, each.imag, "x")[0] for each in spectra]
    draw_complex_plane(ax, sampled)
    ax.set_title("Closed-loop poles")
    if len(loops) > 1:
        _legend(ax, markers, names)


def _pole_axis(ax: Axes, axis: Literal["x", "y"], parts: Array, poles: Array) -> None:
    """Linear, or logarithmic on both sides of zero where fast poles would crowd the slow ones together."""
    sizes = abs(parts[abs(parts) > _NEGLIGIBLE * abs(poles).max(initial=0)])
    if sizes.size and sizes.max() > _WIDE_RANGE * sizes.min():
        set_scale = ax.set_xscale if axis == "x" else ax.set_yscale
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        ax.locator_params(axis, numticks=8)
    else:
        ax.locator_params(axis, nbins=4)


def _draw_responses(ax: Axes, responses: list[Response]) -> None:
    ax.set(title="Frequency response", ylabel="Largest singular value")
    if not responses:
        return
    dt = responses[0].system.dt
    ax.set(xscale="log", xlabel=f"Frequency (rad/{'sample' if dt is True else 's'})")
    omega = _frequencies(responses)
    curves = [_gains(response.system, omega) for response in responses]
    lines = []
    for (_, _, band, peaks), gains in zip(responses, curves, strict=True):
        (line,) = ax.plot(omega, gains, linewidth=1.2)
        lines.append(line)
        if band is not None:
            ax.axvspan(*np.clip(band, omega[0], omega[-1]), color=line.get_color(), alpha=0.1, linewidth=0)
        for peak in peaks:  # one at zero or infinity becomes an arrow at the edge
            marker = "<" if peak < omega[0] else ">" if peak == np.inf else "o"
            i = min(int(np.searchsorted(omega, peak)), len(omega) - 1)
            ax.plot(omega[i], gains[i], marker, color=line.get_color(), mec="black", mew=0.6, clip_on=False)
    ax.set_xlim(omega[0], omega[-1])
    shown = np.concatenate(curves)
    shown = shown[shown > 0]
    if shown.size:
        ax.set_yscale("log")
        low, high = max(shown.min(), _NEGLIGIBLE * shown.max()), shown.max()
        margin = max((high / low) ** 0.06, 1.05)  # so that a flat response does not show its rounding errors
        ax.set_ylim(low / margin, high * margin)
    _legend(ax, lines, [response.label for response in responses])


def _frequencies(responses: list[Response]) -> Array:
    """A logarithmic sweep past all corners, with the flanks of sharp resonances, the peaks and band edges."""
    dt = responses[0].system.dt
    poles = np.concatenate([np.linalg.eigvals(response.system.A) for response in responses]).astype(complex)
    if dt:
        poles = np.log(poles[poles != 0]) / dt
    marks = np.array([omega for _, _, band, peaks in responses for omega in (*peaks, *(band or ()))])
    corners = np.append(abs(poles), marks[np.isfinite(marks)])
    corners = corners[corners > _NEGLIGIBLE * corners.max(initial=0)]
    low, high = (corners.min() / 10, corners.max() * 10) if corners.size else (0.1, 10.0)
    if dt:
        high = np.pi / dt
        low = min(low, high / 100)
    sharp = poles[abs(poles.real) < _LIGHT_DAMPING * poles.imag]
    # The offset steps round a pole on the boundary, where the response is infinite.
    flanks = sharp.imag[:, None] * (1 + _NEGLIGIBLE) + sharp.real[:, None] * _FLANKS
    omega = np.unique([*np.geomspace(low, high, _SWEEP_POINTS), *flanks.ravel(), *marks])
    return omega[(low <= omega) & (omega <= high)]


def _gains(system: System, omega: Array) -> Array:
    if not (len(system.A) and system.B.any() and system.C.any()):
        return np.full(len(omega), np.linalg.norm(system.D, 2))
    with np.errstate(all="ignore"):  # an unstable design may have poles on the boundary
        gains = SchurResponse(system.balanced()).largest(omega * (system.dt or 1))[0]
    return np.where(np.isfinite(gains), gains, np.nan)


def _draw_history(ax: Axes, history: Sequence[tuple[float, float]], value_label: str) -> None:
    seconds, values = np.reshape(history, (-1, 2)).T
    ax.plot(seconds, values, "o-", drawstyle="steps-post", markevery=[-1] if len(values) else None)
    ax.set(title="Convergence", xlabel="Time (s)")
    ax.set_xlim(left=0)
    _value_axis(ax, values, value_label)


def _value_axis(ax: Axes, values: Array, label: str) -> None:
    ax.set_ylabel(label, **PLAIN)
    values = values[np.isfinite(values)]
    if values.size and 0 < _WIDE_RANGE * values.min() < values.max():
        ax.set_yscale("log")
    elif values.size and 0 < -_WIDE_RANGE * values.min() < values.max():  # from very unstable to just stable
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-values.min())))
    else:
        ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))


def _legend(ax: Axes, lines: list[Line2D], labels: list[str]) -> None:
    if len(lines) <= _MAX_LEGEND_ENTRIES:
        # Labels are set afterwards, because matplotlib drops those that start with an underscore.
        legend = ax.legend(lines, ["-"] * len(lines), fontsize="small")
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **PLAIN)
