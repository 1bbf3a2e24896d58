"""What limited a tuned PID, or why there is none, in words."""

import math
import re
from typing import Any

import numpy as np

from hifoopy._design.pid.processes import Processes, unwarped
from hifoopy._design.pid.search import Limit, Search, Tuned
from hifoopy._result.design import Design
from hifoopy._verify.diagnosis import mode_listing

# The least Ms is approached as ki vanishes, so the advice is this much higher.
ADVISED = 1.1
# A bound on Ms that is nearer to 1 explains nothing.
TELLING = 1.01

_GUARDS = {
    Limit.OSCILLATION: "A larger integral gain would make the response to a load oscillate.",
    Limit.CONDITIONAL_STABILITY: "A larger integral gain would bring the loop near to conditional stability.",
}


def by_goals(kind: str, delay: Any = 0) -> str:
    loop = _loop(f'PID("{kind}")', delay)
    return (
        f"State a goal instead: design_controller({loop}, "
        'objective=Tracking("r", "y", response_time), constraints=[Sensitivity("y", ms)])'
    )


def obstacle(processes: Processes) -> str:
    """Why no PID at all stabilises the processes, if that is plain without a search."""
    for index, (plant, zeros) in enumerate(zip(processes.plants, processes.zeros, strict=True)):
        name = _name(processes, index)
        if modes := plant.unstable_fixed_modes:
            return (
                f"No controller can stabilise {name}: it has fixed modes at {mode_listing(modes)}. If a pole "
                "and a zero cancel there, take both out of the model."
            )
        if not zeros.all():
            return (
                f"No controller with integral action can stabilise {name}: its steady-state gain is zero, or "
                "nearly so, and no constant input holds its output at a set point."
            )
    if (opposed := np.flatnonzero(processes.signs != processes.signs[0])).size:
        return (
            f"No PID was found for all the processes: processes 0 and {opposed[0]} need integral gains of "
            "opposite signs. Tune them separately."
        )
    return ""


def success(search: Search, kind: str, tuned: Tuned, design: Design, own_bandwidth: bool, late: bool) -> str:
    crossover = unwarped(tuned.crossover, 2 * search.processes.half)
    sentences = [
        f"The loop has Ms = {_peak(design):.4g} and crosses over near {float(f'{crossover:.2g}'):g}."
    ]
    if late:
        sentences.append("max_time ran out, so a larger integral gain may be possible.")
    elif Limit.BANDWIDTH in tuned.active and own_bandwidth:
        sentences.append("The given bandwidth limits the integral gain.")
    elif Limit.BANDWIDTH in tuned.active:
        sentences.append(
            "The model has so little lag that ms alone would allow a faster loop, so the crossover was held "
            "there. Set bandwidth= to what the actuator and the sensor allow, or add their lags to the model."
        )
    elif Limit.SENSITIVITY in tuned.active:
        sentences.append("ms limits the integral gain; a larger ms= gives a faster and less robust loop.")
    sentences += [text for limit, text in _GUARDS.items() if limit in tuned.active and not late]
    if "D" in kind and not tuned.gains[2] and not late:
        sentences.append("A PI serves here, so kd is 0.")
    if tuned.gains[0] < 0:
        sentences.append("kp and ki have opposite signs, which not every PID unit allows.")
    # The remarks on the loop follow the verdict. Their advice is for design_controller.
    remarks = re.split(r"(?<=\.) (?=[A-Z])", design.message)[1:]
    sentences += [remark for remark in remarks if "add the constraint" not in remark]
    return " ".join(sentences + ["A lower bandwidth= slows it."] * ("runaway" in design.message))


def too_fast(search: Search, kind: str) -> str:
    return (
        f"No {kind} was found that meets ms = {search.ms:g} within the given bandwidth: an unstable or "
        "resonant process may need a faster loop. Raise bandwidth= or leave it out."
    )


def failure(search: Search, kind: str, design: Design, late: bool, delay: Any) -> str:
    least, when = _peak(design), " before max_time ran out" * late
    outcome = f"meets ms = {search.ms:g}{when}: the least Ms was {least:.4g}"
    sentences = [f"No {kind} was found that {outcome if design.stable else 'stabilises the loop' + when}."]
    bound, index, zero = search.processes.least_ms()
    if bound > TELLING:
        sentences.append(
            f"No controller at all has an Ms below {bound:.4g}, because {_name(search.processes, index)} "
            f"has both unstable poles and {_zero(zero, search.processes.half)}."
        )
    if design.stable:
        sentences.append(f"Pass ms={_rounded_up(ADVISED * least):g} or more.")
    if kind == "PI" and bound < search.ms:
        sentences.append('Derivative action, with kind="PID", may help.')
    elif not design.stable:
        orders = "an order up to that of the process"
        if any(search.processes.delays):  # which the process's own order may not suffice for
            orders = "ever higher orders" + ("" if np.any(delay) else ", and delay= if g lacks the dead time")
        sentences.append(
            f'Try design_controller({_loop("order", delay)}, objective=Hinf("y", "y")), with {orders}.'
        )
    return " ".join(sentences)


def _loop(controller: str, delay: Any) -> str:
    return f"feedback_loop(g, {controller}{', delay=delay' * bool(np.any(delay))})"


def _peak(design: Design) -> float:
    return max(outcome.value for outcome in design.constraints)


def _name(processes: Processes, index: int) -> str:
    return "the process" if processes.plants[index].index is None else f"process {index}"


def _zero(zero: complex, half: float) -> str:
    if zero == math.inf or half and np.isclose(zero * half, 1):
        return "a delay"
    zero = (1 + zero * half) / (1 - zero * half) if half else zero
    return f"an unstable zero at {zero.real:.4g}" + f" ± {abs(zero.imag):.4g}i" * bool(zero.imag)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit
