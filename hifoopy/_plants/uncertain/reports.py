"""What a design says of uncertain dynamics."""

import math

from hifoopy._plants.kind import Report
from hifoopy._plants.margin import StabilityMargin
from hifoopy._plants.uncertain.analysis import Analysis


def stability_report(name: str, stability: Analysis | None) -> Report:
    """`stability` is None if the nominal loop is unstable."""
    if stability is None:
        return Report(margin=StabilityMargin(0.0, proven=0.0))
    upper, (lower, frequency, perturbation) = stability.peaks[0], stability.lower
    scale, proven = (1 / mu if mu > 1e-30 else math.inf for mu in (lower, upper))
    margin = StabilityMargin(scale, perturbation=perturbation, proven=proven)
    details = {"mu": upper, "mu_lower": lower, "frequency": frequency, "perturbation": perturbation}
    advice = "The constraint Stabilize() requires robust stability."
    if upper < 1:
        message = "No Δ up to norm 1 destabilises the loop."
    elif lower >= 1:
        message = (
            f"The loop is NOT robustly stable: a Δ of norm {scale:.4g} destabilises {name}, at the frequency "
            f"{frequency:.4g}. {advice}"
        )
    else:
        message = (
            f"The loop is NOT proven robustly stable: for {name}, μ is between {lower:.4g} and {upper:.4g}. "
            f"{advice}"
        )
    return Report(message, details=details, margin=margin)


def goal_report(deciding: Analysis, goal: Analysis, stability: Analysis) -> Report:
    """`deciding` is whichever of the other two has the goal's value."""
    upper, (lower, frequency, perturbation) = deciding.peaks[0], deciding.lower
    details = {"mu": upper, "mu_lower": lower, "frequency": frequency, "perturbation": perturbation}
    unstable = stability.lower.value >= 1
    worst, frequency, perturbation = stability.lower._replace(value=math.inf) if unstable else goal.worst
    details |= {"worst_value": worst, "worst_frequency": frequency, "worst_perturbation": perturbation}
    text = f"{upper:.6g}, lower bound {lower:.6g}; ‖Δ‖ = 1 gives {worst:.6g}"
    message = "A goal's value is μ, which bounds it for every Δ of norm below 1/μ."
    return Report(message, {"μ": text}, details)
