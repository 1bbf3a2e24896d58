"""Plants with delays, against closed forms, collocation, sweeps and simulations."""

import json
import math
import pickle

import control
import delay_cases as cases
import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import lambertw

import hifoopy as hf
from hifoopy._cli import main
from hifoopy._design.assembly import as_plants
from hifoopy._measures.abscissa import real_part
from hifoopy._plants.kind import Accuracy, Context

s = control.tf("s")
PI = 0.4 + 0.3 / s


def evaluated(g, controller, delay, **goals):
    return hf.evaluate(hf.feedback_loop(g, 1, delay=delay), {"C": controller}, **goals)


@pytest.mark.parametrize(
    ("a", "b", "h"), [(-1, -0.5, 1), (0.5, -1, 1), (0, -1e4, 1), (-1e3, 900, 1), (-1, 1e-9, 30)]
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_rightmost_root_is_lamberts(a, b, h, unit):
    root = a + lambertw(b * h * math.exp(-a * h)) / h if a > -100 else None
    if root is None:  # the argument overflows, and the root is real
        root = scipy.optimize.brentq(lambda x: x - a - b * math.exp(-x * h), -1, 1)
    plant = hf.DelayPlant({0: a / unit, h * unit: b / unit}, 1, 1)
    assert hf.spectral_abscissa(plant) * unit == pytest.approx(root.real, rel=1e-8)


def test_the_pade_trap_is_unstable():
    case = cases.CASES["third_order"]
    design = hf.evaluate(hf.DelayPlant(**case), cases.PADE_TRAP)
    roots = cases.collocated_roots(case, cases.PADE_TRAP, 110)
    assert not design.stable and design.value == pytest.approx(roots.real.max())
    z = 1j * np.linspace(0, 200, 40_000)
    G = np.linalg.solve(z[:, None, None] * np.eye(3) - cases.at(case, "A", z), cases.at(case, "B", z))
    turned = np.diff(np.unwrap(np.angle(1 - cases.response(cases.PADE_TRAP, z) @ G).ravel())).sum()
    assert design.details["closed loop"]["unstable_roots"] == 1 - round(turned / np.pi)  # the plant has one


@pytest.mark.parametrize("seed", range(8))
def test_random_loops_agree_with_collocation(seed):
    rng = np.random.default_rng(seed)
    h, normal = rng.uniform(0.2, 2, 4), lambda *shape: rng.normal(size=shape)
    case = dict(A={0: normal(2, 2) - 2 * np.eye(2), h[0]: normal(2, 2)}, B={h[1]: normal(2, 1)})
    case |= dict(C={0: normal(1, 2), h[2]: normal(1, 2)}, D={h[3]: normal(1, 1)} if seed % 2 else {0: 0})
    controller = control.ss(-3, 1, normal(1, 1), 0.4 * normal(1, 1))
    design = hf.evaluate(hf.DelayPlant(**case), controller)
    expected = cases.strong_abscissa(case, controller, 30)
    assert design.value == pytest.approx(expected, abs=1e-5) and design.stable == (expected < 0)


@pytest.mark.parametrize("name", ["third_order_neutral", "hinf_scalar", "hinf_four_state"])
def test_gradients(name):
    (plant,) = as_plants(hf.DelayPlant(**cases.CASES[name]))
    rng, shape = np.random.default_rng(1), (2, 1 + plant.nmeas)
    gain, step = 0.1 * rng.normal(size=shape), rng.normal(size=shape)
    gain[1, -1] = -1
    feedback = plant.feedback(1, plant.channel())
    measures = [lambda loop: loop.pole_pieces(real_part)] + [lambda loop: loop.peak_pieces(None)] * (
        "hinf" in name
    )
    for measure in measures:
        low, at, high = (measure(feedback.close(gain + t * step, Context())) for t in (-1e-6, 0, 1e-6))
        for i in at.values.argsort()[-4:] if measure is measures[0] else [0]:
            assert (high.values[i] - low.values[i]) / 2e-6 == pytest.approx(
                (at.gradients[i] * step).sum(), 2e-3
            )


def test_followed_peaks_are_the_true_ones():
    plant = hf.DelayPlant(
        [[0, 1], [-100, -2]], {3: [0, 30]}, [1, 0], B1=[0, 30], C1=[1, 0]
    )  # it peaks beyond the model's reach
    (kind,), gain = as_plants(plant), np.array([[0.2]])
    feedback = kind.feedback(0, kind.channel())
    followed = feedback.close(gain, Context(accuracy=Accuracy.FOLLOW)).peak_pieces(None)
    g = (30 / (s**2 + 2 * s + 100))(omega := 1j * np.linspace(9, 11, 10_000))
    assert math.exp(followed.values.max()) == pytest.approx(
        abs(g / (1 - 0.2 * g * np.exp(-3 * omega))).max(), 1e-6
    )


def test_a_direct_loop_gain_of_exactly_one_is_unstable():
    design = evaluated(control.tf(1, 1), -1, 1)
    assert not design.stable and design.details["closed loop"]["chain_abscissa"] == pytest.approx(0)


def test_a_peak_far_above_the_ripple_is_found():
    g = 1e4 * s / (s + 300) / (s + 700)
    assert evaluated(1e-9 * g, 0.0, 1, objective=hf.Gain("u", "y", 1e-8)).value == pytest.approx(1)


def test_the_strong_norm_and_abscissa_of_a_neutral_system():
    # (s + 2.1)/((s + 0.1)(1 − 0.25 exp(−s) + 0.5 exp(−2s)) + 1) peaks at 2.5788 for exactly these delays.
    parts = [
        control.tf([1, 2.1], [1, 0.1], inputs="a", outputs="y"),
        control.tf(1, [1, 0.1], inputs="a", outputs="m"),
    ]
    parts += [hf.Delay(1, "a", "one"), hf.Delay(2, "a", "two"), hf.Tunable("K", 0, "m", "u")]
    parts += [control.ss([], [], [], [[1, 0.25, -0.5, -1]], inputs=["w", "one", "two", "u"], outputs="a")]
    diagram = hf.Diagram(parts)
    design = hf.evaluate(diagram, {"K": 1}, objective=[hf.Hinf("w", "y"), hf.Hinf("w", "y", band=(0, 100))])
    assert [goal.value for goal in design.goals] == pytest.approx(
        [4, 2.5788], 1e-4
    ) and "neutral" in design.message
    chain = design.details["closed loop"]["chain_abscissa"]
    assert 0.25 * math.exp(-chain) + 0.5 * math.exp(-2 * chain) == pytest.approx(1)
    fragile = hf.evaluate(hf.DelayPlant(-1, 1, 1, {1: 0.75, 2: -0.5}), 1e-3 + 1, objective=hf.Stabilize())
    assert not fragile.stable and "strong spectral abscissa" in fragile.message


@pytest.mark.parametrize(
    ("name", "order", "reference"), [("third_order", 0, -0.149501), ("hinf_scalar", 1, 0.05454)]
)
def test_published_designs(name, order, reference):
    case = cases.CASES[name]
    target = reference + 0.004 * abs(reference)
    design = hf.design_controller(hf.DelayPlant(**case), order=order, workers=1, target=target)
    value = cases.strong_abscissa(case, design.controller, 30)
    if value < 0 and order:
        value = cases.peak(cases.closed_loop(case, design.controller, cases.sweep(50)))
    assert value <= target and design.value == pytest.approx(value, 1e-5)
    assert "argument-principle" in design.message


@pytest.mark.parametrize(("ms", "delay", "ki"), [(1.4, 15, 0.02662), (2, [14, 15], 0.0482)])
def test_the_dead_time_pi(ms, delay, ki):
    assert hf.tune_pid(1 / (s + 1) ** 3, "PI", ms, delay=delay).value == pytest.approx(ki, 1e-3)


@pytest.mark.parametrize(("g", "h"), [(1 / s, 2), (1 / (s - 1), 0.05), (s / s, 5), (1 / (s + 1), 300)])
def test_a_tuned_pid_rests_on_ms(g, h):
    design, omega = hf.tune_pid(control.minreal(g, verbose=False), delay=h), 1j * cases.sweep(100 / h, 3000)
    S = 1 / (1 + g(omega) * np.exp(-h * omega) * design.controller(omega))
    assert design.stable and 1.39 < abs(S).max() <= 1.4


@pytest.mark.parametrize("delay", [[1, 0], [[1, 3], [2, 4]], cases.WOOD_BERRY_DELAYS])
def test_a_delay_for_each_entry(delay):
    K, omega = (
        control.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.01, -0.005]), np.diag([0.1, -0.04])),
        cases.sweep(5, 5000),
    )
    design = evaluated(cases.WOOD_BERRY, K, delay, objective=hf.Sensitivity("y", 1))
    G = cases.response(cases.WOOD_BERRY, 1j * omega) * np.exp(-1j * omega[:, None, None] * delay)
    assert design.value == pytest.approx(
        cases.peak(np.linalg.inv(np.eye(2) + G @ cases.response(K, 1j * omega))), 1e-5
    )


