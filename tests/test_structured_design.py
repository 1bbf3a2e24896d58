"""Each structure from end to end, against searches and norms that share no code with hifoopy."""

import control
import numpy as np
import pytest
import scipy.signal
import scoring
from numpy import nan
from scipy import optimize
from structure_checks import generalised

import hifoopy as hf

s = control.tf("s")


def design(plant, structure, **options):
    sizes = {"nmeas": 1, "ncon": 1} | options
    return hf.design_controller(plant, structure=structure, workers=1, **sizes)


def tracking(dt=0):
    """Weighted error and effort for 1/(s + 1)², with the reference as w and the error as y."""
    A = np.array([[-1, 1, 0], [0, -1, 0], [-1, 0, -0.01]])
    C1, C2 = np.array([[-0.5, 0, 0.5], [0, 0, 0]]), -np.eye(1, 3)
    D11, D12 = np.array([[0.5], [0]]), np.array([[0], [0.1]])
    plant = generalised(A, np.eye(3, 1, -2), np.eye(3, 1, -1), C1, C2, D11, D12, np.eye(1))
    return plant.sample(dt) if dt else plant


def regulator(dt=0, noise=0.0):
    """Two coupled lags with a disturbance, a control and a measurement each."""
    A, identity, zero = np.array([[0.3, 1.0], [-0.4, -1.0]]), np.eye(2), np.zeros((2, 2))
    C1, D12 = np.vstack([identity, zero]), np.vstack([zero, identity])
    plant = generalised(A, identity, identity, C1, identity, np.zeros((4, 2)), D12, noise * identity[::-1])
    return plant.sample(dt) if dt else plant


def noisy():
    """An oscillator with sensor noise, so that only strictly proper controllers have a finite H2 norm."""
    A, B = np.array([[0, 1], [-1, -0.4]]), np.eye(2, 1, -1)
    C1, D21 = np.diag([1.0, 0]), np.array([[0, 0.3]])
    return generalised(A, B @ np.eye(1, 2), B, C1, np.eye(1, 2), np.zeros((2, 2)), 0.5 * B, D21)


def norm(plant, controller, kind="hinf"):
    controller = (
        control.ss(controller) if isinstance(controller, control.LTI) else control.ss([], [], [], controller)
    )
    loop = plant.lft(controller)
    if (abs(loop.poles()) - 1 if plant.dt else loop.poles().real).max() > -1e-9:
        return 1e9
    return control.linfnorm(loop, 1e-9)[0] if kind == "hinf" else control.norm(loop, 2, print_warning=False)


def brute_force(cost, box, points=5):
    start = optimize.brute(cost, box, Ns=points, finish=None)
    options = {"xatol": 1e-3, "fatol": 1e-5}
    return optimize.minimize(cost, start, method="Nelder-Mead", bounds=box, options=options).fun


def pid(dt=0, kp=0, ki=None, kd=None, tf=None):
    parts = [(0, 1, ki, 0)] * (ki is not None) + ([] if kd is None else [(-1 / tf, 1, -kd / tf**2, kd / tf)])
    a, b, c, d = np.array(parts).T
    controller = control.ss(np.diag(a), b[:, None], c[None], kp + d.sum())
    return controller.sample(dt, "tustin") if dt else controller


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_pi_matches_brute_force(dt):
    plant = tracking(dt)
    result = design(plant, hf.PID("PI"))
    assert result.value == pytest.approx(
        brute_force(lambda p: norm(plant, pid(dt, *p)), [(0, 3)] * 2), rel=2e-3
    )
    assert result.value == pytest.approx(norm(plant, pid(dt, **result.parameters)), rel=1e-6)
    assert result.controller.dt == dt and result.lower_bound <= result.value


def test_a_bounded_pid_matches_brute_force():
    plant, bounds = tracking(), {"kp": (0, 1), "ki": (0, 2), "kd": (0, 2)}
    result = design(plant, hf.PID(tf=0.2, bounds=bounds))
    best = brute_force(lambda p: norm(plant, pid(0, *p, 0.2)), [*bounds.values()], 4)
    assert result.value == pytest.approx(best, rel=2e-3)
    assert 1 - 1e-4 < result.parameters["kp"] <= 1 and result.parameters["tf"] == 0.2


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_pid_never_ends_worse_than_its_pi_start(dt):
    plant = tracking(dt)
    start = design(plant, hf.PID("PI"), starts=1)
    assert design(plant, hf.PID(), initial=start, starts=1).value <= start.value


def test_a_proportional_start_serves_a_pi():
    plant = tracking()
    assert design(plant, hf.PID("PI"), initial=1.0, starts=1).value <= norm(plant, [[1.0]])


