"""Starts from theory, the open loop, and what a target leaves alone."""

import sys
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest

import hifoopy as hf
from hifoopy._bounds.norms import FullOrder
from hifoopy._bounds.parrott import Generalised
from hifoopy._design import api, record
from hifoopy._search import search
from hifoopy._search.tuning import TUNING

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import problems  # noqa: E402
import reference  # noqa: E402

SEED = problems.TUNING_SEEDS[0]
REGULAR = {(case.order, case.objective): (case, best) for case, best in problems.full_order_cases(SEED)}
s = control.tf("s")


def design(plant, order=0, **options):
    return hf.design_controller(plant, order, workers=1, **options)


def general_plant(seed, dt):
    """Four states, and every direct term."""
    rng = np.random.default_rng(seed)
    return control.ss(*(rng.normal(size=shape) / 2 for shape in [(4, 4), (4, 5), (5, 4), (5, 5)]), dt)


@pytest.fixture
def slices(monkeypatch):
    """The start and the end of every slice."""
    seen, advance = [], search.advance

    def spy(request, task, deadline):
        run = advance(request, task, deadline)
        seen.append((run.x.tolist(), run.rank))
        return run

    monkeypatch.setattr(search, "advance", spy)
    return seen


@pytest.mark.parametrize("key", REGULAR)
def test_full_order_needs_no_search(key, slices):
    (_, plant, order, objective), best = REGULAR[key]
    result = design(plant, order, objective=objective, slack=0)
    assert reference.score(plant, result.controller, objective) == pytest.approx(best, rel=1e-4)
    assert result.status is hf.Status.BOUND_REACHED
    assert not slices


@pytest.mark.parametrize(("order", "objective"), [(3, "hinf"), (6, "hinf"), (6, "h2")])
def test_neighbouring_orders_are_optimal_without_a_runaway_pole(order, objective, slices):
    case, best = REGULAR[4, objective]
    result = design(case.plant, order, objective=objective, slack=0)
    assert result.value == pytest.approx(best, rel=1e-4)
    assert result.order == order
    assert abs(result.closed_loop.poles()).max() < 1e3
    assert not slices


@pytest.mark.parametrize(("dt", "objective"), [(0, "hinf"), (0.1, "hinf"), (0.1, "h2")])
@pytest.mark.parametrize("seed", range(3))
def test_direct_terms_and_sampled_time(seed, dt, objective, slices):
    P = general_plant(seed, dt)
    result = design(P, 4, objective=objective, nmeas=2, ncon=2, slack=0)
    loop = P.lft(result.controller, 2, 2)
    value = control.norm(loop, 2) if objective == "h2" else control.linfnorm(loop)[0]
    assert result.stable
    assert value == pytest.approx(result.lower_bound, rel=1e-4)
    assert not slices


def test_state_feedback_and_its_slack(slices):
    (_, plant, _, _), best = next(problems.state_feedback_cases(SEED))
    sharp, tame = design(plant, slack=0).controller, design(plant).controller
    assert reference.score(plant, sharp, "hinf") == pytest.approx(best, rel=1e-4)
    assert reference.score(plant, tame, "hinf") == pytest.approx(best, rel=1e-3)
    assert np.linalg.norm(tame.D) < np.linalg.norm(sharp.D) / 5
    assert not slices


def test_a_doubt_just_above_parrotts_bound_does_not_end_the_search_for_the_level():
    case, best = list(problems.state_feedback_cases(SEED))[1]
    plant = Generalised(*(case.plant[name] for name in Generalised._fields))
    assert best * (1 - 1e-5) <= FullOrder(plant, False).hinf_bound() <= best


def test_a_pattern_takes_the_riccati_controller(slices):
    case, best = REGULAR[4, "h2"]
    result = design(case.plant, objective="h2", structure=hf.Pattern(a=np.full((4, 4), np.nan), d=0))
    assert result.value == pytest.approx(best)
    assert not slices


def test_a_constraint_outranks_the_riccati_controller():
    plant = hf.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])  # the best gain is -1 - sqrt(2)
    result = design(plant, objective="h2", constraints=[hf.ControllerGain() <= 2])
    assert result.controller.D.item() == pytest.approx(-2, rel=1e-5)


def test_lqg_stabilises_where_every_random_start_is_lost(monkeypatch):
    fresh = search.Multistart._start
    monkeypatch.setattr(
        search.Multistart, "_start", lambda self: replace(fresh(self), settled=0.0, evaluations=100)
    )
    assert design(1 / (s**2 * (s - 1)), 3, objective="stabilize").stable