def test_margins_and_the_step_of_a_delayed_integrator():
    goals = [
        hf.StepEnvelope("r", "y", overshoot=1),
        hf.StepEnvelope("r", "u", peak=1),
        hf.StepTracking("r", "y", 1, 1),
    ]
    design = evaluated(1 / s, 0.7, 1, objective=goals)
    margins, times = design.margins[0], np.linspace(0, 25, 5001)
    assert (margins.gain_db[1], margins.delay) == pytest.approx(
        (20 * math.log10(np.pi / 1.4), np.pi / 1.4 - 1), 1e-3
    )
    y = sum(-((-0.7) ** k) * np.maximum(times - k, 0) ** k / math.factorial(k) for k in range(1, 26))
    tracking = np.sqrt(2 * np.trapezoid((y - 1 + np.exp(-times)) ** 2, times))
    assert [goal.value for goal in design.goals] == pytest.approx([100 * (y.max() - 1), 0.7, tracking], 2e-4)
    assert f"overshoot {100 * (y.max() - 1):.1f}%" in str(design)


@pytest.mark.parametrize(
    ("g", "controller", "h", "settled"),
    [
        (control.tf(1, 1), 0.9 + 0.3 / s, 1, 15.3),  # its jumps outlast ten delays
        ((s + 2) / (2 * s + 1), 0.3 + 0.3 / s + s / (s + 50), 1, 12.3),  # it echoes the derivative's spike
        (1 / (s + 1), 0.7 + 0.007 / s, 100, 1350),
    ],
)
def test_steps_are_those_of_the_true_delay(g, controller, h, settled):
    times, y = cases.step_of_a_loop(g * controller, h, 120)
    goals = [hf.StepEnvelope("r", "y", 1), hf.StepEnvelope("r", "y", settling_time=settled)]
    design = evaluated(g, controller, h, objective=[*goals, hf.StepTracking("r", "y", h, 1)])
    tracking = np.sqrt(2 / h * np.trapezoid((y - 1 + np.exp(-times / h)) ** 2, times).sum())
    assert [goal.value for goal in design.goals] == pytest.approx(
        [100 * (y.max() - 1), 50 * abs(y - 1)[times >= settled].max(), tracking], 1e-4
    )
    assert "step response" not in design.message


