"""One system gives the same norms and the same verdict on stability, in whichever form it is written."""

import warnings
from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import hifoopy as hf
from hifoopy._io.transfer import realize_zpk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

s = control.tf("s")
# Samples in each radian of the fastest pole; 0 is continuous time.
RATES = [0, 10, 100, 1000, 10_000]
MARGINAL = {"stable": [], "integrator": [0], "two integrators": [0, 0], "undamped": [0.7j, -0.7j]}


def random_roots(rng, count, either_side=False):
    """Real, repeated and lightly damped ones."""
    roots = []
    while len(roots) < count:
        speed, damping = 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-2, -0.1)
        if count - len(roots) > 1 and rng.random() < 0.4:
            roots += [speed * (-damping + sign * 1j * np.sqrt(1 - damping**2)) for sign in (1, -1)]
        elif roots and np.isreal(roots[-1]) and rng.random() < 0.3:
            roots.append(roots[-1])
        else:
            roots.append(-speed * (rng.choice([1, -1]) if either_side else 1))
    return np.array(roots)


def forms(zeros, poles, gain, dt):
    """State space, transfer function, and zeros and poles. Tustin's rule gives all three in closed form."""
    g = control.zpk(zeros, poles, gain)
    if not dt:
        return control.ss(g), g, scipy.signal.ZerosPolesGain(zeros, poles, gain)
    roots = scipy.signal.ZerosPolesGain(*scipy.signal.bilinear_zpk(zeros, poles, gain, 1 / dt), dt=dt)
    return control.c2d(control.ss(g), dt, "tustin"), control.c2d(g, dt, "tustin"), roots


