import math

import cloudpickle
import control
import numpy as np
import pytest
from numpy import nan
from scipy import signal
from structure_checks import assert_gradient, controller_of, disguised, random_point, response

from hifoopy import PID, Decentralized, LeadLag, Notch, Parametric, Pattern
from hifoopy._structures.intervals import Interval
from hifoopy._structures.pid_formula import pid_system
from hifoopy._system import System

POINTS = np.array([0.3j, 2j, 1 + 5j])
COMPANION = Pattern(a=[[0, 1], [nan, nan]], b=[0, 1], d=0)


def lead(k, zero, pole):
    return [[-pole]], [[1]], [[k * (zero - pole)]], [[k]]


STRUCTURES = {
    **{kind: (PID(kind), (1, 1)) for kind in ("P", "PI", "PD", "PID")},
    "fixed filter": (PID(tf=0.05), (1, 1)),
    "bounded": (PID(bounds={"kp": (-1, 2), "ki": (0, None), "kd": (None, 1), "tf": (0.01, 10)}), (1, 1)),
    "fixed gain": (PID(bounds={"kp": (2, 2)}), (1, 1)),
    "square": (PID(), (2, 2)),
    "wide": (PID(bounds={"kp": (-2, [[1, 2, None], [3, 4, 5]])}), (2, 3)),
    "tall": (PID("PI"), (3, 2)),
    "diagonal gains": (PID(tf=0.3, diagonal=True, bounds={"ki": (0.1, 4)}), (2, 3)),
    "one integrator": (PID("PI", bounds={"ki": (0, [[0, 9], [0, 9]])}), (2, 2)),
    "set point": (PID(setpoint_weights=True), (1, 2)),
    "set points": (PID(c=0, bounds={"b": (0, [1, 2])}), (2, 4)),
    "wide set points": (PID(setpoint_weights=True), (1, 4)),
    "static": (Pattern(d=[[nan, 0.1, nan], [0, nan, nan]]), (2, 3)),
    "nothing free": (Pattern(d=[[2.0]]), (1, 1)),
    "companion": (COMPANION, (1, 1)),
    "diagonal": (Decentralized(PID("PI")), (2, 2)),
    "blocks": (Decentralized([1, PID(), 0], controls=[[2, 0], 1, 1], measurements=[1, 0, 2]), (3, 3)),
    "lead-lag": (LeadLag(), (1, 1)),
    "notch": (Notch(bounds={"frequency": (0.5, 50)}), (2, 2)),
    "series": (PID() * LeadLag() * Notch(), (1, 1)),
    "wide series": (Notch(depth=1) * PID("PI", b=0.5) * LeadLag(), (1, 2)),
    "series in a block": (Decentralized([LeadLag() * Notch(width=0.2), PID("P") * COMPANION]), (2, 2)),
    "function": (Parametric(lead, [1, 0.5, 2], bounds=[None, (0.1, 1), (0.01, 100)]), (1, 1)),
}


def bound(name, dt=0):
    structure, shape = STRUCTURES[name]
    return structure.bind(*shape, dt), shape


def realised(transfer_function):
    system = control.ss(transfer_function)
    return System(system.A, system.B, system.C, system.D, system.dt)


@pytest.mark.parametrize("dt", [0, 0.1, True])
@pytest.mark.parametrize("name", STRUCTURES)
def test_gradients_and_steps(name, dt):
    rng, (parametrization, shape) = np.random.default_rng(0), bound(name, dt)
    parametrization = cloudpickle.loads(cloudpickle.dumps(parametrization))
    x = random_point(parametrization, shape, rng)
    assert_gradient(parametrization, x, rng)
    for point in (x, 0 * x):
        steps = parametrization.steps(point, 10 ** rng.uniform(-6, 6, parametrization.gain(x).shape))
        assert steps.shape == x.shape and (steps > 0).all() and np.isfinite(steps).all()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("name", STRUCTURES)