def test_a_step_response_in_doubt_says_so(monkeypatch):
    goal = hf.StepEnvelope("r", "y", 1)
    assert "miss a spike" in evaluated(1 / (s + 1), 0.1, 1e4, objective=goal).message
    monkeypatch.setattr("hifoopy._measures.delays.simulation.BLOCKS", (10, 10))
    assert "not confirmed" in evaluated(control.tf(1, 1), 0.9, 1, objective=goal).message


def test_margins_at_a_sharp_resonance():
    g, omega = 1 / (s + 1) + 20 / (s**2 + 0.02 * s + 400), 1j * np.linspace(19.9, 20.1, 4001)
    L = (
        0.03
        * (1 + 1 / omega)
        * (1 / (omega + 1) + 20 / (omega**2 + 0.02 * omega + 400))
        * np.exp(-0.95 * omega)
    )
    i, j = np.flatnonzero(np.diff(L.imag > 0) & (L.real[1:] < 0)), np.flatnonzero(np.diff(abs(L) > 1))
    margins = evaluated(g, 0.03 + 0.03 / s, 0.95).margins[0]
    assert (margins.gain_db[1], margins.phase_deg) == pytest.approx(
        (-20 * np.log10(abs(L[i]).max()), abs(np.angle(-L[j], deg=True)).min()), 1e-2
    )