def test_effort_is_extended_before_stabilisation_is_given_up(monkeypatch):
    def evaluations(extension):
        monkeypatch.setattr(api, "TUNING", replace(TUNING, per_parameter=60, stabilising_extension=extension))
        with pytest.raises(hf.DesignError) as error:
            design(1 / (s**2 * (s - 1)), objective="stabilize")
        return error.value.design.evaluations

    assert evaluations(TUNING.stabilising_extension) > 2 * evaluations(1)


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "options",
    [
        {"max_time": 0},
        {"target": 1e9, "starts": 1},
        {"target": 1e9, "method": "bfgs"},
        {"callback": interrupt, "starts": 1},
        {"callback": lambda _: True, "starts": 1, "structure": hf.Pattern(a=np.full((2, 2), np.nan), d=0)},
    ],
)
def test_the_result_is_never_worse_than_the_open_loop(options):
    # Feedback only adds noise to z, so zero is the one optimum.
    plant = hf.Plant(-1, 1, 1, B1=[[1, 0]], C1=[[1], [0]], D12=[[0], [1e3]], D21=[[0, 1e3]])
    assert design(plant, 2, objective="h2", **options).value <= 0.5**0.5 * (1 + 1e-12)


def test_the_open_loop_is_not_returned_where_a_pattern_forbids_it():
    plant = hf.Plant(-1, [[1, 1]], 1, B1=1, C1=[[1], [0]], D12=[[0, 0], [9, 1]])
    result = design(plant, structure=hf.Pattern(d=[[-1], [np.nan]]), max_time=0)
    assert result.controller.D[0, 0] == -1


def test_an_easy_target_pays_for_no_riccati_equation(monkeypatch):
    monkeypatch.setattr(FullOrder, "pair", property(lambda self: pytest.fail("it was solved")))
    result = design(problems.random_case(0).plant, 6, target=1e4)
    assert result.status is hf.Status.TARGET_REACHED


def test_the_search_is_the_same_after_a_target_is_missed(slices):
    _, plant, _, objective = problems.random_case(26)
    without = design(plant, 1, objective=objective, slack=0)
    plain = slices.copy()
    result = design(plant, 1, objective=objective, slack=0, target=without.value / 2)
    assert len(slices) > 2 * len(plain) > 0
    assert slices[-len(plain) :] == plain
    assert result.value <= without.value * (1 + 1e-9)


def test_a_target_met_by_a_controller_that_fails_verification_is_withdrawn(monkeypatch):
    plant, verify = (
        hf.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D11=[[0], [0]], D12=[[0], [1]], D21=0.5),
        record.verify,
    )
    without = design(plant)

    def strict(problem, x):
        point = verify(problem, x)
        if point and point.cost > 1.001 * without.value:
            point.unstable = problem.plants
        return point

    monkeypatch.setattr(record, "verify", strict)
    assert design(plant, target=1e6).value == without.value


def chain_with_slow_weights():
    g = control.ss(np.eye(4, k=1), np.eye(4, 1, -3), [[0, 0, 318.3, 0], [3270, 0, 0, 0]], 0)
    return hf.mixed_sensitivity(g, 0.1 * (s + 100) / (100 * s + 1), 10)


def test_a_start_far_above_the_plants_speeds_is_no_runaway():
    initial = control.ss(-30.1572, [[-13.6049, -29.6413]], 1, [[0.66397, 1.20746]])
    result = design(chain_with_slow_weights(), 1, initial=initial, starts=1, slack=0)
    assert result.value == pytest.approx(13.0746, rel=1e-4)


def test_random_starts_find_a_crossover_far_above_the_plants_speeds():
    assert design(chain_with_slow_weights(), 1, target=13.08).value <= 13.08


def test_a_target_keeps_the_riccati_controller_with_a_number_of_starts(slices):
    case, best = REGULAR[8, "h2"]
    assert design(case.plant, 8, objective="h2", starts=2, target=best * 1.001).value <= best * 1.001
    assert not slices


def test_an_ill_conditioned_state_feedback_needs_no_search(monkeypatch):
    monkeypatch.setattr("hifoopy._synthesis.offers.ABOVE", (3e-4,))  # as if rounding spoilt the closer levels
    plant = hf.Plant(
        np.eye(3, k=1), np.eye(3)[2], np.eye(3), B1=np.eye(3), C1=np.eye(4, 3), D12=np.eye(4, 1, -3)
    )
    design = hf.design_controller(plant, slack=0, workers=1)
    assert (design.status, design.evaluations < 5) == (hf.Status.CONVERGED, True)
    assert design.lower_bound < design.value < 1.001 * design.lower_bound
