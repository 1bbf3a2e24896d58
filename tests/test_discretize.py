"""`Design.discretize`, against loops that python-control samples and closes."""

import json
import pickle
import re
from pathlib import Path

import control
import numpy as np
import pytest

import hifoopy as hf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

s = control.tf("s")
G, PID = 1 / (s + 1) ** 3, 2 + 0.8 / s + s / (0.2 * s + 1)
NORMS = hf.Plant([[0, 1], [-1, -0.2]], [0, 1], [1, 0], B1=[0, 1], C1=[[1, 0], [0, 0]], D12=[0, 0.3])
LEAD = control.ss(-3 * (s + 0.5) / (s + 4))


def held(system, dt):
    return control.ss(system).sample(dt)


def tustin(system, dt):
    return control.ss(system).sample(dt, "tustin")


def generalised(p):
    return control.ss(p.A, np.c_[p.B1, p.B], np.r_[p.C1, p.C], np.block([[p.D11, p.D12], [p.D21, p.D]]))


def peak(system):
    return control.linfnorm(system)[0]


def pid_design(**goals):
    return hf.evaluate(hf.feedback_loop(G, hf.PID()), PID, **goals)


def advised(design):
    return float(re.search(r"dt=(\S+) is fast enough", design.message)[1])


def test_a_pid_keeps_its_gains_and_is_measured_on_the_sampled_loop():
    design = pid_design(objective=hf.Sensitivity("y", 2))
    sampled = design.discretize(0.05)
    assert sampled.parameters["C"] == pytest.approx({"kp": 2, "ki": 0.8, "kd": 1, "tf": 0.2})
    assert sampled.blocks["C"](0.6 + 0.8j) == pytest.approx(tustin(PID, 0.05)(0.6 + 0.8j))
    assert sampled.value == pytest.approx(peak(control.feedback(1, held(G, 0.05) * tustin(PID, 0.05))) / 2)
    assert (sampled.success, sampled.controller.dt, design.controller.dt) == (True, 0.05, 0)


@pytest.mark.parametrize("options", [{"method": "zoh"}, {"prewarp": 3.0}])
def test_other_methods_give_matrices(options):
    sampled = pid_design().discretize(0.02, **options)
    expected = control.ss(PID).sample(
        0.02, options.get("method", "tustin"), prewarp_frequency=options.get("prewarp")
    )
    found = control.ss(*(sampled.parameters["C"][name] for name in "abcd"), 0.02)
    assert found(0.6 + 0.8j) == pytest.approx(expected(0.6 + 0.8j))


@pytest.mark.parametrize(
    ("goals", "dt", "cause"),
    [
        ({}, 3.0, "unstable"),
        ({}, 0.7, "disk margin at u falls"),
        ({"constraints": [hf.Sensitivity("y", 1.6)]}, 0.3, "breaks the constraint on sensitivity at y"),
        ({"objective": hf.Hinf("y", "y")}, 0.5, "the value goes from"),
        ({"objective": hf.Gain("r", "y", band=(100, 200))}, 0.1, "above the Nyquist frequency"),
    ],
)
def test_a_slow_period_is_named_with_one_that_works(goals, dt, cause):
    design = pid_design(**goals)
    assert design.success
    with pytest.warns(UserWarning, match=f"too slow.*{cause}") as caught:
        slow = design.discretize(dt)
    assert str(caught[0].message) in slow.message
    assert caught[0].filename == __file__
    assert slow.stable == (abs(control.feedback(held(G, dt) * tustin(PID, dt)).poles()).max() < 1)
    assert design.discretize(advised(slow)).success


def test_a_constraint_without_room_is_missed_but_not_blamed_on_the_period():
    bound = pid_design(objective=hf.Hinf("y", "y")).value
    sampled = pid_design(constraints=[hf.Sensitivity("y", bound)]).discretize(0.005)
    assert not sampled.success
    assert "2% tighter" in sampled.message
    assert pid_design(constraints=[hf.Sensitivity("y", bound / 0.98)]).discretize(0.005).success


def test_a_period_that_gives_no_loop():
    design = hf.evaluate((1, 1, 1), -3, objective="spectral_abscissa")
    with pytest.raises(ValueError, match="no sampled loop") as caught:
        design.discretize(1e4)
    assert design.discretize(float(re.search(r"dt=(\S+) is fast", str(caught.value))[1])).stable


