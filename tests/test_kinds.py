"""A kind of plant without matrices, in each part of the product, against the dense answers."""

import json
import pickle
from dataclasses import replace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
from opaque import Opaque, OpaqueLoop

import hifoopy as hf
from hifoopy import _io
from hifoopy._design.assembly import as_given
from hifoopy._plants.operator import Interconnection, OperatorBlock
from hifoopy._system import Samples

s = control.tf("s")
G, PI = control.ss(1 / (s + 1) ** 3), control.ss(0.6 + 0.3 / s)
GOALS = [
    hf.Hinf("u", "y"),
    hf.Tracking("r", "y", 3, steady_error=0),
    hf.LoopShape("y", 0.3 / s),
    hf.Margins("u", 6, 45),
    hf.SpectralAbscissa(),
]
MIMO = control.ss([[-1, 2], [-2, -1]], [[1, 0.3], [0, 1]], [[1, 0], [0.2, 1]], 0)


def values(design):
    return [goal.value for goal in design.goals]


def both(make, g, controller, objective):
    return (hf.evaluate(make(each), controller, objective=objective) for each in (g, Opaque(g)))


def loop(g):
    return hf.feedback_loop(g, 1)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_values_and_margins(dt):
    g, K = (G.sample(dt), PI.sample(dt)) if dt else (G, PI)
    dense, opaque = both(loop, g, K, GOALS)
    np.testing.assert_allclose(values(opaque), values(dense), rtol=1e-6)
    for ours, theirs in zip(opaque.margins, dense.margins, strict=True):
        for name in ("gain_db", "phase_deg", "crossover", "delay", "disk"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=2e-4)
    T = opaque.transfer("r", "y")
    expected = dense.transfer("r", "y").frequency_response(T.omega[1:-1]).complex
    np.testing.assert_allclose(T.frdata[0, 0, 1:-1], expected, atol=1e-9)


@pytest.mark.parametrize("goal", [hf.Margins("u", 6, 45), hf.LoopShape("y", 3 / (s + 0.1)), hf.Hinf()])
def test_gradients(goal):
    K = control.ss(-2, [[1, 0.5]], [[1], [-1]], [[1, 0.2], [0.1, 2]])
    found = []
    for g in (MIMO, Opaque(MIMO)):
        (plant,), given = as_given(loop(g), K, None, None)
        found.append(goal._pieces(goal._feedback(plant, 1).close(given.gain(np.zeros(0)))))
    assert found[1].values[0] == pytest.approx(found[0].values[0], abs=1e-6)
    np.testing.assert_allclose(found[1].gradients[0], found[0].gradients[0], atol=1e-3)


def cascade(block):
    return hf.Diagram(
        [
            control.ss(2 / (s + 2), inputs="u", outputs="y2"),
            block,
            hf.Tunable("outer", 0, "e1", "r2"),
            hf.Tunable("inner", 0, "e2", "u"),
            control.summing_junction(["r", "-y1"], "e1"),
            control.summing_junction(["r2", "-y2"], "e2"),
        ]
    )


def test_what_is_cut_off_need_not_be_stable():
    g, gains = control.ss(1 / (s - 0.1), inputs="y2", outputs="y1"), {"outer": 1, "inner": 3}
    goals = [hf.Sensitivity("y2", 2, open="y1"), hf.Sensitivity("y1", 2)]
    dense, opaque = (hf.evaluate(cascade(b), gains, objective=goals) for b in (g, Opaque(g, "y2", "y1")))
    np.testing.assert_allclose(values(opaque), values(dense), rtol=1e-6)
    assert opaque.transfer("r2", "y2", open="y1").nstates == 1


def test_a_block_of_any_size_in_series():
    class Lags(OperatorBlock):
        inputs, outputs, _any_size = "u", "ud", True

        def _pulled(self, shape, dt):
            gain = Interconnection(_io.as_system(np.diag([1.0, 2.0]), "gain"))
            return gain.after(Interconnection.of(Opaque(MIMO), 0)).after(_io.as_process(MIMO))

    blocks = [control.ss(MIMO, inputs=["ud[0]", "ud[1]"], outputs=["y[0]", "y[1]"]), Lags()]
    diagram, K = hf.Diagram([*blocks, hf.Tunable("C", 0, "y", "u")]), -0.2 * np.eye(2)
    expected = hf.evaluate(MIMO * np.diag([1, 2]) * MIMO * MIMO, K, objective=hf.SpectralAbscissa())
    assert hf.evaluate(diagram, K).value == pytest.approx(expected.value)


