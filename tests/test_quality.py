"""The default search finds the best known values, in about as many evaluations as it is known to need.

The values are the best that any variant of the search has found.
A change that fails here needs benchmarks/ablation.py and benchmarks/compleib.py to speak for it.
"""

import math
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import hifoopy as hf
from hifoopy._design import api
from hifoopy._design.assembly import as_plants
from hifoopy._search.budget import Budget
from hifoopy._search.problem import Request
from hifoopy._search.tuning import TUNING

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import reference  # noqa: E402
from problems import random_case, unseen_case  # noqa: E402

# For each seed of `random_case`, or from 1000 of `unseen_case`: the value, and the evaluations.
KNOWN = {
    22: (1.61292, 730),
    0: (56.6590, 750),
    1: (1.50853, 570),
    4: (0.0300280, 880),
    8: (-0.511703, 8000),
    13: (-1.83121, 1030),
    26: (2.57437, 300),
    27: (18.5536, 600),
    32: (40.0310, 640),
    37: (3.83042, 4000),
    1039: (0.0255988, 500),
    1049: (0.455663, 7500),
}
# Other processors round differently, which sends single descents elsewhere.
EACH, ON_AVERAGE = 2.5, 1.35


def check_search():
    ratios = []
    for seed, (best, evaluations) in KNOWN.items():
        _, plant, order, objective = (random_case if seed < 1000 else unseen_case)(seed)
        design = hf.design_controller(plant, order, objective=objective, slack=0, workers=1)
        value = reference.score(plant, design.controller, objective)
        loss = (value - best) / abs(best) * (-1 if objective == "distance_to_instability" else 1)
        assert loss < 3e-3, f"seed {seed}: the value is {value}"
        ratios.append(design.evaluations / evaluations)
        # The search for an abscissa goes on for several times as long once it has seen a second optimum.
        assert ratios[-1] < EACH or objective == "spectral_abscissa", (
            f"seed {seed}: {design.evaluations} evaluations"
        )
    assert math.prod(ratios) ** (1 / len(ratios)) < ON_AVERAGE, f"evaluations: {ratios}"


def test_values_and_evaluations():
    check_search()


DESCENT = {"covariance_metric": False, "curved_steps": False}
STARTS = {
    "perturbed_share": 0.0,
    "rugged_share": 0.0,
    "placements": 0,
    "recipes": TUNING.recipes[:2],
}
STOPPING = {"agreeing_starts": math.inf, "patience": math.inf}


@pytest.mark.parametrize(
    "changes", [DESCENT | STARTS, DESCENT | STARTS | STOPPING], ids=["devices", "stopping too"]
)
def test_it_notices_a_weaker_search(changes, monkeypatch):
    monkeypatch.setattr(api, "TUNING", replace(TUNING, **changes))
    with pytest.raises(AssertionError, match="evaluations|value"):
        check_search()


def test_a_constraint_that_can_be_smoothed_leaves_the_budget_alone():
    plants = as_plants(random_case(0).plant)
    alone, constrained = (
        vars(Budget(Request(plants, [hf.Hinf()], constraints).at(1)))
        for constraints in ([], [hf.StableController(), hf.PoleRegion(min_decay=0.01)])
    )
    assert alone == constrained
