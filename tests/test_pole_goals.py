"""Soft `PoleRegion`, and `ControllerPoles`."""

import control
import numpy as np
import pytest
import scoring
from test_gradients import checked_pieces, every_loop, plant_for

import hifoopy as hf
from hifoopy._system import System

s = control.tf("s")
REGION = {"min_decay": 0.3, "min_damping": 0.5, "max_frequency": 2}
DOUBLE_INTEGRATOR = ([[0, 1], [0, 0]], [0, 1], [1, 0])


def design(*arguments, starts=2, **options):
    return hf.design_controller(*arguments, starts=starts, workers=1, **options)


def ratio(poles, min_decay=0, min_damping=0, max_frequency=np.inf):
    decay, size = -poles.real, abs(poles)
    return max(*(min_decay / decay), *(min_damping * size / decay), *(size / max_frequency))


@every_loop
@pytest.mark.parametrize("smoothing", [(0, 0), (0.02, 0.01)])
def test_gradients(smoothing, dt, order, d22):
    regions = [kind(**REGION, weight=2) for kind in (hf.PoleRegion, hf.ControllerPoles)]
    limits = [regions[0] <= 3, regions[1], hf.ControllerPoles(min_decay=0)]
    checked_pieces([plant_for(dt, d22)], order, regions, limits, smoothing=smoothing)


@pytest.mark.parametrize(("dt", "poles"), [(0, [0.4, -0.7]), (0.2, [1.1, -0.4])])
def test_gradients_at_unstable_and_alternating_controller_poles(dt, poles):
    gain = System(np.diag(poles), np.full((2, 2), 1e-2), np.full((2, 2), 1e-2), np.zeros((2, 2))).as_gain()
    arguments = [plant_for(dt, False)], 2, [hf.SpectralAbscissa()], [hf.ControllerPoles(**REGION)]
    assert checked_pieces(*arguments, x=gain.ravel()).violation > 0


@pytest.mark.parametrize("dt", [0, 1e-3])
@pytest.mark.parametrize("unit", [1e-4, 1e2])
def test_a_soft_region_balances_decay_against_frequency(unit, dt):
    """The only pole is best at the geometric mean of the two ends."""
    g = control.ss(unit / (s - unit))
    result = design(g.sample(dt / unit) if dt else g, objective=hf.PoleRegion(unit, max_frequency=9 * unit))
    assert result.value == pytest.approx(1 / 3, rel=1e-6)


def test_a_soft_region_is_best_where_three_poles_meet():
    region = {"min_decay": 1, "min_damping": 0.3, "max_frequency": 4}
    result = design(DOUBLE_INTEGRATOR, 1, objective=hf.PoleRegion(**region))
    g = control.ss(*DOUBLE_INTEGRATOR, 0)
    assert result.value == pytest.approx(ratio(g.feedback(result.controller, 1).poles(), **region), rel=1e-6)
    assert result.value == pytest.approx(0.5, rel=0.005)


def test_a_weight_tightens_a_hard_region():
    region = hf.PoleRegion(min_decay=1, max_frequency=8, weight=2)
    result = design((1, 1, 1), objective="spectral_abscissa", constraints=[region])
    assert result.value == pytest.approx(-4, rel=1e-5)
    assert [outcome.bound for outcome in result.constraints] == [2, 4]


def test_an_opened_region_sees_only_the_loops_that_remain():
    cascade = hf.Diagram(
        [
            control.ss(1 / (s + 1), inputs="u", outputs="v"),
            control.ss(1 / (s + 0.01), inputs="v", outputs="y"),
            hf.Tunable("outer", 0, inputs="y", outputs="r"),
            hf.Tunable("inner", 0, inputs="e", outputs="u"),
            control.summing_junction(["r", "-v"], "e"),
        ]
    )
    result = design(cascade, objective=hf.PoleRegion(min_decay=2, max_frequency=8, open="y"))
    assert result.parameters["inner"]["d"].item() == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_a_pid_keeps_its_integrator_and_slows_its_filter(dt):
    g = control.ss(1 / (s + 1) ** 3)
    loop = hf.feedback_loop(g.sample(dt) if dt else g, hf.PID())
    region = hf.ControllerPoles("C", min_decay=0.1, min_damping=0.9, max_frequency=4)
    result = design(loop, objective=hf.Hinf("u", "y"), constraints=[hf.Hinf("r", "e") <= 2, region])
    assert sorted(scoring.continuous_poles(result.controller).real) == pytest.approx([-4, 0], abs=1e-4)
    assert result.constraints[1].value == pytest.approx(1, abs=1e-4)