def test_advice_keeps_the_delay():
    with pytest.raises(hf.DesignError, match=rf"below {math.expm1(3):.4g}.*and a delay.*delay=delay"):
        hf.tune_pid(1 / (s - 1), "PI", delay=3)


@pytest.mark.parametrize("where", ["input", "output", "between"])
def test_discretized_with_a_fraction_of_a_period(where, tmp_path):
    lags = {"input": ["a", "b", "y"], "output": ["u", "a", "b"], "between": ["u", "a", "y"]}[where]
    second = ("b", "y") if where == "between" else lags[1:]
    late = {"input": ("u", "a"), "output": ("b", "y"), "between": ("a", "b")}[where]
    blocks = [control.tf(1, [1, 1], inputs=i, outputs=o) for i, o in (lags[:2], second)]
    blocks += [hf.Delay(0.7, *late), hf.Tunable("C", 1, "e", "u"), control.summing_junction(["r", "-y"], "e")]
    design = hf.evaluate(hf.Diagram(blocks), {"C": PI}, objective=hf.Sensitivity("y", 2)).discretize(0.2)
    z = np.exp(0.2j * np.array([0.1, 0.5, 2]))
    aliases = np.log(z)[:, None] / 0.2 + 10j * np.pi * np.arange(-300, 301)
    G = (1 - 1 / z) / 0.2 * (np.exp(-0.7 * aliases) / aliases / (aliases + 1) ** 2).sum(axis=1)
    design.save(tmp_path / "d.json")
    for each in (design, hf.load_design(tmp_path / "d.json")):
        expected = 1 / (1 + G * design.controller(z))
        assert_allclose(each.transfer("r", "e")(z), expected, 1e-4 if where == "between" else 1e-7)
    assert ("Padé" in design.message) == (where == "between")
    design.export_c(tmp_path / "c.c")
    assert "The loop is stable" in (tmp_path / "c.c").read_text()


def test_whole_delays_in_sampled_time_are_states():
    g, z = control.tf(0.1, [1, -0.9], 0.5), control.tf([1, 0], 1, 0.5)
    assert hf.tune_pid(g, "PI", delay=1.5).value == pytest.approx(hf.tune_pid(g / z**3, "PI").value, 1e-4)
    plant = hf.DelayPlant({0: 0.5, 1: -0.3}, 1, 1, dt=0.5)
    assert hf.spectral_abscissa(plant) == pytest.approx(abs(np.roots([1, -0.5, 0, 0.3])).max())
    assert hf.evaluate(plant, 0.1, objective=hf.SpectralAbscissa()).value == pytest.approx(
        abs(np.roots([1, -0.6, 0, 0.3])).max()
    )


def test_designs_are_saved_whole(tmp_path):
    plant = hf.DelayPlant(**cases.CASES["hinf_scalar"])
    for design in (
        hf.evaluate(plant, -0.5),
        evaluated(1 / (s + 1), PI, 1, objective=hf.StepEnvelope("r", "y", 5)),
    ):
        design.save(tmp_path / "d.json")
        for again in hf.load_design(tmp_path / "d.json"), pickle.loads(pickle.dumps(design)):
            assert str(again) == str(design) and again.discretize(0.01).value == pytest.approx(
                design.value, 0.1
            )


