"""Margins, overshoot and settling time, against python-control, simulation and the closed loop's poles."""

import math
import re

import control
import numpy as np
import pytest

import hifoopy as hf

s = control.tf("s")
LOOPS = {
    "pid": (1 / (s + 1) ** 3, 1 + 0.5 / s + 0.4 * s / (0.1 * s + 1)),
    "conditionally stable": (1 / s**2 / (s / 30 + 1) ** 2, 10 * (s + 1) ** 2 / s / (s / 500 + 1)),
    "unstable process": (30 / (s**2 + 0.5 * s - 5), 2 + 3 / s + 0.5 * s / (0.01 * s + 1)),
    "three crossovers": (25 / (s**2 + 0.1 * s + 25) / s, 0.4 * (1 - s / 6) / (1 + s / 6) * 6 / (s + 6)),
    "megahertz": (1e12 / (s + 1e6) ** 2, 5e5 / s),
    "sampled": (control.c2d(1 / (s + 1) ** 2, 0.2), control.tf([2, -1.75], [1, -1], 0.2)),
}


def evaluated(g, K, **options):
    return hf.evaluate(hf.feedback_loop(g, 0), K, **options)


def is_stable(L):
    poles = control.feedback(control.ss(L)).poles()
    return abs(poles).max() < 1 if L.dt else poles.real.max() < 0


@pytest.mark.parametrize("name", LOOPS)
def test_margins_agree_with_python_control(name):
    g, K = LOOPS[name]
    (margins,), L = evaluated(g, K).margins, g * K
    gains, phases, _, _, crossovers, _ = control.stability_margins(L, returnall=True, method="poly")
    changes = 20 * np.log10(gains[(gains > 1e-8) & (gains < 1e8)])
    expected = changes[changes < 0].max(initial=-np.inf), changes[changes > 0].min(initial=np.inf)
    assert margins.gain_db == pytest.approx(expected, rel=1e-6)
    least = abs(phases).argmin()
    assert (margins.phase_deg, margins.crossover) == pytest.approx((abs(phases[least]), crossovers[least]))
    assert margins.delay == pytest.approx((np.radians(phases % 360) / crossovers).min())
    omega = np.geomspace(margins.crossover / 100, np.pi / L.dt if L.dt else 100 * margins.crossover, 20_000)
    peak = abs(1 / (1 + L(np.exp(1j * omega * L.dt) if L.dt else 1j * omega)) - 0.5).argmax()
    assert margins.disk == pytest.approx(
        control.disk_margins(L, np.sort([*omega[::400], omega[peak]]))[0], 2e-4
    )


@pytest.mark.parametrize("dt", [0, 0.1, 1e-4])
def test_random_loops_lose_stability_at_their_gain_margins(dt):
    rng, edges = np.random.default_rng(0), 0
    for _ in range(10):
        A, B, C, D = (rng.normal(size=shape) for shape in [(4, 4), (4, 1), (1, 4), (1, 1)])
        g = control.ss(A - 2.5 * np.eye(4), B, 0.5 * C, 0.3 * D * rng.integers(2))
        g = control.c2d(g, dt) if dt else g
        (margins,) = evaluated(g, 1).margins
        assert (margins.disk > 0) == is_stable(g)
        for change in margins.gain_db if margins.disk else ():
            inside = np.linspace(0, np.clip(change, -60, 60) * 0.999, 6)
            assert all(is_stable(g * 10 ** (each / 20)) for each in inside)
            if math.isfinite(change):
                edges += 1
                assert not is_stable(g * 10 ** (1.001 * change / 20))
    assert edges >= 5


def test_loops_without_a_crossover():
    (small,) = evaluated(1 / (s + 1), -0.5).margins
    assert (small.phase_deg, small.delay) == (math.inf, math.inf) and math.isnan(small.crossover)
    assert small.gain_db == pytest.approx((-math.inf, 20 * math.log10(2)))
    assert evaluated((s + 2) / (s + 1), 3).margins[0].delay == 0  # the gain stays above 1
    assert "no crossover" in str(evaluated(1 / (s + 1), 0.5))


def test_an_unstable_loop_has_no_margins():
    design = hf.evaluate([hf.feedback_loop(k / (s + 1) ** 3, 0) for k in (1, 9)], 1)
    assert [(each.plant, each.gain_db[1], each.disk > 0) for each in design.margins] == [
        (0, pytest.approx(20 * math.log10(8)), True),
        (1, 0, False),
    ]
    assert "NOT stable" in str(design) and "phase" not in str(design)


