"""Goals that are infinite under a steady error, against sweeps and against integrators placed by hand."""

import math
from functools import partial

import control
import numpy as np
import pytest
from scoring import design
from test_frequency_goals import LAG, check_gradient, process, s, shape, sweep
from test_singular_weights import swept

import hifoopy as hf
from hifoopy._design.assembly import as_tuned
from hifoopy._search.problem import Request
from hifoopy._system import System

SHAPE, STEEP = hf.LoopShape("y", 0.2 / s), hf.LoopShape("y", (0.2 * s + 0.01) / s**2)
STEP, TRACKING = hf.StepTracking("r", "y", 1), hf.Tracking("r", "y", 2, steady_error=0)
# One of its two modes of control integrates.
LEVEL = control.append(control.ss(LAG / s), control.ss(LAG)) * np.array([[1, 0.3], [0.2, 1]])
started = partial(design, max_time=0)


def block(g, inputs, outputs):
    return control.ss(control.ss(g), inputs=inputs, outputs=outputs)


def difference(first, second, name):
    return control.summing_junction([first, f"-{second}"], name)


def integrators(controller):
    return (controller.poles() == bool(controller.dt)).sum()


def with_prefilter(g, prefilter, feedback):
    tuned = (
        hf.Tunable("F", prefilter, inputs="r", outputs="f"),
        hf.Tunable("C", feedback, inputs="e", outputs="u"),
    )
    return hf.Diagram([block(g, "u", "y"), *tuned, difference("f", "y", "e")])


NEEDS = {
    "loop shape": (LAG, SHAPE, 1),
    "sensitivity": (1e-6 * LAG, hf.Sensitivity("y", s / (s / 2 + 1)), 1),
    "tracking": (process(1, 0.001), TRACKING, 1),
    "hard": (LAG, SHAPE <= 2, 1),
    "direct term": ((s + 2) / (s + 1), SHAPE, 1),
    "steep": (LAG, STEEP, 2),
    "steep, first order": (1 / (s + 1), hf.LoopShape("y", 1 / s**2), 2),
    "steep, integrating": (LAG / s, STEEP, 1),
    "load, integrating": (LAG / s, hf.Gain("u", "y", s / 10), 1),
    "two loops": (process(2, 0.1), SHAPE, 2),
    "one of two loops": (process(2), hf.Tracking("r[1]", "y[1]", 2, steady_error=0), 1),
    "one loop integrates": (LEVEL, SHAPE, 1),
    "steep, one loop integrates": (LEVEL, STEEP, 3),
}


@pytest.mark.parametrize("name", NEEDS)
def test_the_order_that_is_advised_is_the_least_and_suffices(name):
    g, goal, count = NEEDS[name]
    with pytest.raises(ValueError, match=f"'C' needs {count} integrator.*order {count} or more"):
        started(hf.feedback_loop(g, count - 1), constraints=[goal])
    order = count + (g.ninputs == 1)
    plants, structure, _ = as_tuned(hf.feedback_loop(g, order), 0, None, None, None, [goal])
    Request(plants, [hf.Stabilize()], [goal], structure.at_order(count))  # which refuses an infinite goal
    assert structure.fixed_poles() == [bool(g.dt)] * count

    # Any realisation of such a controller is recognised.
    controller = System.from_gain(structure.generic, order, g.dt)
    own = control.ss(*controller)
    other = control.similarity_transform(own, np.random.default_rng(2).normal(size=(order, order)))
    gain = structure.gain(structure.match(controller._replace(A=other.A, B=other.B, C=other.C)))
    assert control.ss(*System.from_gain(gain, order, g.dt))(2j) == pytest.approx(own(2j), rel=1e-6)


def test_no_integrator_is_added_in_vain():
    assert as_tuned(hf.feedback_loop(LAG / s, 2), 0, None, None, None, [SHAPE, STEP])[1] is None
    with pytest.raises(ValueError, match="unless the process has a zero there"):
        design(hf.feedback_loop(LAG * s, 2), objective=SHAPE)
    with pytest.raises(ValueError, match="always has an integrator"):
        design(hf.feedback_loop(LAG, 2), objective=SHAPE, constraints=[hf.StableController()])


def test_as_good_as_an_integrator_placed_by_hand():
    g, (goal, measure) = control.ss(LAG), shape(1 / s)
    parts = [block(g, "u", "y"), block(1 / s, "e", "i"), difference("r", "y", "e")]
    by_hand = hf.Diagram([*parts, hf.Tunable("C", 1, inputs=["e", "i"], outputs="u")])
    options = {"objective": goal, "constraints": [hf.Hinf("r", "u") <= 20], "starts": 1}
    found = design(hf.feedback_loop(g, 2), **options)
    assert found.value == pytest.approx(design(by_hand, **options).value, rel=1e-4)
    assert found.value == pytest.approx(sweep(g, found.controller, measure), rel=1e-6)
    assert integrators(found.blocks["C"]) == 1


@pytest.mark.parametrize(("g", "initial"), [(1 / s, 1), ((s + 2) / (s + 1), None)])
def test_the_direct_term_goes_where_the_loop_must_roll_off(g, initial):
    goal, measure = shape(1 / (s * (s / 5 + 1)) if initial else 1 / s)
    found = design(hf.feedback_loop(g, 1), objective=goal, initial=initial, starts=1)
    assert not found.controller.D.any() and integrators(found.controller) == (not initial)
    assert found.value == pytest.approx(sweep(control.ss(g), found.controller, measure), rel=1e-5)


