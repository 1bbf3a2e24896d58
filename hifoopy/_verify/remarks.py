"""What an engineer should know before using a controller, whatever its value."""

import numpy as np

from hifoopy._goals.controller import unstable_fixed_poles
from hifoopy._plants.kind import continuous_rates
from hifoopy._typing import Array
from hifoopy._verify.verification import Verified

# A pole this many times faster, or slower to decay, than the plant's own deserves a remark, and the advice
# holds it to the second factor.
REMARKABLE, ADVISED = 1e3, 100.0
# A controller's pole is unstable if it is outside by this share of its fastest: an integrator is not.
OUTSIDE = 1e-7
# A closed-loop pole within this factor of the controller's fastest is that one, moved by the loop.
CONTROLLERS_OWN = 10.0


def remarks(verified: Verified) -> str:
    """Sentences, each after a space, on an unstable controller and on the loop's extreme poles."""
    found = _unstable_controller(verified)
    return found + _marginal_pole(verified) + _runaway_pole(verified) if verified.stable else found


def gain_constraint(verified: Verified) -> str:
    """How to bound the gain of this kind of controller."""
    problem = verified.problem
    undamped = [omega for _, omega, _ in _undamped_poles(verified)]
    low = (2 * max(undamped, default=0.0) or problem.plants[0].speed) / float(problem.request.dt or 1)
    return f"ControllerGain({f'band=({low:.2g}, None)' if undamped else ''}) <= bound"


def _undamped_poles(verified: Verified) -> list[tuple[str, float, bool]]:
    request = verified.problem.request
    return list(unstable_fixed_poles(request.structure or request.integrating, request.dt))


def _controller_rates(verified: Verified, states: Array | slice = slice(None)) -> Array:
    poles = np.linalg.eigvals(verified.controller.A[states][:, states])
    return continuous_rates(poles.astype(complex), verified.problem.sampled)


def _unstable_controller(verified: Verified) -> str:
    problem, rates = verified.problem, _controller_rates(verified)
    if not rates.real.max(initial=0.0) > (outside := OUTSIDE * abs(rates).max(initial=0.0)):
        return ""
    remark = (
        " The controller itself is unstable: with the loop open it grows as "
        f"exp({rates.real.max() / float(problem.request.dt or 1):.3g} t)."
    )
    unchecked = np.full(problem.order, True)
    for term in problem.terms:
        unchecked[term.goal._stable_states] = False
    needed = any(plant.rates.real.max(initial=0.0) > 0 for plant in problem.plants)
    if not _controller_rates(verified, unchecked).real.max(initial=0.0) > outside:
        return remark + " Some unstable plants need an unstable controller." * needed
    return (
        f"{remark} To forbid that, add the constraint "
        + ("ControllerPoles(min_decay=0)" if _undamped_poles(verified) else "StableController()")
        + ("; but some unstable plants need an unstable controller." if needed else ".")
    )


def _marginal_pole(verified: Verified) -> str:
    problem, worst = verified.problem, max(verified.extremes, key=lambda each: each.too_slow)
    if not worst.too_slow > REMARKABLE:
        return ""
    period = float(problem.request.dt or 1)
    remark = (
        f" A closed-loop pole is nearly marginal: it decays at the rate {worst.decay / period:.2g}, "
        f"{worst.too_slow:.2g} times slower than the plant's own."
    )
    fixed = np.array([mode.eigenvalue for plant in problem.plants for mode in plant.fixed_modes], complex)
    # PoleRegion counts the poles that nothing moves too, so it can ask for no more than they have.
    decay = min(
        worst.usual_decay / ADVISED, -continuous_rates(fixed, problem.sampled).real.max(initial=-np.inf) / 2
    )
    advice = f" To keep it away, add the constraint PoleRegion(min_decay={decay / period:.2g})."
    return remark + advice * bool(decay > 3 * worst.decay)


def _runaway_pole(verified: Verified) -> str:
    worst, dt = max(verified.extremes, key=lambda each: each.too_fast), verified.problem.request.dt
    if not worst.too_fast > REMARKABLE:
        return ""
    period, ceiling = float(dt or 1), np.pi if dt else np.inf
    own = abs(_controller_rates(verified)).max(initial=0.0) > min(worst.speed, ceiling) / CONTROLLERS_OWN
    limit = min(ADVISED * worst.usual_speed, ceiling / 3) / period
    constraint = f"ControllerPoles(max_frequency={limit:.2g})" if own else gain_constraint(verified)
    return (
        f" A closed-loop pole is a runaway: at {worst.speed / period:.2g} it is {worst.too_fast:.2g} times "
        f"faster than the plant's own. To slow it, add the constraint {constraint}."
    )