def test_the_spinning_satellite_is_robust_only_a_loop_at_a_time():
    g = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    design = evaluated(g, np.eye(2))
    first, second, both = design.margins
    assert (first.at, second.at, both.at) == (("u[0]",), ("u[1]",), ("u[0]", "u[1]"))
    assert (first.phase_deg, first.disk, second.disk) == pytest.approx((90, 2, 2))  # each sees 1/s
    assert both.disk == pytest.approx(control.disk_margins(g, np.geomspace(0.01, 10, 200))[0], rel=1e-3)
    assert "loop at a time" in str(design) and re.search(r"all at once +0\.0998", str(design))


def test_a_cascade_has_margins_at_its_blocks_and_at_the_points_of_its_goals():
    g1, g2, outer, inner = 10 / (s + 1) ** 3, 3 / (s + 2), 0.05 + 0.02 / s, 0.7 + 1.2 / s
    blocks = [
        control.ss(g2, inputs="u", outputs="y2"),
        control.ss(g1, inputs="y2", outputs="y1"),
        hf.Tunable("F", 0, inputs="r", outputs="filtered"),
        hf.Tunable("outer", 1, inputs="e1", outputs="r2"),
        hf.Tunable("inner", 1, inputs="e2", outputs="u"),
        control.summing_junction(["filtered", "-y1"], "e1"),
        control.summing_junction(["r2", "-y2"], "e2"),
    ]
    given, goal = {"F": 1, "outer": outer, "inner": inner}, hf.Sensitivity("y2", 2, open="y1")
    design = hf.evaluate(hf.Diagram(blocks), given, objective=goal)
    loops = {
        (("r2",), ()): outer * control.feedback(inner * g2) * g1,
        (("u",), ()): inner * g2 * (1 + outer * g1),
        (("y2",), ("y1",)): inner * g2,
    }
    expected = {point: control.stability_margins(L)[1] for point, L in loops.items()}
    assert {(each.at, each.open): each.phase_deg for each in design.margins} == pytest.approx(expected)
    assert re.findall(r"step (\w+) to (\w+)", str(design)) == [("r", "y1")]


@pytest.mark.parametrize("w1", [(s / 2 + 1) / (s + 0.01), (s / 2 + 1) / s])
def test_mixed_sensitivity_has_the_margins_of_its_loop(w1):
    g, K = LOOPS["pid"]
    (margins,) = hf.evaluate(hf.mixed_sensitivity(g, w1, 0.1), K).margins
    gain, phase = control.stability_margins(g * K)[:2]
    assert (margins.gain_db[1], margins.phase_deg) == pytest.approx((20 * np.log10(gain), phase))


def test_another_plant_has_them_at_its_controls_but_does_not_print_them():
    design = hf.evaluate((1, 1, 1), -2)  # L = 2/(s − 1)
    assert design.margins[0].phase_deg == pytest.approx(60) and "phase" not in str(design)


def test_a_discretized_design_has_the_margins_of_the_sampled_loop():
    g, K = LOOPS["pid"]
    sampled = evaluated(g, K).discretize(0.1)
    L = control.c2d(g, 0.1) * control.c2d(K, 0.1, "tustin")
    assert sampled.margins[0].phase_deg == pytest.approx(control.stability_margins(L, method="poly")[1], 1e-4)
    overshoot = control.step_info(control.feedback(L), np.arange(300) * 0.1)["Overshoot"]
    assert f"overshoot {overshoot:.2f}%" in str(sampled)


@pytest.mark.parametrize("name", LOOPS)
def test_overshoot_and_settling_time_agree_with_a_fine_simulation(name):
    g, K = LOOPS[name]
    found = re.search(r"overshoot (\S+)%, 2% settling time (\S+) s", str(evaluated(g, K)))
    overshoot, settling_time = map(float, found.groups())
    times = np.arange(100) * g.dt if g.dt else np.linspace(0, 2 * settling_time, 4001)
    y = control.step_response(control.feedback(g * K), times).outputs
    assert overshoot == pytest.approx(max(100 * (y.max() - 1), 0), abs=0.02)
    assert settling_time == pytest.approx(times[np.flatnonzero(abs(y - 1) > 0.02)[-1] + 1], rel=1e-3)