def test_goals_that_change_their_meaning():
    dt, goals = (
        0.002,
        [hf.H2(), hf.SpectralAbscissa(), hf.PseudospectralAbscissa(0.02), hf.DistanceToInstability()],
    )
    values = [hf.evaluate(NORMS, LEAD, objective=goal).value for goal in goals]
    loop = generalised(NORMS).sample(dt).lft(tustin(LEAD, dt))
    assert hf.evaluate(NORMS, LEAD, objective="h2").discretize(dt).value == pytest.approx(
        control.norm(loop, 2)
    )
    sampled = hf.evaluate(NORMS, LEAD, objective=goals[1]).discretize(dt)
    assert sampled.value == pytest.approx(abs(loop.poles()).max())
    assert f"in continuous terms {np.log(sampled.value) / dt:.6g}" in sampled.message
    for room, met in [(0.03, True), (-0.03, False)]:
        bounds = [goal <= value + room * abs(value) for goal, value in zip(goals[:3], values, strict=False)]
        sampled = hf.evaluate(
            NORMS, LEAD, constraints=[*bounds, goals[3] >= values[3] * (1 - room)]
        ).discretize(dt)
        assert [each.slack > 0 for each in sampled.constraints] == [met] * 4


def cascade(gain=10):
    return hf.Diagram(
        [
            control.ss(3 / (s + 2), inputs="u2", outputs="y2"),
            control.ss(gain / (s + 1) ** 3, inputs="y2", outputs="y1"),
            hf.Tunable("outer", hf.PID("PI"), inputs="e1", outputs="r2"),
            hf.Tunable("inner", hf.PID("PI"), inputs="e2", outputs="u2"),
            control.summing_junction(["r", "-y1"], "e1"),
            control.summing_junction(["r2", "-y2"], "e2"),
        ]
    )


def test_a_diagram_is_sampled_as_a_whole(tmp_path):
    dt, z, blocks = 0.05, np.exp(0.03j), {"outer": 0.05 + 0.02 / s, "inner": 0.7 + 1.3 / s}
    goal = hf.Sensitivity("y2", 2, open="y1")
    sampled = hf.evaluate([cascade(10), cascade(8)], blocks, objective=goal).discretize(dt)
    sampled.save(tmp_path / "d.json")
    outer, inner = (tustin(block, dt) for block in blocks.values())
    sensitivity = control.feedback(1, held(3 / (s + 2), dt) * inner)
    assert sampled.value == pytest.approx(peak(sensitivity) / 2)
    for design in sampled, hf.load_design(tmp_path / "d.json"), pickle.loads(pickle.dumps(sampled)):
        for index, gain in enumerate([10, 8]):
            L = (held(3 * gain / (s + 2) / (s + 1) ** 3, dt) * sensitivity * inner * outer)(z)
            assert design.transfer("r", "y1")[index](z) == pytest.approx(L / (1 + L))
            assert design.transfer("r", "y1", open="y1")[index](z) == pytest.approx(L)


@pytest.mark.parametrize("w1", [(0.5 * s + 0.2) / (s + 0.01), (0.5 * s + 0.2) / s])
def test_weights_are_held_with_the_plant(w1, tmp_path):
    plant, dt = hf.mixed_sensitivity(G, w1, 0.05), 0.02
    hf.evaluate(plant, PID).save(tmp_path / "d.json")
    sampled = hf.load_design(tmp_path / "d.json").discretize(dt)
    loop = generalised(plant).sample(dt).lft(tustin(PID, dt), 1, 1)
    response = loop(np.exp(1j * np.geomspace(1e-4, np.pi, 2000)))
    assert sampled.stable
    assert sampled.value == pytest.approx(np.linalg.norm(response, axis=0).max(), rel=1e-4)


@pytest.mark.parametrize(
    ("g", "controller", "poles"), [(1 / (s + 1), 1 + s / (s**2 + 4), s**2 + 4), (1 / s, 2 + 1 / s, s**2)]
)
def test_a_weight_that_is_no_longer_cancelled(g, controller, poles):
    design = hf.evaluate(hf.mixed_sensitivity(g, 1 / poles), controller)
    with pytest.warns(UserWarning, match="^At any period.*to the left"):
        sampled = design.discretize(0.01)
    assert (sampled.stable, sampled.value, design.value < np.inf) == (True, np.inf, True)
    assert hf.evaluate(hf.mixed_sensitivity(g, 1 / (poles + 0.2 * s + 0.01)), design).discretize(0.01).success


