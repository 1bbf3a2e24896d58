"""Designs for uncertain plants, checked by polynomials on dense samples."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pytest

import hifoopy as hf

s = control.tf("s")
JW = 1j * np.geomspace(1e-4, 1e4, 1500)


def dense_sample(plant, count=400):
    """The corners, and random points of which many lie on faces. One column for each parameter."""
    low, _, high = np.array(list(plant.ranges.values())).T
    inner = np.random.default_rng(1).uniform(-0.25, 1.25, (count, len(low))).clip(0, 1)
    return (low + (high - low) * np.vstack([list(itertools.product((0, 1), repeat=len(low))), inner])).T


def loops(gains, numerator, *denominator):
    """S on a grid, and the poles, for a PID round each process. The coefficients are arrays."""
    kp, ki, kd, tf = (gains.get(name, 0.0) for name in ("kp", "ki", "kd", "tf"))
    top, bottom = np.array([kp * tf + kd, kp + ki * tf, ki]), [tf, 1, 0]
    S, poles = [], []
    for gain, *den in zip(*np.broadcast_arrays(numerator, *denominator), strict=True):
        closed = np.polyadd(opened := np.polymul(den, bottom), gain * top)
        S.append(np.polyval(opened, JW) / np.polyval(closed, JW))
        poles.append(np.roots(closed))
    assert np.real(poles).max() < 0
    return np.array(S), np.array(poles)


def lags(theta):
    return np.polymul([1 + 0.8 * np.cos(theta), 1], [0.02, 0.3, 1])


def lagging(theta):
    """1 / lags, in state space, which is quicker to build."""
    rates = np.array([1 / (1 + 0.8 * np.cos(theta)), 5, 10])
    return rates[:, None] * (np.eye(3, k=-1) - np.eye(3)), [rates[0], 0, 0], [0, 0, 1]


def lag(a):
    """dx/dt = a x + w + u, y = x, z = (x, u)."""
    return hf.Plant(a, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])


def test_each_goal_of_a_dc_motor_has_its_own_worst_case():
    def loop(R, K, L=0.5, F=0.2, J=0.02):  # benchmarks/uncertain_cost.py designs for all five
        return hf.feedback_loop(([[-R / L, -K / L], [K / J, -F / J]], [1 / L, 0], [0, 1]), hf.PID())

    plant = hf.Uncertain(loop, R=(1.2, 2.8), K=(0.012, 0.019))
    goals = [hf.Sensitivity("y", 1.25 * s / (s + 2)), hf.Gain("r", "y", 10 / s), hf.PoleRegion(0.1, 0.7, 25)]
    design = hf.design_controller(plant, objective=goals, starts=1, workers=1)

    R, K = dense_sample(plant, 100)
    S, poles = loops(design.parameters["C"], K, 0.01, 0.02 * R + 0.1, K**2 + 0.2 * R)
    region = np.max([-0.1 / poles.real, -0.7 * abs(poles) / poles.real, abs(poles) / 25])
    sampled = [abs(S * (JW + 2) / (1.25 * JW)).max(), abs((1 - S) * JW / 10).max(), region]
    assert design.value < 1.347
    assert sampled == pytest.approx([goal.value for goal in design.goals], rel=1e-3)


def test_worst_case_inside_the_box():
    plant = hf.Uncertain(lambda t: hf.feedback_loop(lagging(t), hf.PID("PI")), t=(-1, 4))
    design = hf.design_controller(plant, objective=hf.Sensitivity("y", (s + 0.002) / (s / 2 + 1)), workers=1)

    S, _ = loops(design.parameters["C"], 1, *np.transpose([lags(t) for t in np.linspace(-1, 4, 150)]))
    assert design.value == pytest.approx(0.8823, rel=3e-3)
    assert abs(S * (JW / 2 + 1) / (JW + 0.002)).max() == pytest.approx(design.value, rel=1e-3)
    assert np.sin(design.worst_case["t"]) == pytest.approx(0, abs=0.01)
    assert design.uncertainty.scenarios[0] == {"t": 1.5}
    assert design.uncertainty.nominal_value < design.value


def test_a_constraint_holds_where_its_worst_case_moves_with_the_controller():
    plant = hf.Uncertain(lambda p: hf.Plant(np.sin(p), 1 + p / 4, 1, B1=1, C1=1), p=(0, 3))
    design = hf.design_controller(
        plant, objective=hf.ControllerGain(), constraints=[hf.Hinf() <= 2], workers=1
    )

    p = np.linspace(0, 3, 10_001)  # the norm is 1 / (k (1 + p/4) − sin p)
    least = ((0.5 + np.sin(p)) / (1 + p / 4)).max()
    assert least <= design.value <= least * 1.001
    assert design.constraints[0].met and 1 < design.constraints[0].worst_case["p"] < 1.5


def test_a_narrow_unstable_region_inside_is_found_and_stabilised():
    def plant(p, q):  # two modes flutter where their frequencies meet, and only near q = 0.3
        coupling, w = 0.05 * np.exp(-((q - 0.3) ** 2)), 2 + p
        A = [[0, 1, 0, 0], [-(w**2), -0.02, coupling, 0], [0, 0, 0, 1], [-coupling, 0, -5.3, -0.02]]
        return np.array(A), [0, 1, 0, 0], [0, 1, 0, 0]

    uncertain = hf.Uncertain(plant, p=(-1, 1), q=(-2, 2))
    idle = hf.evaluate(uncertain, 0, objective="spectral_abscissa", workers=1)
    assert not idle.stable and not idle.success
    assert idle.worst_case == pytest.approx({"p": 5.3**0.5 - 2, "q": 0.3}, abs=0.01)
    assert idle.value == pytest.approx(np.linalg.eigvals(plant(**idle.worst_case)[0]).real.max())

    design = hf.design_controller(uncertain, objective="stabilize", workers=1)
    feedback = design.controller.D.item() * np.diag([0, 1, 0, 0])
    assert (
        max(np.linalg.eigvals(plant(p, 0.3)[0] + feedback).real.max() for p in np.linspace(0, 0.6, 300)) < 0
    )


def test_a_range_of_many_decades_is_searched_at_its_low_end_too():
    plant = hf.Uncertain(lambda k: (-2 + np.exp(-(np.log(k / 3e-3) ** 2) * 4), 1, 1), k=(1e-5, 1e3))
    design = hf.evaluate(plant, 0, objective="spectral_abscissa", workers=1)
    assert (design.value, design.worst_case["k"]) == pytest.approx((-1, 3e-3), rel=2e-3)


def test_sampled_time_with_a_target():
    plant = hf.Uncertain(lambda a: (a, 1, 1, 0, 0.1), a=(0.5, 1.5))
    best = hf.design_controller(plant, objective="spectral_abscissa", workers=1)
    assert (best.value, best.controller.D.item()) == pytest.approx((0.5, -1), rel=1e-3)
    enough = hf.design_controller(plant, objective="spectral_abscissa", target=0.8, workers=1)
    assert enough.status is hf.Status.TARGET_REACHED
    assert enough.value == pytest.approx(0.5 + abs(1 + enough.controller.D.item())) and enough.value <= 0.8


def test_a_list_that_mixes_uncertain_plants_lists_and_plain_ones():
    pair = hf.Uncertain(lambda a: [lag(a), lag(2 * a)], a=(-1, 1))
    plants = [lag(3), pair, hf.Uncertain(lambda b: lag(-(b**2)), b=(-1, 2))]
    goals = [hf.Hinf(outputs=0, plant=2), hf.Hinf(outputs=0, plant=3, weight=3)]
    design = hf.evaluate(plants, -4, objective=goals, constraints=[hf.SpectralAbscissa() <= -1.5], workers=1)
    assert [(goal.plant, goal.value) for goal in design.goals] == [
        (2, pytest.approx(0.5)),
        (3, pytest.approx(0.25)),
    ]
    assert design.worst_case == pytest.approx({"b": 0}, abs=0.01)
    assert [each.met for each in design.constraints] == [False, True, True, True]
    assert len(design.closed_loop) == 4 and "on plant 0: -1," in design.message

    fast = [hf.SpectralAbscissa(plant=2) <= -5]
    design = hf.design_controller(plants, objective=hf.ControllerGain(), constraints=fast, workers=1)
    assert design.value == pytest.approx(7, rel=1e-5)


def test_slack_orders_and_a_start():
    plant = hf.Uncertain(lag, a=(-1, 2))  # the norm falls to 1 as the gain grows
    tame = hf.design_controller(plant, slack=0.01, starts=1, workers=1)
    k = -tame.controller.D.item()
    assert tame.value == pytest.approx(np.hypot(1, k) / (k - 2))
    assert 1 <= tame.best_value < tame.value <= 1.01 * tame.best_value and k < 500
    assert (
        hf.design_controller(plant, initial=-1e5, max_time=0, workers=1).value
        <= np.hypot(1, 1e5) / (1e5 - 2) + 1e-9
    )

    loop = hf.Uncertain(lambda a: hf.feedback_loop((a, 1, 1), 0), a=(-1, 1))
    goals = [hf.Sensitivity("y", (s + 0.2) / (s / 2 + 1)), hf.Gain("r", "u", 4)]
    designs = hf.design_orders(loop, [0, 1], objective=goals, starts=1, workers=1)
    assert [each.order for each in designs] == [0, 1] and designs[1].value < designs[0].value


def test_a_box_that_no_controller_stabilises():
    with pytest.raises(hf.DesignError, match="No stabilising controller") as caught:
        hf.design_controller(
            hf.Uncertain(lambda b: (1, b, 1), b=(-1, 2)), objective="stabilize", starts=2, workers=1
        )
    assert not caught.value.design.stable and caught.value.design.worst_case


def test_the_answer_does_not_depend_on_the_workers():
    plant = hf.Uncertain(lambda p, q: hf.Plant(np.sin(3 * p) - q**2, 1, 1, B1=1, C1=1), p=(0, 1), q=(-1, 2))
    options = dict(objective=[hf.Hinf(), hf.ControllerGain()], starts=2)
    alone = hf.design_controller(plant, workers=1, **options)
    assert alone.value == pytest.approx((1 + 5**0.5) / 2, rel=2e-3)
    with ThreadPoolExecutor(3) as executor:  # which pickles all that a cluster does
        shared = hf.design_controller(plant, workers=executor, **options)
    assert (shared.value, shared.worst_case) == (alone.value, alone.worst_case)
    assert shared.uncertainty.points == alone.uncertainty.points


@pytest.mark.parametrize("calls", [6, 30])
def test_every_design_that_is_handed_back_has_been_searched(calls, tmp_path):
    counter, seen = itertools.count(), []

    def plant(p):
        if next(counter) == calls:
            raise KeyboardInterrupt
        return hf.Plant(-1.5 + np.sin(p), 1, 1, B1=1, C1=1)

    def check(design):
        k = -design.controller.D.item()
        assert design.value == pytest.approx(max(abs(k), 1 / (k + 0.5)) if k > -0.5 else np.inf, rel=1e-4)

    options = dict(objective=[hf.Hinf(), hf.ControllerGain()], checkpoint=tmp_path / "best.json", workers=1)
    design = hf.design_controller(hf.Uncertain(plant, p=(0, 5)), callback=seen.append, **options)
    assert design.status is hf.Status.INTERRUPTED
    for each in (design, hf.load_design(tmp_path / "best.json"), *seen):
        check(each)
    design = hf.design_controller(hf.Uncertain(plant, p=(0, 5)), callback=lambda design: True, **options)
    assert design.status is hf.Status.STOPPED
    check(design)


def test_tune_pid():
    plant = hf.Uncertain(lambda t: lagging(t), t=(-1, 4))
    design = hf.tune_pid(plant, "PI")
    S, _ = loops(design.parameters["C"], 1, *np.transpose([lags(t) for t in np.linspace(-1, 4, 200)]))
    assert 1.398 < abs(S).max() <= 1.4
    listed = hf.tune_pid([control.tf(1, lags(t)) for t in (0, np.pi / 2, np.pi)], "PI")
    assert design.value == pytest.approx(listed.value, rel=5e-3)
    assert 1.4 < design.discretize(0.002).value < 1.41