def test_match_finds_a_controller_in_any_realisation(name, dt):
    rng, (parametrization, shape) = np.random.default_rng(1), bound(name, dt)
    for _ in range(1 if "series" in name else 3):
        given = disguised(controller_of(parametrization, random_point(parametrization, shape, rng), dt), rng)
        found = controller_of(parametrization, parametrization.match(given), dt)
        np.testing.assert_allclose(response(found, POINTS), response(given, POINTS), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_the_pid_is_its_formula(dt):
    rng, pid = np.random.default_rng(2), PID().bind(1, 1, dt)
    x = random_point(pid, (1, 1), rng)
    kp, ki, kd, tf = (pid.parameters(x)[name] for name in ("kp", "ki", "kd", "tf"))
    s = 2 / dt * (POINTS - 1) / (POINTS + 1) if dt else POINTS
    np.testing.assert_allclose(
        response(controller_of(pid, x), POINTS).ravel(), kp + ki / s + kd * s / (tf * s + 1)
    )
    assert all(type(value) is float for value in (kp, ki, kd, tf))
    assert pid.parameters(x - 1e4)["tf"] > 0


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("name", [name for name, item in STRUCTURES.items() if isinstance(item[0], PID)])
def test_every_pid_is_its_formula_with_no_spare_state(name, dt):
    rng, (pid, shape) = np.random.default_rng(2), bound(name, dt)
    x = random_point(pid, shape, rng)
    p = {"ki": 0, "kd": 0, "tf": 1, "c": 0} | pid.parameters(x)
    s = (2 / dt * (POINTS - 1) / (POINTS + 1) if dt else POINTS)[:, None, None]
    integral, derivative = p["ki"] / s, p["kd"] * s / (p["tf"] * s + 1)
    expected = p["kp"] + integral + derivative
    if "b" in p:
        expected = np.concatenate([p["kp"] * p["b"] + integral + derivative * p["c"], -expected], axis=2)
    np.testing.assert_allclose(response(controller_of(pid, x), POINTS), expected)
    np.testing.assert_array_equal(pid_system(pid.parameters(x), dt).as_gain(), pid.gain(x))
    assert pid.order == np.linalg.matrix_rank(p["ki"]) + np.linalg.matrix_rank(p["kd"])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("gains", [(3, 0, 0), (3, -2e-4, 0), (3e-7, 0, 4e-7), (0, 5e6, 0)])
def test_a_simpler_controller_starts_a_pid(gains, dt):
    s, pid = control.tf("s"), PID().bind(1, 1, dt)
    terms = [gain * term for gain, term in zip(gains, (s**0, 1 / s, s / (0.2 * s + 1)), strict=True) if gain]
    start = sum(terms[1:], terms[0])
    found = pid.parameters(pid.match(realised(start.sample(dt, "tustin") if dt else start)))
    np.testing.assert_allclose([found["kp"], found["ki"], found["kd"]], gains, rtol=1e-7)


def test_a_pattern_pads_a_lower_order_with_stable_states():
    pattern, start = Pattern(a=np.full((3, 3), nan), d=0).bind(1, 1, 0), realised(control.tf(2, [1, 4]))
    found = controller_of(pattern, pattern.match(start))
    np.testing.assert_allclose(response(found, POINTS).ravel(), 2 / (POINTS + 4))
    assert np.linalg.eigvals(found.A).real.max() < 0


@pytest.mark.parametrize(
    ("structure", "start", "reason"),
    [
        (PID("PI"), control.tf(1, [1, 1]), "not that of a PI"),
        (PID("PI", bounds={"kp": (0, 1)}), control.tf([2, 1], [1, 0]), "kp = 2 lies outside"),
        (PID("PD", tf=0.1), control.tf([2, 1], [1, 1]), "tf = 1 lies outside"),
        (PID("P", diagonal=True), control.ss([], [], [], [[1, 3], [0, 1]]), r"kp\[0, 1\] = 3 lies outside"),
        (PID("P", b=1), control.ss([], [], [], [[1, -2]]), "b = 0.5 lies outside"),
        (COMPANION, control.tf([1, 2], [1, 1]), "fixed entries"),
        (Decentralized(), control.ss([], [], [], [[1, 1e-3], [0, 1]]), "no block"),
        (Parametric(lambda k: k * k, 1.0), control.tf(-1, 1), "no values"),
    ],
)
def test_match_says_why_it_fails(structure, start, reason):
    with pytest.raises(ValueError, match=reason):
        structure.bind(*start.shape, 0).match(realised(start))


@pytest.mark.parametrize("ends", [(0.1, 0.7), (0.3, math.inf), (0.0, 0.9)])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_an_interval_is_exact_at_its_bounds_and_starts_just_inside(ends, logarithmic):
    interval = Interval(*ends, logarithmic)
    values = [interval.value(z)[0] for z in np.pi * np.linspace(-2, 2, 17)]
    for end in [end for end in ends if 0 < end < math.inf]:
        value, slope = interval.value(interval.variable(end))
        assert end in values and slope != 0 and value == pytest.approx(end, rel=1e-11)
    assert ends[0] <= min(values) and max(values) <= ends[1]


@pytest.mark.parametrize(
    "structure", [Decentralized(1), Decentralized(PID("PD")), Pattern(a=np.full((2, 2), nan))]
)
def test_idle_states_of_a_start_keep_their_pole(structure):
    parametrization, start = structure.bind(2, 2, 0), System.from_gain(np.diag([1.0, 2, -500, -500]), 2)
    found = controller_of(parametrization, parametrization.match(start))
    np.testing.assert_allclose(found.A, start.A)
    np.testing.assert_allclose(response(found, POINTS), response(start, POINTS))


def test_draws_cover_the_box_and_both_signs():
    rng, pid = np.random.default_rng(0), PID("PI", bounds={"kp": (-50, 150)}).bind(1, 1, 0)
    kp, ki = np.array([[*pid.parameters(random_point(pid, (1, 1), rng)).values()] for _ in range(200)]).T
    assert np.histogram(kp, 8, (-50, 150))[0].all() and ki.min() < 0 < ki.max()


def test_a_patterns_fixed_realisation_moves_the_scale_to_its_free_entries():
    pattern = Pattern(a=[[nan]], b=[[1]]).bind(1, 1, 0)
    np.testing.assert_allclose(pattern.steps(np.zeros(3), np.array([[6, 2], [1e4, 5]])), [6, 2e4, 5])


def test_blocks_sit_where_their_indices_say():
    blocks = Decentralized([0, PID("P")], controls=[[2, 0], 1], measurements=[1, 0]).bind(3, 2, 0)
    assert blocks.gain(np.array([1.0, 2, 3])).tolist() == [[0, 2], [3, 0], [0, 1]]
    assert blocks.parameters(np.array([1.0, 2, 3]))["kp_1"] == 3
    by_size = Decentralized(sizes=[(1, 2), (1, 1)]).bind(2, 3, 0)
    assert by_size.gain(np.array([1.0, 2, 3])).tolist() == [[1, 2, 0], [0, 0, 3]]


@pytest.mark.parametrize(
    ("function", "initial", "names"),
    [
        (lambda p: ([[-p[1]]], [[1]], [[p[0]]], 0), [2, 3], ["p0", "p1"]),
        (lambda k, a: control.tf(2 * k, [2, 2 * a]), [2, 3], ["k", "a"]),
        (lambda a, k: control.ss(-a, 1, k, 0), {"k": 2, "a": 3}, ["k", "a"]),
        (lambda p: signal.lti([p["k"]], [1, p["a"]]), {"k": 2, "a": 3}, ["k", "a"]),
        (lambda k: (-3, 1, k, 0), 2, ["k"]),
    ],
)
def test_the_forms_of_a_parametric_function(function, initial, names):
    lag = Parametric(function, initial).bind(1, 1, 0)
    np.testing.assert_allclose(response(controller_of(lag, lag.suggested), POINTS).ravel(), 2 / (POINTS + 3))
    assert [*lag.parameters(lag.suggested)] == names
    assert_gradient(lag, lag.suggested, np.random.default_rng(0))


@pytest.mark.parametrize("initial", [1.0, 2.0])
def test_differences_stay_inside_the_bounds(initial):
    calls = []
    cube = Parametric(lambda k: calls.append(k) or k**3, initial, bounds=(1, 2)).bind(1, 1, 0)
    z = cube.suggested
    assert cube.pull_back(z, np.ones((1, 1, 1)))[0] == pytest.approx(3 * initial**2 * np.sin(2 * z), rel=1e-8)
    assert 1 <= min(calls) < max(calls) <= 2


@pytest.mark.parametrize("function", [lambda k: 1 / k, lambda k: control.tf(1, [1, np.sqrt(k - 1)])])
def test_a_function_may_be_undefined_in_places(function):
    assert np.isnan(Parametric(function, 2.0).bind(1, 1, 0).gain(np.zeros(1))).any()


@pytest.mark.parametrize(("other", "order"), [([1, 3], 2), ([1, 0], 1)])
def test_a_transfer_matrix_keeps_its_order_from_a_start_at_zero(other, order):
    row = Parametric(lambda a, b: control.tf([[[a], [b, 1]]], [[[1, 0], other]]), [0, 0]).bind(1, 2, 0)
    x, s = np.array([0.7, 1.3]), POINTS
    expected = np.transpose([0.7 / s, (1.3 * s + 1) / (s + other[1])])
    np.testing.assert_allclose(response(controller_of(row, x), s)[:, 0], expected)
    assert row.order == order
    assert_gradient(row, x, np.random.default_rng(0))


@pytest.mark.parametrize("name", STRUCTURES)
def test_repr_builds_the_same_structure(name):
    text = repr(STRUCTURES[name][0])
    assert repr(eval(text, globals() | {"inf": math.inf})) == text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PID("ID"), "kind must be"),
        (lambda: PID(tf=0), "tf must be positive"),
        (lambda: PID("PI", tf=1), "no derivative"),
        (lambda: PID("PI", bounds={"kd": (0, 1)}), "tuned parameters are kp, ki"),
        (lambda: PID(bounds={"kp": (1, 0)}), "low <= high"),
        (lambda: PID(bounds={"kp": (nan, 0)}), "low <= high"),
        (lambda: PID(bounds={"kp": 1}), "pair"),
        (lambda: PID(bounds={"tf": (-1, 1)}), "tf must be positive"),
        (lambda: PID(bounds={"ki": (0, 0)}), "'PD'"),
        (lambda: PID("PI", c=0), "no derivative"),
        (lambda: PID(b="half"), "b must be a real number"),
        (lambda: PID(diagonal="no"), "True or False"),
        (lambda: PID(b=1).bind(1, 1, 0), "even number of measurements"),
        (lambda: PID(bounds={"tf": ([1, 2], 3)}), "pair"),
        (lambda: PID(bounds={"kp": ([1, 2], [3, 4, 5])}), "pair"),
        (lambda: PID(bounds={"kp": (0, np.ones((2, 2)))}).bind(3, 2, 0), "2x2, but kp is 3x2"),
        (lambda: PID(bounds={"ki": (0, [[1, 1, 1], [1, 0, 0], [1, 0, 0]])}).bind(3, 3, 0), "idle integrator"),
        (lambda: Pattern(), "at least one"),
        (lambda: Pattern(a=[[1, 2]]), "square"),
        (lambda: Pattern(a=np.eye(2), b=[[1]]), "a has 2 states"),
        (lambda: Pattern(b=0), "order"),
        (lambda: Pattern(d=[[np.inf]]), "finite"),
        (lambda: Pattern(d="free"), "numbers"),
        (lambda: Pattern(d=[[nan, 0]]).bind(1, 3, 0), "measurements is 2, but must be 3"),
        (lambda: Decentralized([0, -1]), "negative"),
        (lambda: Decentralized("PID"), "order or a structure"),
        (lambda: Decentralized([0, 0], controls=[0]), "2 for blocks, 1 for controls"),
        (lambda: Decentralized(controls=[0, 0], measurements=[1, [0, 1]]), "same measurement"),
        (lambda: Decentralized(sizes=[2, 1]), "sizes must"),
        (lambda: Decentralized().bind(2, 3, 0), "measurements 0 to 1, but the plant has 3"),
        (lambda: Decentralized(PID(b=1), sizes=[(2, 1)]).bind(2, 1, 0), "block 0"),
        (lambda: Parametric(3, [1]), "callable"),
        (lambda: Parametric(lead, [1, 2]), "does not fit"),
        (lambda: Parametric(lead, [1, 2, nan]), "initial must be finite"),
        (lambda: Parametric(lead, [1, 2, 3], bounds=[(0, 1)]), "1 pairs"),
        (lambda: Parametric(lead, [1, 2, 3], bounds={"k": (2, 3)}), "outside"),
        (lambda: Parametric(lambda p: None, [1]), "function returns"),
        (lambda: Parametric(lead, [1, 2, 3]).bind(1, 2, 0), "must be 1x2"),
        (lambda: Parametric(lambda k: control.tf(k, [1, 1]), 1).bind(1, 1, 0.1), "time bases"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_huge_block_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="limit"):
        Decentralized(10**5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_fixed_poles(dt):
    assert bound("PID", dt)[0].fixed_poles() == [bool(dt)]
    assert bound("companion", dt)[0].fixed_poles() == bound("static", dt)[0].fixed_poles() == []
    assert bound("fixed filter", dt)[0].fixed_poles() == pytest.approx([1, 0] if dt else [0, -20])