@pytest.mark.parametrize("bounds", [{}, {"kp": (-0.3, 0), "kd": (0, 1)}])
def test_a_pd_for_h2_is_strictly_proper_and_matches_brute_force(bounds):
    plant = noisy()
    result = design(plant, hf.PID("PD", bounds=bounds), objective="h2")
    box = [(0.01, 50), bounds.get("kp", (-2, 2))]
    best = brute_force(lambda p: norm(plant, control.ss(-p[0], p[0], p[1], 0), "h2"), box, 6)
    assert result.value == pytest.approx(best, rel=2e-3) and result.controller.D == 0
    assert result.parameters["kp"] == pytest.approx(-result.parameters["kd"] / result.parameters["tf"])


def test_a_companion_pattern_reaches_the_h2_optimum():
    plant = noisy()
    result = design(plant, hf.Pattern(a=[[0, 1], [nan, nan]], b=[0, 1]), objective="h2")
    assert result.value == pytest.approx(norm(plant, control.h2syn(plant, 1, 1), "h2"), rel=1e-5)
    K = result.controller
    assert (K.A[0].tolist(), K.B.tolist(), K.D) == ([0, 1], [[0], [1]], 0)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("kind", ["hinf", "h2"])
def test_three_ways_to_write_a_diagonal_gain_match_brute_force(dt, kind):
    plant, box = regulator(dt, noise=0.5 * (kind == "hinf")), [(-4, 1)] * 2
    best = brute_force(lambda p: norm(plant, np.diag(p), kind), box)
    for structure in (
        hf.Decentralized(),
        hf.Pattern(d=np.diag([nan, nan])),
        hf.Parametric(np.diag, [0, 0], box),
    ):
        result = design(plant, structure, objective=kind, nmeas=2, ncon=2)
        assert result.value == pytest.approx(best, rel=2e-3)
        assert result.controller.D[0, 1] == result.controller.D[1, 0] == 0


def test_a_constraint_holds_with_a_structure():
    plant, limit = regulator(), 1.3
    structure = hf.Pattern(d=[[nan, -0.1], [0, nan]])
    result = design(plant, structure, objective="h2", constraints=[hf.Hinf() <= limit], nmeas=2, ncon=2)

    def cost(p, kind):
        return norm(plant, [[p[0], -0.1], [0, p[1]]], kind)

    constraint = {"type": "ineq", "fun": lambda p: limit - cost(p, "hinf")}
    best = optimize.minimize(cost, [-2, -1], args="h2", constraints=constraint, method="COBYLA")
    assert result.value == pytest.approx(best.fun, rel=2e-3) and result.controller.D[0, 1] == -0.1
    assert limit * (1 - 1e-3) < norm(plant, result.controller) <= limit * (1 + 1e-6)


def test_blocks_of_different_kinds_improve_on_a_static_start():
    plant, start = regulator(), -np.diag([2.0, 1.0])
    result = design(plant, hf.Decentralized([1, hf.PID("PD")]), initial=start, starts=2, nmeas=2, ncon=2)
    assert result.value == pytest.approx(norm(plant, result.controller), rel=1e-6)
    assert result.value < norm(plant, start)
    assert result.controller(1j)[0, 1] == result.controller(1j)[1, 0] == 0


def test_a_parametric_transfer_function_equals_the_pid_it_describes():
    plant = tracking()
    structure = hf.Parametric(lambda k, ti: control.tf([k * ti, k], [ti, 0]), [0.1, 5], {"ti": (0.01, 100)})
    result, reference = design(plant, structure, starts=2), design(plant, hf.PID("PI"))
    assert result.value == pytest.approx(reference.value, rel=1e-4)
    assert result.parameters["k"] == pytest.approx(reference.parameters["kp"], rel=1e-2)


def test_a_pattern_with_nothing_free_is_evaluated():
    assert design(tracking(), hf.Pattern(d=2)).value == pytest.approx(norm(tracking(), [[2.0]]), rel=1e-6)


def test_a_start_outside_the_structure_is_refused():
    with pytest.raises(ValueError, match="initial.*kp = 2 lies outside"):
        design(tracking(), hf.PID("PI", bounds={"kp": (0, 1)}), initial=2 + 1 / s)


@pytest.mark.parametrize("form", ["zpk", "tf"])
def test_a_parametric_transfer_function_at_fast_sampling(form):
    def lead_and_lag(dt):
        def controller(k, a, b):
            zeros, poles = np.array([-a, -1.0]), np.array([-b, -0.01])
            if not dt:
                return scipy.signal.ZerosPolesGain(zeros, poles, k)
            system = scipy.signal.ZerosPolesGain(np.exp(zeros * dt), np.exp(poles * dt), k, dt=dt)
            return system if form == "zpk" else control.tf(system.to_tf().num, system.to_tf().den, dt)

        return hf.Parametric(controller, [1, 2, 5], bounds={"a": (0.1, 100), "b": (0.1, 100)})

    s = control.tf("s")
    plant, dt = hf.mixed_sensitivity(1 / (s + 1) ** 3, (s / 2 + 0.3) / (s + 0.01), 0.1), 1e-3
    continuous, fast = (
        hf.design_controller(scoring.sampled(plant, h), structure=lead_and_lag(h), starts=1, workers=1)
        for h in (0, dt)
    )
    assert fast.value == pytest.approx(continuous.value, rel=3e-3)