def test_a_search_reaches_the_dense_value():
    options = {"structure": hf.PID("PI"), "starts": 1, "workers": 1, "rng": 1}
    plants = (hf.mixed_sensitivity(g, (s / 2 + 0.2) / (s + 0.01), 0.2) for g in (G, Opaque(G)))
    dense, opaque = (hf.design_controller(plant, **options) for plant in plants)
    assert opaque.value == pytest.approx(dense.value, rel=1e-3)
    assert opaque.margins[0].disk == pytest.approx(dense.margins[0].disk, rel=0.02)


def test_tune_pid():
    assert hf.tune_pid(Opaque(G), "PI").value == pytest.approx(0.325, rel=0.005)


@pytest.mark.parametrize("plant", [loop(Opaque(G)), hf.mixed_sensitivity(Opaque(G), 0.5), [Opaque(G), G]])
def test_saving(plant, tmp_path):
    design = hf.evaluate(plant, -0.1 if isinstance(plant, list) else PI)
    matrix = scipy.sparse.csc_array(([1j], ([10**5], [3])), shape=(10**6, 5))
    design = replace(design, details=design.details | {"more": [matrix, "inf", np.inf, np.eye(2) > 0]})
    design.save(path := tmp_path / "design.json")
    assert "Its poles were computed." in design.message and "every pole" in repr(design)
    for copy in hf.load_design(path), pickle.loads(pickle.dumps(design)):
        assert (repr(copy), repr(copy.margins)) == (repr(design), repr(design.margins))
        assert (copy.details["more"][0] != matrix).nnz == 0
        assert repr(copy.details) == repr(design.details)
    path.write_text(json.dumps(json.loads(path.read_text())).replace('"opaque"', '"other"'))
    with pytest.raises(ValueError, match="'other', which this hifoopy does not know"):
        hf.load_design(path)


def test_pictures(monkeypatch):
    dense, opaque = both(loop, G, PI, [GOALS[1], GOALS[3]])
    assert opaque.details["tracking from r to y"]["frequency"] == pytest.approx(
        dense._pictures[0].peaks[0], abs=1e-3
    )
    omega, gains = opaque.plot().axes[1].lines[0].get_data()
    assert gains.max() == pytest.approx(dense.goals[0].value, rel=1e-3)

    stepped = hf.evaluate(loop(G), PI, objective=hf.StepEnvelope("r", "y", overshoot=10))
    times = np.linspace(0, 60, 601)
    y = control.step_response(dense.transfer("r", "y"), times).outputs
    picture = stepped._pictures[0]._replace(system=Samples(0, times=times, steps=y[:, None, None]))
    drawn = replace(stepped, _pictures=(picture,)).plot_goals().axes[0].lines[0].get_ydata()
    assert drawn.max() == pytest.approx(y.max(), rel=0.01)

    curve = Samples(0, omega=omega, values=gains[:, None, None] + 0j)
    monkeypatch.setattr(OpaqueLoop, "peak_curve", lambda self, weighting: ("μ", curve))
    figure = hf.evaluate(loop(Opaque(G)), PI, objective=GOALS[3]).plot_goals()
    assert figure.axes[0].lines[0].get_label() == "μ"
    plt.close("all")


def test_refusals():
    class Other(Opaque):
        _noun = "another block"

    diagram = loop(Opaque(G))
    for goal in (
        hf.H2(),
        hf.PoleRegion(min_damping=0.3),
        hf.DistanceToInstability(),
        hf.StepTracking("r", "y", 1),
    ):
        with pytest.raises(
            ValueError, match=rf"{type(goal).__name__}.* needs .* because it has an opaque block"
        ):
            hf.design_controller(diagram, objective=goal)
    with pytest.raises(ValueError, match="Add integral action"):
        hf.design_controller(hf.feedback_loop(Opaque(G), hf.PID("P")), objective=GOALS[1])
    with pytest.raises(ValueError, match="both an opaque block and another block"):
        hf.Diagram([Opaque(G, "u", "x"), Other(G, "x", "y"), hf.Tunable("C", 0, "y", "u")])
    design = hf.evaluate(diagram, PI)
    with pytest.raises(ValueError, match="cannot sample the diagram, because it has an opaque block"):
        design.discretize(0.1)
    with pytest.raises(ValueError, match="no state-space matrices"):
        hf.hinf_norm(design)