def test_a_pole_beyond_nyquist_is_remarked():
    design = hf.evaluate(hf.feedback_loop(G, hf.PID()), 2 + 0.8 / s + s / (0.001 * s + 1))
    message = design.discretize(0.05).message
    assert re.search(r"pole at 1e\+03, beyond the Nyquist.*at most 0.001 .*slower than 20\.", message)
    assert design.discretize(0.001).controller.poles().real.min() > 0
    assert pid_design().discretize(0.05).controller.poles().real.min() > 0


def test_every_kind_of_goal_survives_saving_and_pickling(tmp_path):
    goals = [
        hf.Gain("r", "y", 30 * (s + 1) / (s**2 + s + 4), band=(0.1, None)),
        hf.Tracking("r", "y", 4, steady_error=0),
        hf.LoopShape("y", 0.7 / s, weight=2),
        hf.StepTracking("r", "y", 1 / (s**2 + 1.5 * s + 1)),
        hf.StepEnvelope("r", "y", overshoot=30, plant=0),
        hf.H2("u", "y", open="y"),
    ]
    constraints = [
        hf.Margins("u", 3, 20),
        hf.PoleRegion(min_decay=0.1),
        hf.ControllerPoles("C", max_frequency=20),
        hf.ControllerGain(band=(1, 5)) <= 50,
        hf.DistanceToInstability() >= 1e-4,
    ]
    design = pid_design(objective=goals, constraints=constraints)
    design.save(tmp_path / "d.json")
    expected = design.discretize(0.01)
    assert [goal.value for goal in expected.goals[:5]] == pytest.approx(
        [g.value for g in design.goals[:5]], rel=0.04
    )
    for restored in hf.load_design(tmp_path / "d.json"), pickle.loads(pickle.dumps(design)):
        sampled = restored.discretize(0.01)
        assert (sampled.goals, sampled.constraints) == (expected.goals, expected.constraints)


def test_a_users_goal_is_measured_only_in_memory(tmp_path):
    class SteadyGain(hf.Goal):
        def cost(self, loop):
            return np.linalg.norm(control.ss(loop.A, loop.B, loop.C, loop.D, loop.dt).dcgain())

    design = hf.evaluate(NORMS, LEAD, objective=SteadyGain())
    assert design.discretize(0.01).value == pytest.approx(design.value)
    design.save(tmp_path / "d.json")
    for restored in hf.load_design(tmp_path / "d.json"), pickle.loads(pickle.dumps(design)):
        sampled = restored.discretize(0.01)
        assert (sampled.stable, sampled.objective) == (True, "spectral radius")
        assert "Not measured again: SteadyGain" in sampled.message


def test_version_1_gets_advice_that_works(tmp_path):
    plant, path = hf.mixed_sensitivity(G, 0.5), tmp_path / "d.json"
    hf.design_controller(plant, structure=hf.PID("PI"), target=0.6, starts=1, workers=1).save(path)
    document = json.loads(path.read_text()) | {"version": 1}
    del document["specification"]
    path.write_text(json.dumps(document))
    old = hf.load_design(path)
    with pytest.raises(ValueError, match=r"without its plant.*hifoopy.evaluate\(plant, design"):
        old.discretize(0.01)
    assert hf.evaluate(plant, old).discretize(0.01).parameters == old.parameters
    assert old.controller.sample(0.01, "tustin").dt == 0.01


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"plants": []}, "a plant for each"),
        ({"goals": [{"kind": "Hinf", "arguments": {"weight": -1}}]}, "weight must be"),
        ({"goals": [{"kind": "StableController", "arguments": {}}]}, "mixed up"),
    ],
)
def test_a_damaged_specification(change, cause, tmp_path):
    hf.evaluate(NORMS, LEAD).save(path := tmp_path / "d.json")
    document = json.loads(path.read_text())
    document["specification"] |= change
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        hf.load_design(path)


def test_bad_arguments():
    design = hf.evaluate(NORMS, LEAD)
    for arguments, cause in [
        ((0,), "greater than 0"),
        ((True,), "real number"),
        ((0.1, "euler"), "'tustin' or"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            design.discretize(*arguments)
    with pytest.raises(ValueError, match="below the Nyquist"):
        design.discretize(0.1, prewarp=40)
    with pytest.raises(ValueError, match="already sampled"):
        hf.load_design(Path(__file__).parent / "fixtures" / "design-v1.json").discretize(0.1)
