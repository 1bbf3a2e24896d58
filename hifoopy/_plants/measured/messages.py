"""What a design says of its measured responses."""

from typing import Any

from hifoopy._plants.kind import Report
from hifoopy._plants.measured.response import HEADROOM, unit
from hifoopy._plants.measured.winding import Obstacle, Winding, place_of

# With more doubt than this, it is the data that hold the design back.
LIMITING = 0.9

_CAUSES = {
    Obstacle.ERRORS: (
        "near {where} the samples are too noisy or too far apart for the loop's gain there. Measure more "
        "finely there, or average more; or lower the controller's gain there"
    ),
    Obstacle.ABOVE: (
        "the band is too narrow. The loop's gain must be small from its top, {high}, on, even if the plant's "
        f"stays at {HEADROOM:g} times its last value, or more if it was rising or resonant. Measure to "
        "higher frequencies; or lower the controller's gain from there on"
    ),
    Obstacle.BELOW: (
        "the band is too narrow. The loop has a pole far below its lowest frequency, {low}, or a lightly "
        "damped one below it. Measure to lower frequencies; or make the loop faster"
    ),
    Obstacle.MARGINAL: "a pole lies on the stability boundary near {where}, or very nearly",
}


def instability(count: Winding) -> str:
    if count.obstacle or count.unstable < 0:
        return "a stability that the data cannot decide"
    return f"{_number(count.unstable, 'unstable pole')}, by the winding number"


def report(count: Winding, plant: Any) -> Report:
    grid, doubt = plant.grid, float(count.doubt.max())
    low, high, where = (omega / grid.period for omega in (grid.low, grid.high, count.where))
    named = {"low": low, "high": high, "where": where}
    words = {name: f"{omega:.4g} {unit(plant.dt)}" for name, omega in named.items()}
    band = f"{low:.4g} to {words['high']}"
    stated = f"{_number(grid.unstable_poles, 'unstable pole')} and {_number(grid.integrators, 'integrator')}"
    if count.obstacle:
        message = (
            f"The data cannot decide whether the loop is stable: {_CAUSES[count.obstacle].format(**words)}."
        )
    elif count.unstable < 0:
        message = (
            f"The winding number is impossible for a plant with {stated}. If this loop is known to be "
            f"stable, state unstable_poles={grid.unstable_poles - count.unstable}."
        )
    else:
        message = (
            f"The results hold on the measured band, {band}. Stability is judged by the winding number, for "
            f"a plant with {stated}, and with no further dynamics outside the band."
        )
        if any(each.inferred for each in plant.measured):
            message += (
                " Those numbers are not the stated ones: they hold only if initial= stabilises the plant."
            )
        if suspected := max(each.suspected for each in plant.fits):
            message = (
                f"Check unstable_poles: the samples look like those of a plant with {suspected}, or have the "
                f"wrong sign of phase. If so, the verdict on stability is wrong. {message}"
            )
        if doubt > LIMITING and not count.unstable:
            cause = _CAUSES[place_of(grid, count.where)].format(**words).partition("; or")[0]
            message += f" The data only just decide that, and may limit the design: {cause}."
    decided = not count.obstacle and count.unstable >= 0
    details = {"band": (low, high), "unstable_poles": count.unstable if decided else None}
    return Report(message, {"measured band": band}, details | {"doubt": doubt, "doubt_frequency": where})


def _number(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"