def unless_coarse(system):
    """The plant, or None if it comes with the warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plant = hf.load_plant(system)
    assert all("too coarse" in str(warning.message) for warning in caught)
    return None if caught else plant


def response(plant, point):
    return plant.C @ np.linalg.solve(point * np.eye(plant.nstates) - plant.A, plant.B) + plant.D


def matrix(rows, dt=0):
    """The transfer matrix of these entries, each sampled by itself if it is not yet."""
    rows = [[control.c2d(g, dt) if dt and not g.dt and g.num[0][0].any() else g for g in row] for row in rows]
    return control.tf(
        *([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den")), dt
    )


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("kind", MARGINAL)
def test_every_form_has_the_same_norms_and_verdict(kind, rate):
    for seed in range(6):
        rng = np.random.default_rng([seed, rate])
        damped = random_roots(rng, 1 + seed)
        zeros, poles = random_roots(rng, rng.integers(1 + seed), True), np.r_[damped, MARGINAL[kind]]
        gain, dt = abs(damped.prod() / zeros.prod()), rate and 1 / rate / abs(poles).max()
        state_space, ratio, roots = forms(zeros, poles, gain, dt)
        norms = (hf.hinf_norm(state_space), hf.h2_norm(state_space)) if kind == "stable" else (np.inf, np.inf)
        if kind == "stable":  # Tustin's rule keeps the peak gain
            assert norms[0] == pytest.approx(control.linfnorm(control.zpk(zeros, poles, gain))[0], rel=1e-6)
        plant = unless_coarse(ratio)
        assert plant or rate ** len(poles) > 1e5
        for each, accuracy in [(hf.load_plant(roots), 1e-6)] + [(plant, 3e-3 if dt else 1e-9)] * bool(plant):
            assert each.nstates == len(poles)
            assert (hf.hinf_norm(each), hf.h2_norm(each)) == pytest.approx(norms, rel=accuracy)


@pytest.mark.parametrize(
    ("poles", "rate"),
    [([-1, -2], 10_000), ([0, -1], 10), ([0, -1], 1000), ([0.5, -2], 0), ([0.5, -2], 10_000)],
)
def test_a_loop_designed_round_any_form_holds_for_the_system(poles, rate):
    dt = rate and 0.5 / rate
    g, weight = control.zpk([-3], poles, 1), control.zpk([-1], [-0.1], 0.5)
    for form in forms([-3], poles, 1, dt)[1:]:
        plant = hf.mixed_sensitivity(form, forms([-1], [-0.1], 0.5, dt)[0], 0.5)
        design = hf.design_controller(plant, order=0, starts=1, workers=1)
        # Tustin's rule commutes with a static gain, and keeps both stability and the peak gain.
        k = design.controller.D.item()
        weights = control.tf([[weight.num[0][0]], [[0.5 * k]]], [[weight.den[0][0]], [[1]]])
        loop = control.ss(weights) * control.ss(control.feedback(1, g * k))
        assert design.stable and (loop.poles().real < 0).all()
        assert design.value == pytest.approx(control.linfnorm(loop)[0], rel=1e-5)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("kind", MARGINAL)
def test_a_transfer_matrix_has_the_states_and_the_verdict_of_its_source(kind, rate):
    for seed in range(3):
        rng = np.random.default_rng([seed, rate])
        poles = np.r_[random_roots(rng, 1 + seed), MARGINAL[kind]]
        A, n = scipy.linalg.companion(np.poly(poles).real), len(poles)
        source = control.ss(A, rng.normal(size=(n, 2)) * [1, 100], rng.normal(size=(2, n)), 0)
        dt = rate and 1 / rate / abs(poles).max()
        system = control.c2d(source, dt) if dt else source
        plant = unless_coarse(control.tf(system))
        assert plant or rate**n > 1e5
        if plant:
            assert plant.nstates == n
            assert hf.hinf_norm(plant) == pytest.approx(
                hf.hinf_norm(system) if kind == "stable" else np.inf, 3e-3
            )
            point = np.exp(0.5j * dt) if dt else 0.5j
            assert_allclose(response(plant, point), system(point), rtol=3e-3 if dt else 1e-7)


@pytest.mark.parametrize("dt", [0, 0.1, 0.002])
@pytest.mark.parametrize(
    ("rows", "states"),
    [
        ([[1 / s, 2 / (s * (s + 1))]], 2),
        ([[1 / (s * (s + 2))], [1 / (s * (s + 1))]], 3),
        ([[1 / s**2, 1 / (s**2 * (s + 5))], [2 / s**2, 2 / s**2]], 5),
        ([[1 / (s - 1), 1 / ((s - 1) * (s + 3))]], 2),
        ([[1 / (s**2 + 4), 1 / ((s**2 + 4) * (s + 3))]], 3),
        ([[1 / s, 0 * s], [0 * s, 1 / s]], 2),
    ],
)
def test_entries_sampled_one_by_one_share_their_poles(rows, states, dt):
    system = matrix(rows, dt)
    plant, point = hf.load_plant(system), np.exp(0.3j * dt) if dt else 0.3j
    assert plant.nstates == states
    assert hf.hinf_norm(plant) == np.inf
    assert_allclose(response(plant, point), system(point, squeeze=False), rtol=1e-4, atol=1e-12)


def test_integrators_are_shared_in_stiff_systems_and_behind_delays():
    stiff = hf.load_plant(matrix([[1 / (s**2 * (s + 1e-4) * (s + 1e4)), 1 / (s**2 * (s + 1e3))]]))
    assert stiff.nstates == 5 and np.count_nonzero(np.linalg.eigvals(stiff.A) == 0) == 2
    assert_allclose(response(stiff, 1e4j), [[-1e-16 / (1j + 1e-8) / (1j + 1), -1e-11 / (10j + 1)]], rtol=1e-7)
    z = control.tf([1, 0], 1, 0.1)
    rows = [[control.c2d(1 / (s * (s + 1)), 0.1) / z**40], [control.c2d(1 / (s * (s + 2)), 0.1) / z**25]]
    poles = np.linalg.eigvals(hf.load_plant(matrix(rows, 0.1)).A)
    assert poles[abs(poles) > 0.95].tolist() == [1]


@pytest.mark.parametrize("pole", [1, 0, 2j])
@pytest.mark.parametrize("gap", [1e-5, 1e-9, 1e-11])
def test_a_near_cancellation_of_a_pole_that_is_not_stable_stays(pole, gap):
    poles = np.unique([pole, np.conj(pole)])
    for g in (
        forms(poles - gap, np.r_[poles, -3], 1, 0)[1:] + forms(poles - gap, np.r_[poles, -3], 1, 0.1)[1:]
    ):
        assert hf.load_plant(g).nstates == len(poles) + 1
        assert hf.hinf_norm(g) == np.inf
    g = control.zpk(poles - gap, np.r_[poles, -3], 1)
    assert hf.hinf_norm(matrix([[g, 1 / (s + 3)], [1 / (s + 2), g]])) == np.inf


def test_nearly_equal_copies_and_tiny_unstable_entries_stay():
    assert (
        hf.load_plant(matrix([[1 / (s - 1), 1 / (s - 1)], [1 / (s - 1), (1 + 1e-9) / (s - 1)]])).nstates == 2
    )
    assert hf.hinf_norm(matrix([[1 / (s + 1), 1e-18 / (s - 1)], [1 / (s + 1), 1 / (s + 1)]])) == np.inf
    assert hf.load_plant((s + 1e-10) / (s * (s + 1e6))).nstates == 2


def test_very_slow_poles_in_a_matrix_are_not_taken_for_integrators():
    weight, orbit = 1 / ((s + 1e-8) * (s / 1e6 + 1)), 1 / ((s**2 + 1e-6) * (s / 1e4 + 1))
    assert hf.hinf_norm(matrix([[weight, 0 * s], [0 * s, weight]])) == pytest.approx(1e8)
    assert_allclose(
        response(hf.load_plant(matrix([[orbit], [s * orbit]])), 2e-3j), [[-1e6 / 3], [-2e3j / 3]], 1e-6
    )


def test_an_exact_cancellation_goes():
    for g in forms([0.1], [0.1, -0.3], 1, 0)[1:] + forms([0.1], [0.1, -0.3], 1, 0.5)[1:]:
        assert hf.hinf_norm(g) == pytest.approx(1 / 0.3)
    average = control.tf(np.r_[1, np.zeros(49), -1] / 50, np.r_[1, -1, np.zeros(49)], 1)
    assert (hf.hinf_norm(average), hf.h2_norm(average)) == pytest.approx((1, 50**-0.5))


def test_a_sampled_transfer_function_is_realised_to_the_last_digits():
    g = control.c2d((s + 3) / ((s + 1) ** 2 * (s**2 + s + 4)), 0.002)
    exact = sum(map(Fraction, g.num[0][0])) / sum(map(Fraction, g.den[0][0]))
    assert response(hf.load_plant(g), 1).item() == pytest.approx(float(exact), rel=1e-11)


@pytest.mark.parametrize(
    "g",
    [
        control.tf(scipy.signal.firwin(60, 0.2), np.eye(1, 60)[0], 1),
        control.tf(1, np.r_[1, np.zeros(39), -0.9], 1),
        control.tf([1, 0.5], np.r_[np.poly([0.999, 0.99]), np.zeros(60)], 1),
        control.tf([3, -5.9, 2.901], [1, 0, -1], 1),
    ],
    ids=["taps", "comb", "delay", "Tustin's PID"],
)
def test_sampled_poles_far_from_one(g):
    plant = hf.load_plant(g)
    for point in np.exp([1e-3j, 0.3j, 3j]):
        assert response(plant, point).item() == pytest.approx(g(point), rel=1e-8)
    assert hf.spectral_abscissa(plant) == pytest.approx(abs(np.roots(g.den[0][0])).max(), abs=1e-9)


def test_zeros_and_poles_of_high_order_keep_their_response():
    zeros, poles, gain = scipy.signal.ellip(14, 0.1, 80, 1e-3, output="zpk")
    plant = hf.load_plant(scipy.signal.ZerosPolesGain(zeros, poles, gain, dt=1))
    omega = np.pi * np.array([1e-4, 0.999e-3, 1.1e-3, 0.5])
    expected = scipy.signal.freqz_zpk(zeros, poles, gain, omega)[1]
    assert_allclose([response(plant, z).item() for z in np.exp(1j * omega)], expected, rtol=1e-7)
    assert hf.hinf_norm(plant) == pytest.approx(1, rel=1e-7)


def test_a_matrix_of_zeros_and_poles_shares_its_poles():
    slow, pair = 1 - 1e-5, 1 + 1e-4 * np.array([-0.1 + 1j, -0.1 - 1j])
    zeros, poles = [[[], [slow]], [[], []]], [[[1, slow], [1, *pair]], [[], pair]]
    plant = hf.Plant(**realize_zpk(zeros, poles, [[1e-10, 1e-8], [2, 1e-8]], True), dt=1)
    z = np.exp(3e-5j)
    row = [1e-10 / (z - 1) / (z - slow), 1e-8 * (z - slow) / (z - 1) / (z - pair).prod()]
    assert plant.nstates == 4
    assert_allclose(response(plant, z), [row, [2, 1e-8 / (z - pair).prod()]], rtol=1e-8)


@pytest.mark.parametrize(
    ("g", "dt"),
    [(1 / (s + 1) ** 6, 1e-3), (1e-9 / (s + 1) ** 2, 1e-3), (1 / ((s + 1) ** 3 * (s + 0.003)), 1e-3)],
    ids=["high order", "small gain", "slow pole"],
)
def test_coarse_coefficients_get_a_warning_whose_advice_works(g, dt):
    for use in (hf.hinf_norm, lambda system: hf.mixed_sensitivity(system, 1)):
        with pytest.warns(UserWarning, match=r"too coarse.*control.c2d\(control.ss\(g\), dt\)") as caught:
            use(control.c2d(g, dt))
        assert [warning.filename for warning in caught] == [__file__]
    assert hf.hinf_norm(control.c2d(control.ss(g), dt)) == pytest.approx(g.dcgain(), rel=1e-8)


def test_a_cancellation_that_rounding_may_have_spoilt_gets_a_warning():
    with pytest.warns(UserWarning, match="whether an unstable or marginal pole cancels"):
        assert hf.hinf_norm(control.c2d((s - 1) / ((s - 1) * (s + 2) * (s + 3)), 1e-3)) == np.inf


def test_initial_may_be_a_fast_sampled_transfer_function():
    g, weight, k = 1 / (s + 1) ** 2, 1 / (s + 0.01), 2 * (s + 1) * (s + 0.5) / (s * (s + 10))
    plant = hf.mixed_sensitivity(*(control.c2d(control.ss(each), 1e-3, "tustin") for each in (g, weight)))
    start = control.c2d(k, 1e-3, "tustin")
    design = hf.design_controller(plant, structure=hf.PID(), initial=start, starts=1, target=1e3, workers=1)
    assert design.value <= (1 + 1e-5) * control.linfnorm(weight * control.feedback(1, g * k))[0]


def nearly_singular(smallest):
    """1 / (s + 1) + 1 / (s + 0.01) + 1 / (smallest s + 1), with rotated states and equations."""
    U, V = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 3))).Q
    E, A = np.diag([1, 1, smallest]), -np.diag([1, 0.01, 1])
    return {"E": U @ E @ V, "A": U @ A @ V, "B": U @ np.ones(3), "C": np.ones(3) @ V}


@pytest.mark.parametrize("smallest", [1e-4, 1e-8, 1e-12])
def test_an_ill_conditioned_e_keeps_the_slow_modes(smallest):
    plant = hf.load_plant(nearly_singular(smallest))
    assert hf.hinf_norm(plant) == pytest.approx(102, rel=1e-8)
    assert hf.spectral_abscissa(plant) == pytest.approx(-0.01, rel=1e-7)


def test_an_e_that_is_singular_but_for_rounding_gets_a_warning():
    with pytest.warns(UserWarning, match="E is so nearly singular"):
        hf.load_plant(nearly_singular(3e-15))


def test_signals_keep_distinct_labels():
    plant = hf.Plant(-1, 1, [[1], [2], [3]], input_names=["y.1."], output_names=["y.1", "y_1", "y_1_"])
    controller = hf.design_controller(plant, order=0, starts=1, workers=1).controller
    assert (controller.input_labels, controller.output_labels) == (["y_1__", "y_1", "y_1_"], ["y_1___"])


def test_a_label_that_repeats_does_not_cost_the_other_names():
    system = control.ss(-1, [[1, 2, 3]], 1, 0, inputs=["a", "b", "a"], outputs="speed")
    with pytest.warns(UserWarning, match=r"share a label.*u\[0\]"):
        plant = hf.load_plant(system)
    assert plant.input_names + plant.output_names == ("u[0]", "b", "a", "speed")


@pytest.mark.parametrize("dt", [0, 0.01])
def test_zeros_that_rounding_brings_in_from_infinity_cost_no_states(dt):
    A, B = [[-1, 1, 0], [0, -5, 1], [0, 0, 2]], [[0, 0], [0, 1], [1, 1]]
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    source = control.ss(Q @ A @ Q.T, Q @ B, np.eye(2, 3) @ Q.T, 0)
    source = control.c2d(source, dt, "tustin") if dt else source
    plant = hf.load_plant(control.tf(source))
    point = np.exp(0.7j * dt) if dt else 0.7j
    assert plant.nstates == 3
    assert_allclose(response(plant, point), source(point), rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_one_output_shares_its_double_integrator(seed):
    rng = np.random.default_rng(seed)
    A = scipy.linalg.block_diag([[0, 1], [0, 0]], [[-0.3, 3], [-3, -0.3]], -2)
    plant = hf.load_plant(control.tf(control.ss(A, rng.normal(size=(5, 3)), rng.normal(size=(1, 5)), 0)))
    assert plant.nstates == 5
    assert hf.hinf_norm(plant) == np.inf


def test_zeros_and_poles_with_several_outputs():
    plant = hf.load_plant(scipy.signal.ZerosPolesGain([[-1], [-2]], [-3, -4], [1, 2]))
    assert_allclose(response(plant, 0), [[1 / 12], [4 / 12]])


@pytest.mark.parametrize(
    "g",
    [
        control.c2d(1 / (s * (0.0025 * s + 1)), 0.1),
        control.c2d(1 / (s * (0.01 * s + 1)), 0.1, "tustin"),
        control.tf(1, [1, *[0] * 100, -1], 1),
    ],
)
def test_marginal_poles_beside_fast_ones_get_no_warning(g):
    assert hf.hinf_norm(g) == np.inf


def test_the_h2_norm_of_a_filter_with_poles_near_minus_one():
    b, a = scipy.signal.butter(12, 0.9)
    impulse = scipy.signal.sosfilt(scipy.signal.butter(12, 0.9, output="sos"), np.eye(1, 2000)[0])
    assert hf.h2_norm(control.tf(b, a, 1)) == pytest.approx(np.linalg.norm(impulse), rel=1e-4)


def test_a_companion_form_made_after_sampling_is_doubted():
    g = 1 / (s**2 + 0.2 * s + 1) ** 2
    with pytest.warns(UserWarning, match="A are too coarse"):
        hf.hinf_norm(control.ss(control.c2d(g, 0.001)))
    assert hf.hinf_norm(control.c2d(control.ss(g), 0.001)) == pytest.approx(1 / (0.04 * 0.99), rel=1e-5)
    pitch = control.ss(control.c2d((1.151 * s + 0.1774) / (s**3 + 0.739 * s**2 + 0.921 * s), 0.001))
    assert hf.hinf_norm(pitch) == hf.h2_norm(pitch) == np.inf


@pytest.mark.parametrize("zeros", [[-0.1] * 4, [-0.01 + 1j, -0.01 - 1j] * 2])
def test_a_fast_sampled_bound_keeps_its_digits_or_gets_a_warning(zeros):
    dt, poles = 0.001, [-1] * 4
    _, polynomials, roots = forms(zeros, poles, 1, dt)
    loop = hf.feedback_loop(control.c2d(control.ss(1 / (s + 1)), dt, "tustin"), 0)
    omega = np.linspace(0, 1.1, 11_001)
    expected = abs(2 / (1j * omega + 3) / scipy.signal.freqs_zpk(zeros, poles, 1, omega)[1]).max()
    assert hf.evaluate(loop, 2, objective=hf.Gain("r", "y", roots)).value == pytest.approx(expected, rel=1e-4)
    with pytest.warns(UserWarning, match="coefficients of bound are too coarse"):
        hf.Gain("r", "y", polynomials)


def test_a_windowed_fir_filter_as_a_bound():
    taps = scipy.signal.firwin(21, 0.5, window="blackman") + np.eye(21)[10]
    goal = hf.Sensitivity("y", control.tf(taps, np.eye(21)[0], 1))
    design = hf.evaluate(hf.feedback_loop(control.tf(1, [1, 0], 1), 0), 0, objective=goal)
    assert design.value == pytest.approx(1 / abs(np.fft.rfft(taps, 2**14)).min(), rel=1e-6)
