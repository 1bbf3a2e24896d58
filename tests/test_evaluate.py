"""`evaluate` measures a given controller, and never raises for what it finds."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scoring

import hifoopy as hf

s = control.tf("s")
G = 1 / (s + 1) ** 3
PI = 0.8 + 0.3 / s


@pytest.mark.parametrize("dt", scoring.TIME_BASES)
def test_a_list_of_plants(dt):
    rng = np.random.default_rng(0)
    plants = [scoring.random_plant(rng, dt, direct=["D11", "D12", "D21", "D"]) for _ in range(2)]
    controller = control.ss([[0.5 if dt else -2]], [[0.1, 0.1]], [[0.1], [-0.1]], 0.01 * np.eye(2), dt)
    design = hf.evaluate(plants, controller)
    norms = [scoring.hinf(scoring.loop(plant, controller)) for plant in plants]
    assert [goal.value for goal in design.goals] == pytest.approx(norms, rel=1e-6)
    assert (design.status, design.success, design.evaluations) == (hf.Status.EVALUATED, True, 0)
    np.testing.assert_array_equal(design.controller.B, controller.B)
    assert design.transfer("w", "z[1]")[1](0.3j) == pytest.approx(design.closed_loop[1](0.3j)[1:])


def test_a_block_takes_its_structure_s_names_if_it_fits():
    loop = hf.feedback_loop(G, hf.PID("PI"))
    design = hf.evaluate(loop, PI, objective=hf.Hinf("y", "y"))
    assert design.value == pytest.approx(scoring.hinf(control.ss(control.feedback(1, G * PI))), rel=1e-6)
    assert design.parameters == {"C": pytest.approx({"kp": 0.8, "ki": 0.3})}
    other = hf.evaluate(loop, {"C": PI / (0.1 * s + 1)})
    assert (other.order, set(other.parameters["C"])) == (2, set("abcd"))
    assert other.value == pytest.approx(control.feedback(G * PI / (0.1 * s + 1)).poles().real.max())
    assert hf.evaluate(loop, design, objective=hf.Hinf("y", "y")).value == design.value


def test_an_unstable_loop_is_reported(tmp_path):
    design = hf.evaluate(hf.feedback_loop(G, 0), 27, objective=hf.Hinf("r", "y"))
    assert (design.stable, design.success, design.value) == (False, False, np.inf)
    assert "does not stabilise the diagram (spectral abscissa 0.5)" in str(design)
    design.save(tmp_path / "design.json")
    assert hf.load_design(tmp_path / "design.json").status is hf.Status.EVALUATED
    plt.switch_backend("agg")
    plt.close(design.plot())


def test_what_a_design_would_refuse_is_only_missed():
    loop = hf.feedback_loop(G, hf.PID("PI"))
    limits = [hf.StableController(), hf.Hinf("y", "y") <= 1.1, hf.Hinf("y", "y") <= 2]
    design = hf.evaluate(loop, PI, objective=hf.H2("r", "u"), constraints=limits)
    assert (design.stable, design.success, design.value) == (True, False, np.inf)
    assert [outcome.slack > 0 for outcome in design.constraints] == [False, False, True]
    assert "misses" in design.message and "H2 norm from r to u is infinite" in design.message
    assert hf.evaluate(loop, PI, constraints=hf.ControllerGain() <= 5).constraints[0].slack < 0


def test_a_weight_with_an_integrator():
    loop, goal = hf.feedback_loop(G, 0), hf.Sensitivity("y", s)
    assert hf.evaluate(loop, PI, objective=goal).value == pytest.approx(1 / 0.3, rel=1e-6)
    assert hf.evaluate(loop, 1, objective=goal).value == np.inf


def test_a_block_that_is_switched_off_leaves_the_poles_in_its_loop():
    blocks = [
        control.tf(G, inputs="u", outputs="y"),
        control.summing_junction(["r", "-y"], "e"),
        hf.Tunable("C", 0, "e", "u"),
    ]
    design = hf.evaluate(hf.Diagram(blocks), 0, objective=hf.PoleRegion(min_decay=2, open="r"))
    assert design.value == pytest.approx(2, rel=1e-4)


def test_an_unstable_opened_loop_is_told_apart():
    design = hf.evaluate(hf.feedback_loop(1 / (s - 1), 0), 3, objective=hf.Hinf("u", "y", open="y"))
    assert (design.stable, design.success, design.value) == (True, False, np.inf)
    assert "does not stabilise the diagram opened at y (spectral abscissa 1)" in design.message


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ({"c": 1}, r"holds 'c' \(did you mean 'C'\?\)"),
        ({}, "lacks the block 'C'"),
        ([[1, 2]], "controller is 1x2, but must be 1x1"),
        ({"C": control.tf(1, [1, 0.5], 0.1)}, r"mixed time bases.*controller\['C'\]"),
        (-1, "ill-posed"),
    ],
)
def test_bad_controllers(controller, message):
    with pytest.raises(ValueError, match=message):
        hf.evaluate(hf.feedback_loop(s / (s + 1), 1), controller)
