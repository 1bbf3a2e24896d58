"""The quick ways to a dense loop's pieces give what the general ways give."""

import control
import numpy as np
import pytest

import hifoopy as hf
from hifoopy._design.given import measured
from hifoopy._plants.dense_loop import DenseLoop
from hifoopy._plants.kind import Context

s = control.tf("s")
G = control.ss(2 / ((s + 1) * (s * s + s + 4)))


def pieces(goal, dt, smoothing=0.0):
    g, controller = G, control.ss(0.3 + 0.2 / s + 0.05 / s**2 + 0.1 * s / (0.1 * s + 1))
    if dt:
        g, controller = g.sample(dt), controller.sample(dt)
    verified = measured(hf.feedback_loop(g, 3), controller, [goal], [], None, None)
    term, gain = verified.problem.goals[0], verified.controller.as_gain()
    return term.goal._pieces(term.feedback.close(gain, Context(smoothing=smoothing)))


def assert_alike(quick, general):
    assert quick.values == pytest.approx(general.values, rel=1e-6)
    assert quick.places == pytest.approx(general.places, rel=1e-4)
    assert quick.gradients == pytest.approx(general.gradients, abs=1e-5 * abs(general.gradients).max())


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.parametrize("ends", [(0.2, 0.5, 4), (None, 0.5, np.inf), (0, None, 3)])
def test_pole_regions(ends, smoothing, dt, monkeypatch):
    quick = pieces(hf.PoleRegion(*ends), dt, smoothing)
    monkeypatch.setattr(DenseLoop, "region_pieces", lambda *_: None)
    assert_alike(quick, pieces(hf.PoleRegion(*ends), dt, smoothing))


@pytest.mark.parametrize(
    "goal, dt",
    [
        (hf.Sensitivity("y", s / (s + 0.5)), 0),
        (hf.Sensitivity("y", s / (s + 0.5)), 0.3),
        (hf.Sensitivity("y", s**2 / (s + 0.5) ** 2), 0),
        (hf.Gain("r", "y", 1 / (s + 1) ** 2), 0),
        (hf.Gain("r", "y", 1 / s), 0),
        (hf.LoopShape("y", 0.3 / s), 0),
    ],
)
def test_weights_with_poles_on_the_boundary(goal, dt, monkeypatch):
    quick = pieces(goal, dt)
    monkeypatch.setattr(DenseLoop, "_prepared", lambda *_: (None, []))
    assert_alike(quick, pieces(goal, dt))
