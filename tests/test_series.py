"""Lead-lag and notch filters, and structures in series."""

import control
import numpy as np
import pytest
import scipy.optimize
from structure_checks import controller_of, random_point, response

import hifoopy as hf
from hifoopy import PID, Decentralized, LeadLag, Notch, Parametric, Pattern
from hifoopy._structures.matching import padded

POINTS = np.array([0.3j, 2j, 1 + 5j])
LOW_PASS = Parametric(lambda a: (-a, a, 1, 0), 1e3)


def fixed(structure, dt):
    return controller_of(structure.bind(1, 1, dt), np.zeros(0), dt)


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_a_lead_lag_is_its_formula(dt):
    s = 2 / dt * (POINTS - 1) / (POINTS + 1) if dt else POINTS
    found = response(fixed(LeadLag(gain=-3, zero=0.5, pole=7), dt), POINTS).ravel()
    np.testing.assert_allclose(found, -3 * (s / 0.5 + 1) / (s / 7 + 1))


@pytest.mark.parametrize("dt", [0, 1e-7, 0.01, 0.25])
def test_a_notch_keeps_its_frequency_depth_and_width(dt):
    def magnitude(omega, depth=1):
        notch = fixed(Notch(frequency=10, depth=depth, width=0.1), dt)
        return abs(response(notch, [np.exp(1j * omega * dt) if dt else 1j * omega]).item())

    assert [magnitude(omega, 0.9) for omega in (0, 10)] == pytest.approx([1, 0.1])
    low, high = (scipy.optimize.brentq(lambda w: magnitude(w) ** 2 - 0.5, 10, end) for end in (8, 12))
    assert high - low == pytest.approx(2 / dt * np.arctan(dt / 2) if dt else 1)


def test_a_series_is_the_product_in_python_controls_order():
    left, right = ([[1.0, 2], [3, 4]], [[0.0, 1, 5], [2, 1, 0]])
    lag = LeadLag(gain=1, zero=2, pole=1)
    series = (Pattern(d=left) * (lag * Pattern(d=right))).bind(2, 3, 0)
    expected = np.multiply.outer((POINTS / 2 + 1) / (POINTS + 1), np.dot(left, right))
    np.testing.assert_allclose(response(controller_of(series, np.zeros(0)), POINTS), expected)


@pytest.mark.parametrize(
    ("structure", "held"),
    [
        (LeadLag() * Notch(), []),
        (LeadLag() * LeadLag(), ["gain_1"]),
        (LeadLag() * PID(), ["gain_0"]),
        (PID("PI") * PID("PD"), ["kp_1"]),
        (PID("PI") * LeadLag(bounds={"gain": (0, 5)}), ["kp_0"]),
        (PID("PI") * Decentralized(LeadLag()), ["gain_0_1"]),
        (LeadLag() * Parametric(lambda k, a: (-a, a, k, 0), [1e-4, 1e3]), ["gain_0"]),
        (LOW_PASS * LeadLag(), []),
        (Decentralized(Notch()) * PID(), []),
        (PID("PI", bounds={"kp": (2, 2)}) * LeadLag(), []),
    ],
)
def test_a_series_has_exactly_one_overall_gain(structure, held):
    series = structure.bind(1, 1, 0)
    parameters = series.parameters(random_point(series, (1, 1), np.random.default_rng(0)))
    assert [name for name, value in parameters.items() if value == 1] == held


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_pid_starts_a_pid_with_a_notch(dt):
    start = fixed(PID("PI", bounds={"kp": (2, 2), "ki": (3, 3)}), dt)
    series = (PID("PI") * Notch()).bind(1, 1, dt)
    found = series.parameters(x := series.match(padded(start, 3, dt, 0.5 if dt else -4)))
    assert [found["kp_0"], found["ki_0"], found["depth_1"]] == pytest.approx([2, 3, 0], abs=1e-5)
    poles = np.sort(np.linalg.eigvals(controller_of(series, x).A).real)
    assert poles[:2] == pytest.approx([0.5 if dt else -4] * 2, rel=0.1)
    assert series.fixed_poles() == [bool(dt)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Notch(depth=20), "depth must be from 0 to 1, not 20"),
        (lambda: Notch(bounds={"frequency": (-1, 5)}), "frequency must be positive"),
        (lambda: Notch(frequency=40).bind(1, 1, 0.1), "Nyquist frequency, 31.4"),
        (lambda: LeadLag(pole=0), "pole must be positive"),
        (lambda: LeadLag(pole=1, bounds={"pole": (1, 2)}), "tuned parameters are gain, zero"),
        (lambda: (PID() * PID(b=1)).bind(1, 1, 0), "factor 1 of the series"),
        (lambda: PID() * 2, "unsupported operand"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_the_advice_for_a_plant_that_is_not_square_works():
    with pytest.raises(ValueError, match=r"LeadLag\(\) \* PID\('P'\)"):
        LeadLag().bind(1, 2, 0)
    assert (LeadLag() * PID("P")).bind(1, 2, 0).size == 4


def test_a_full_pi_decouples_a_static_plant():
    """With G ki = k I, S = s/(s + k) and T = k/(s + k), so the weights 1/s and s balance at k = 1."""
    g, s = np.array([[2.0, 100], [-1, 300]]), control.tf("s")
    plant = hf.mixed_sensitivity(control.ss([], [], [], g), 1 / (s + 1e-3), None, s / (1e-3 * s + 1))
    goals = [hf.Hinf(outputs="z1"), hf.Hinf(outputs="z3")]
    design = hf.design_controller(
        plant, structure=PID("PI", bounds={"kp": (0, 0)}), objective=goals, starts=2, workers=1
    )
    assert design.value == pytest.approx(1, rel=2e-3)
    np.testing.assert_allclose(g @ design.parameters["ki"], np.eye(2), atol=0.05)