def test_only_decay_and_damping_mind_an_unstable_pole():
    """With a zero on each side of its unstable pole, the plant needs an unstable controller."""
    loop = hf.feedback_loop((s - 1) / ((s - 2) * (s + 3)), 1)
    result = design(loop, constraints=[hf.ControllerPoles(max_frequency=50)])
    (pole,) = result.controller.poles()
    assert pole.real > 0 and result.constraints[0].value == pytest.approx(abs(pole) / 50)


@pytest.mark.parametrize("region", [{"min_decay": 0.5}, {"min_damping": 0.7}, {"min_decay": 0}], ids=str)
@pytest.mark.parametrize("hard", [False, True])
def test_an_unstable_start_is_led_into_the_region(hard, region):
    goal, start = hf.ControllerPoles(**region), control.ss(1, 1, 1, 2)
    goals = {"constraints": [goal]} if hard else {"objective": goal, "target": 1}
    result = design(hf.feedback_loop(1 / (s + 1), 1), initial=start + 2, starts=1, **goals)
    poles = result.controller.poles()
    assert poles.real.max() < 0 and ratio(poles, **region) <= 1


def test_states_that_are_not_needed_stay_in_the_region():
    """A static gain attains the bound, with a closed-loop pole far outside the region."""
    plant = hf.Plant(100, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])
    result = design(plant, 2, objective="h2", constraints=[hf.ControllerPoles(None, 2, 0.9, 2.5)])
    assert result.value == pytest.approx((100 + 10001**0.5) ** 0.5, rel=1e-4)
    assert ratio(result.controller.poles(), 2, 0.9, 2.5) <= 1


def test_a_fixed_pole_may_lie_on_the_edge_but_not_beyond():
    loop, goal = hf.feedback_loop(1 / (s + 1) ** 2, hf.PID(tf=0.1)), hf.StepTracking("r", "y", 1)
    limited = design(loop, objective=goal, constraints=[hf.ControllerPoles(max_frequency=10)])
    assert limited.value == pytest.approx(design(loop, objective=goal).value, rel=1e-6)
    beyond = hf.ControllerPoles(min_decay=1, max_frequency=5)
    with pytest.raises(ValueError, match="always has a pole at -10"):
        design(loop, objective=goal, constraints=[beyond])
    assert hf.evaluate(loop, limited, constraints=[beyond]).constraints[0].value == pytest.approx(2)


def test_a_block_answers_for_its_own_poles():
    diagram = hf.Diagram(
        [
            control.ss(1 / (s + 1), inputs="u", outputs="y"),
            hf.Tunable("fast", hf.PID(tf=0.01), inputs="y", outputs="v"),
            hf.Tunable("slow", 1, inputs="v", outputs="u"),
        ]
    )
    limits = [hf.ControllerPoles("slow", min_decay=1, max_frequency=2), hf.ControllerPoles(max_frequency=400)]
    result = design(diagram, constraints=limits)
    values = [ratio(result.parameters["slow"]["a"][0], 1, 0, 2), 0.25]
    assert [outcome.value for outcome in result.constraints] == pytest.approx(values)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: hf.ControllerPoles("C"), ValueError, "ControllerPoles needs at least one"),
        (lambda: hf.ControllerPoles(10), TypeError, "by keyword"),
        (lambda: design((1, 1, 1), constraints=hf.ControllerPoles("C", 1)), ValueError, "only a diagram"),
        (
            lambda: design(hf.feedback_loop(1 / s, 1), constraints=hf.ControllerPoles("K", 1)),
            ValueError,
            "tunable blocks are 'C'",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