def test_analysis():
    plant, omega = hf.DelayPlant({0: -1, 1: -0.5}, 1, {2: 3}), 1j * np.linspace(0, 20, 100_001)

    def least(shift):
        return abs(omega + shift + 1 + 0.5 * np.exp(-omega - shift)).min()

    assert hf.distance_to_instability(plant) == pytest.approx(least(0))
    assert hf.hinf_norm(plant) == pytest.approx(3 / least(0))
    assert least(hf.pseudospectral_abscissa(plant, 0.1)) == pytest.approx(0.1, 1e-5)
    assert hf.hinf_norm(hf.DelayPlant({1: -2}, 1, 1)) == math.inf
    grid = hf.pseudospectra(plant, grid=20)
    z = grid.real + 1j * grid.imag[:, None]
    assert_allclose(grid.sigma_min, abs(z + 1 + 0.5 * np.exp(-z)), 1e-9)
    design = hf.evaluate(hf.DelayPlant(**cases.CASES["hinf_scalar"]), -0.5)
    assert hf.hinf_norm(design) == pytest.approx(design.value)
    assert hf.spectral_abscissa(design) == pytest.approx(lambertw(-0.5 * math.exp(1.5)).real - 1.5)


def test_matlab_delays_and_the_command_line(tmp_path, capsys):
    path = tmp_path / "g.mat"
    scipy.io.savemat(path, {"G": dict(A=-1, B=1, C=1, D=0, InputDelay=0.5, OutputDelay=0.25, ioDelay=0.25)})
    expected = hf.tune_pid(1 / (s + 1), "PI", delay=1).value
    assert hf.tune_pid(path, "PI").value == pytest.approx(expected)
    assert hf.evaluate(hf.feedback_loop(path, 1), {"C": PI}).value == evaluated(1 / (s + 1), PI, 1).value
    for source in [str(path)], ["exp(-s)/(s+1)"], ["e^(-0.5s)/(s+1)", "--delay", "0.5"]:
        assert main(["pid", *source, "--kind", "PI", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(expected)
    assert main(["pid", "exp(-s)/(s+1)", "--dt", "0.3", "--output", str(tmp_path / "pid.c")]) == 0
    assert main(["analyze", str(path)]) == 0 and hf.hinf_norm(path) == pytest.approx(1)


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("an advance", lambda: hf.Delay(-1)),
        ("an advance", lambda: hf.DelayPlant({-1: 1}, 1, 1)),
        ("ill-posed", lambda: hf.evaluate(hf.DelayPlant(-1, 1, 1, {0: 1, 1: 0.5}), 1)),
        ("at the delay 2, A", lambda: hf.DelayPlant({0: np.eye(2), 2: np.ones((2, 1))}, [1, 0], [1, 0])),
        ("2x2 matrix", lambda: hf.feedback_loop(cases.WOOD_BERRY, 1, delay=[1, 2, 3])),
        ("whole number", lambda: hf.feedback_loop(control.tf(1, [1, 0], 0.1), 1, delay=0.25)),
        ("limits are 200 and 50", lambda: hf.DelayPlant({1: np.eye(60)}, np.ones(60), np.ones(60))),
        ("delay=delay", lambda: hf.tune_pid(cases.WOOD_BERRY, delay=1)),
        ("other delays", lambda: hf.tune_pid(hf.DelayPlant({0: -1, 1: -0.5}, 1, 1))),
        ("H2.*has a delay", lambda: evaluated(1 / s, 0.1, 1, objective=hf.H2("r", "y"))),
        ("only min_decay", lambda: evaluated(1 / s, 0.1, 1, objective=hf.PoleRegion(min_damping=0.5))),
        ("Distance.*has a delay", lambda: evaluated(1 / s, 0.1, 1, objective=hf.DistanceToInstability())),
    ],
)
def test_refusals(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