def test_mixed_sensitivity_at_each_order():
    w1 = 0.5 + 0.2 / s
    plant = hf.mixed_sensitivity(LAG, w1, 0.1)
    static, first, second = hf.design_orders(plant, range(3), starts=1, workers=1, slack=0)
    assert (static.success, static.value, static.order) == (False, math.inf, 0)
    assert "order 1 or more" in static.message
    assert first.value == pytest.approx(design(plant, structure=hf.PID("PI"), starts=1).value, rel=1e-4)
    assert second.value == pytest.approx(swept(control.ss(LAG), second.controller, w1, 0.1), rel=1e-6)
    assert second.value <= first.value
    with pytest.raises(hf.DesignError, match="order 1 or more"):
        hf.design_orders(plant, [0])


PID = 1 + 0.5 / s + s / (0.1 * s + 1)


@pytest.mark.parametrize(
    ("initial", "tolerance"),
    [(PID, 1e-6), (1 + 0.5 / s, 1e-6), (PID / (0.001 * s + 1), 0.1), (PID * s / (s + 1e-4), 1e-2)],
    ids=["same order", "lower", "higher", "leaky"],
)
def test_a_start_is_kept_on_a_list_of_diagrams(initial, tolerance):
    goal, measure = shape(0.2 / s)
    found = started([hf.feedback_loop(k * LAG, 2) for k in (1, 2)], objective=goal, initial=initial)
    values = [sweep(k * control.ss(LAG), initial, measure, (1e-2, 1e3)) for k in (1, 2)]
    assert found.value == pytest.approx(max(values), rel=tolerance)


def test_cascade():
    def cascade(outer, inner):
        fixed = block(3 / (s + 2), "u", "v"), block(10 / (s + 1) ** 3, "v", "y")
        sums = difference("r", "y", "e"), difference("w", "v", "f")
        tuned = (
            hf.Tunable("outer", outer, inputs="e", outputs="w"),
            hf.Tunable("inner", inner, inputs="f", outputs="u"),
        )
        return hf.Diagram([*fixed, *sums, *tuned])

    initial, inner_shape = {"outer": 0.02, "inner": 1.0}, hf.LoopShape("v", 2 / s, open="y")
    for goals, counts in (([STEP], [1, 0]), ([SHAPE], [1, 0]), ([SHAPE, inner_shape], [1, 1])):
        found = started(cascade(2, 1), objective=goals, initial=initial)
        assert found.success and list(map(integrators, found.blocks.values())) == counts
    with pytest.raises(ValueError, match="the block 'inner' needs 1 integrator"):
        design(cascade(2, 0), objective=[SHAPE, inner_shape])


def test_a_block_that_reads_the_set_point_integrates_the_error():
    loop = hf.Diagram([block(1 / (s + 1), "u", "y"), hf.Tunable("C", 1, inputs=["r", "y"], outputs="u")])
    found = design(loop, objective=hf.StepTracking("r", "y", 0.5), starts=1)
    assert found.value < 1e-4 and found.blocks["C"].B.tolist() == [[1, -1]]


@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_a_set_point_gain_removes_the_steady_error(gain):
    """The loop is f k / (s + 1 + k), so the model needs k = 3 and f = 4/3."""
    found = design(with_prefilter(gain / (s + 1), 0, 0), objective=hf.StepTracking("r", "y", 0.25), starts=1)
    assert found.blocks["C"].D.item() * gain == pytest.approx(3, rel=1e-3)
    assert found.blocks["F"].D.item() == pytest.approx(4 / 3, rel=1e-3)


@pytest.mark.parametrize(("dt", "goals"), [(0, [TRACKING]), (0.1, [STEP]), (0, [STEP, SHAPE])])
def test_gradient_under_a_tied_gain(dt, goals):
    loop = with_prefilter(process(1, dt), 0, len(goals) - 1)
    plants, structure, order = as_tuned(loop, 0, None, None, None, goals)
    problem = Request(plants, goals[:1], [], structure).at(order)
    assert structure.size == (1 if order == 0 else 2)
    check_gradient(problem, np.full(structure.size, 0.3))


def test_high_gain_is_no_cure():
    with pytest.raises(ValueError, match="a tuned gain on the set point"):
        started(with_prefilter(LAG, hf.Notch(), hf.LeadLag()), objective=STEP)


@pytest.mark.parametrize(
    ("constraint", "advised"),
    [
        (hf.StableController(), False),
        (hf.ControllerPoles(min_decay=0.1), False),
        (hf.ControllerPoles("C", min_damping=0.1), False),
        (hf.ControllerPoles("F", min_decay=0.1), True),
        (hf.ControllerPoles(max_frequency=10), True),
    ],
)
def test_a_stable_controller_is_not_advised_twice(constraint, advised):
    blocks = {"F": 1 / (s + 1), "C": 3 * (s + 1) / (s - 0.3)}
    message = hf.evaluate(with_prefilter(1 / (s + 1), 1, 1), blocks, constraints=[constraint]).message
    assert "controller itself is unstable" in message
    assert ("add the constraint StableController()" in message) == advised


def test_an_order_too_low_for_an_integrating_weight_is_a_design_error():
    plant = hf.mixed_sensitivity(1 / (s + 1), (s / 2 + 1) / s, 0.5)
    with pytest.raises(hf.DesignError, match="order 1 or more") as caught:
        hf.design_controller(plant)
    assert caught.value.design.status is hf.Status.FIXED_MODES
    assert [each.success for each in hf.design_orders(plant, [0, 1], starts=1, workers=1)] == [False, True]
