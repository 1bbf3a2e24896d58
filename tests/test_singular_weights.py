"""Mixed sensitivity with integrating, undamped and improper weights, against sweeps of the given systems."""

import math

import control
import numpy as np
import pytest
from scoring import design
from test_frequency_goals import LAG, at, check_gradient, pid, process, s, sweep

import hifoopy as hf
from hifoopy._design.assembly import as_tuned
from hifoopy._search.problem import Request
from hifoopy._verify.verification import Verified


def swept(g, controller, *weights):
    def stacked(S, T, K, omega):
        pairs = [(at(w, omega), M) for w, M in zip(weights, (S, K @ S, T), strict=False) if w is not None]
        return np.concatenate([W * M if W.shape[2] == 1 else W @ M for W, M in pairs], axis=1)

    return sweep(g, controller, stacked, (1e-4, 1e6))


def test_improper_weight_on_the_output():
    g, w3 = 1 / (5700 * s**2), s**2 / 100
    w1 = (s**2 / 1.5 + 4.2 * s / math.sqrt(1.5) + 9) / (s**2 + 0.42 * s + 0.09)
    found = design(hf.mixed_sensitivity(g, w1, None, w3), 2, target=0.9618 * 1.003)
    assert found.value == pytest.approx(swept(g, found.controller, w1, None, w3), rel=1e-6)
    assert found.value <= 0.9618 * 1.003


def test_integrating_weight_under_a_pid(tmp_path):
    g = control.ss([[-0.264, 0, 9.81], [-7.349, 0, 0], [0, 1, 0]], [9.568, 1079.339, 0], [0, 0, 1], 0)
    w1 = (s**2 + 18 * s + 100) / (s**2 + 18 * s)
    found = design(hf.mixed_sensitivity(g, w1, 0.5), structure=hf.PID(), target=1.293)
    assert found.value == pytest.approx(swept(g, found.controller, w1, 0.5), rel=1e-6)
    assert found.value <= 1.293
    assert control.feedback(g * found.controller).poles().real.max() < 0
    assert hf.hinf_norm(found.closed_loop) == pytest.approx(found.value, rel=1e-6)
    found.save(tmp_path / "design.json")
    assert hf.load_design(tmp_path / "design.json").value == found.value


INTEGRATING = control.ss((s + 0.5) / (s * (s + 2)))
Z = control.tf([1, 0], 1, 0.1)
MATRIX = control.tf([[[1, 1], [0.3]], [[0], [1, 2, 1]]], [[[2, 0], [1, 0]], [[1], [1, 3, 0]]])
CASES = {
    "double": (INTEGRATING, (s + 0.3) ** 2 / s**2),
    "on the control": (INTEGRATING, None, (s + 1) / s),
    "undamped": (control.ss((s + 0.5) ** 2 / ((s**2 + 4) * (s + 1))), (s + 2) ** 2 / (s**2 + 4), 0.1),
    "sampled": (process(1, 0.1), (Z - 0.9) / (Z - 1), 0.1 * (Z - 0.5)),
    "sampled double": (INTEGRATING.sample(0.1), (Z - 0.97) ** 2 / ((Z - 1) ** 2 * (Z - 0.3))),
    "each channel": (process(2), 0.5 + 1 / s, 0.1, (s + 1) ** 3 / (s + 5)),
    "matrix": (process(2), MATRIX, None, control.tf([[[1, 0], [1, 0, 2]]], [[[1], [3]]])),
}


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient(name):
    g, *weights = CASES[name]
    controller = pid(g.ninputs, g.dt)
    plants, structure, order = as_tuned(hf.mixed_sensitivity(g, *weights), 0, hf.PID(), None, None)
    problem = Request(plants, [hf.Hinf()], [], structure).at(order)
    x = structure.match(hf._io.as_system(controller, "controller"))
    verified = Verified(problem, x)
    assert verified.cost == pytest.approx(swept(g, controller, *weights), rel=1e-5)
    assert verified.is_sound
    check_gradient(problem, x)


def test_advice_for_a_weight_that_the_loop_does_not_cancel():
    plant = hf.mixed_sensitivity(LAG, 0.5 + 0.2 / s, 0.1)
    with pytest.raises(hf.DesignError, match="integral action"):
        design(plant, structure=hf.PID("PD"), starts=1)
    assert design(plant, structure=hf.PID("PI"), target=1).value <= 1
    assert design(hf.mixed_sensitivity(INTEGRATING, 0.5 + 0.2 / s, 0.1), 1, target=1).value <= 1


def test_a_given_controller_is_evaluated():
    g, w1 = control.ss(LAG), 0.5 + 0.2 / s
    found = hf.evaluate(hf.mixed_sensitivity(g, w1, 0.1), pid(1))
    assert found.value == pytest.approx(swept(g, pid(1), w1, 0.1), rel=1e-6)
    assert not hf.evaluate(hf.mixed_sensitivity(g, w1, 0.1), 1.0).stable


def test_h2_norm_with_an_integrating_weight():
    found = design(hf.mixed_sensitivity(LAG, 0.2 / s, 0.1), structure=hf.PID("PI"), objective="h2", starts=2)
    ki = found.parameters["ki"]
    error = control.ss(control.minreal(1 / (s + ki * LAG), verbose=False))  # S/s, and K S is ki times it
    assert found.parameters["kp"] == pytest.approx(0, abs=1e-12)
    assert found.value == pytest.approx(math.hypot(0.2, 0.1 * ki) * control.norm(error, 2), rel=1e-6)
