"""Plants and systems from objects in memory, and mixed_sensitivity."""

import subprocess
import sys
import tracemalloc

import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from plant_files import MATRICES

from hifoopy import PID, Plant, design_controller, h2_norm, hinf_norm, load_plant, mixed_sensitivity
from hifoopy._io import as_plants, as_system, is_plant_list, to_statespace

A, B, C, D = MATRICES.values()
s = control.tf("s")


def response(plant, point):
    """From (w, u) to (z, y)."""
    resolvent = np.linalg.solve(point * np.eye(plant.nstates) - plant.A, np.hstack([plant.B1, plant.B]))
    return np.vstack([plant.C1, plant.C]) @ resolvent + np.block(
        [[plant.D11, plant.D12], [plant.D21, plant.D]]
    )


def random_system(seed, states, outputs, inputs, dt=0):
    rng = np.random.default_rng(seed)
    shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    return control.ss(*(rng.normal(size=shape) for shape in shapes), dt)


@pytest.mark.parametrize(
    ("source", "dt"),
    [
        ((A, B, C, D), 0),
        ([M.tolist() for M in (A, B, C, D)], 0),
        (tuple(tuple(map(tuple, M)) for M in (A, B, C, D)), 0),
        ((A, B, C, D, 0.5), 0.5),
        ({"a": A, "B2": B, "c2": C, "D22": D, "Ts": -1, "title": "text is a remark"}, True),
        ({"A": 2 * A, "B": 2 * B, "C": C, "D": D, "E": 2 * np.eye(3), "dt": 0.1, "Ts": 0.1}, 0.1),
        ({"ABCD": np.block([[A, B], [C, D]]), "nx": 3}, 0),
        (control.ss(A, B, C, D, 0.1), 0.1),
        (scipy.signal.StateSpace(A, B, C, D), 0),
        (scipy.signal.dlti(A, B, C, D), True),
    ],
)
def test_every_form_gives_the_same_plant(source, dt):
    (plant,) = as_plants(source)
    for name, matrix in MATRICES.items():
        assert_array_equal(getattr(plant, name), matrix)
    assert plant.dt == dt and (plant.dt is True) == (dt is True)


def test_nmeas_and_ncon_take_the_last_signals_and_keep_their_names():
    system = control.ss(random_system(0, 4, 5, 3), inputs=list("abc"), outputs=list("vwxyz"))
    plant = load_plant(system, nmeas=2, ncon=1)
    assert_allclose(response(plant, 2j), system(2j))
    assert (plant.D11.shape, plant.D.shape) == ((3, 2), (2, 1))
    assert plant.input_names + plant.output_names == tuple("abcvwxyz")
    unnamed = load_plant((system.A, system.B, system.C), nmeas=2, ncon=1)
    assert unnamed.input_names == ("w[0]", "w[1]", "u[0]")


def test_a_badly_scaled_e_is_not_singular():
    E = np.diag([1e-12, 1, 1e12]) @ (np.eye(3) + np.eye(3, k=1))
    plant = load_plant({"E": E, "A": E @ A, "B1": E @ B, "B2": 2 * E @ B, "C1": C, "C2": C})
    assert_allclose(np.hstack([plant.A, plant.B1, plant.B]), np.hstack([A, B, 2 * B]), atol=1e-11)


@pytest.mark.parametrize(
    ("rows", "states"),
    [
        ([[1e-18 / (s + 1) ** 2]], 2),
        ([[1 / (1e4 * s + 1) ** 4]], 4),
        ([[(s + 1e-3) / (s * (s + 1e6) * (s + 1e-4))]], 3),
        ([[s / (s * (s + 1))]], 1),
        ([[(s + 1) / (s + 1 + 1e-6)]], 1),
        ([[s**0, 2 * s**0]], 0),
        ([[1 / s**2, 1 / s**2], [1 / s**2, 1 / s**2]], 2),
        ([[1 / (s - 1)], [1 / ((s - 1) * (s + 3))]], 2),
        ([[1 / (s - 1) ** 2, 1 / ((s - 1) ** 3 * (s + 3))]], 4),
        ([[1e-6 / (s - 1), 1 / (s - 1)], [0 * s, s / (s + 3)]], 2),
    ],
)
def test_transfer_functions_get_a_minimal_realisation(rows, states):
    system = control.tf(*([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den")))
    plant = load_plant(system)
    assert plant.nstates == states
    for point in (1e-3j, 0.7j, 30j):
        assert_allclose(
            response(plant, point),
            system(point, squeeze=False),
            rtol=1e-8,
            atol=1e-40 + 1e-14 * (len(rows) > 1),
        )


@pytest.mark.parametrize("seed", range(5))
def test_a_transfer_matrix_has_as_many_states_as_its_source(seed):
    system = random_system(seed, 4, 2, 3)
    plant = load_plant(control.tf(system))
    assert plant.nstates == 4
    assert_allclose(response(plant, 1j), system(1j), rtol=1e-7)


def test_scipy_transfer_functions():
    zpk = scipy.signal.ZerosPolesGain([-1], [-1 + 2j, -1 - 2j], 3, dt=0.1)
    assert_allclose(response(load_plant(zpk), 2), [[9 / 13]])
    assert_allclose(response(load_plant(scipy.signal.lti([[1, 0], [0, 2]], [1, 1])), 2), [[2 / 3], [2 / 3]])


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (MATRICES | {"D_22": D}, {}, ValueError, "'D_22': did you mean 'D22'"),
        (MATRICES | {"B3": B}, {}, ValueError, "'B3': did you mean 'B[12]'"),
        (MATRICES | {"nmaes": 1}, {}, ValueError, "did you mean 'nmeas'"),
        (MATRICES | {"gain": 1}, {}, ValueError, "unknown field 'gain'"),
        ({"A": A, "B_2": B, "C": C}, {}, ValueError, "'B_2'"),
        (MATRICES | {"B2": 2 * B}, {}, ValueError, "both B and B2"),
        (MATRICES | {"E": np.zeros((3, 3))}, {}, ValueError, "E is zero"),
        (MATRICES | {"E": np.eye(2)}, {}, ValueError, "E must be 3x3"),
        (MATRICES | {"dt": 0.1}, {"dt": 0.2}, ValueError, "mixed time bases"),
        (MATRICES, {"names": {"D": "Dx"}}, ValueError, "no 'Dx'"),
        (MATRICES, {"names": {"Q": "R"}}, ValueError, "'Q' is not a field"),
        (MATRICES, {"variable": "P"}, ValueError, "variable='P'"),
        (MATRICES, {"nmeas": 1}, ValueError, "ncon is missing"),
        (MATRICES, {"nmeas": 3, "ncon": 1}, ValueError, "nmeas must be from 1 to 2"),
        (MATRICES, {"nmeas": 1.5, "ncon": 1}, ValueError, "nmeas must be a whole number"),
        (MATRICES, {"nmeas": 1, "ncon": 1}, ValueError, "leave some of both"),
        (MATRICES | {"B1": B, "C1": C}, {"nmeas": 1, "ncon": 1}, ValueError, "contradict"),
        (s**2 / (s + 1), {}, ValueError, "improper"),
        (scipy.signal.ZerosPolesGain([], [1j], 1), {}, ValueError, "complex"),
        (control.frd([1, 2], [1, 2]), {}, TypeError, "FrequencyResponseData has no state-space"),
        (([1], [1, 1]), {}, ValueError, "control.tf"),
        (A, {}, TypeError, "plant: expected a Plant"),
    ],
)
def test_each_mistake_has_its_own_message(source, options, error, message):
    with pytest.raises(error, match=message):
        load_plant(source, **options)


def test_lists_of_plants():
    assert [plant.A.item() for plant in as_plants([(-1, 1, 1), (-2, 1, 1), 1 / (s + 3)])] == [-1, -2, -3]
    assert is_plant_list(([A, B, C], [A, B, C], [A, B, C])) and is_plant_list(["b767"])
    assert not is_plant_list([A, B, C]) and not is_plant_list([[[1]], [[1]], [[1]]])
    assert [plant.dt for plant in as_plants([(A, B, C, D, True), (A, B, C, D, 0.1)])] == [0.1, 0.1]


@pytest.mark.parametrize(
    ("plants", "message"),
    [
        ([], "plant is empty"),
        ([(A, B, C), (A, B, C[0])], r"plant\[1\] has ncon=1 and nmeas=1"),
        ([(A, B, C), (A, C, C)], r"plant\[1\]: B has the wrong shape"),
        ([(A, B, C), (A, B, C, D, True)], "mixed time bases"),
        ([(A, B, C, D, 1.0), (A, B, C, D, True), (A, B, C, D, 2.0)], "mixed time bases"),
    ],
)
def test_plants_that_cannot_share_a_controller(plants, message):
    with pytest.raises(ValueError, match=message):
        as_plants(plants)


def test_as_system_tells_gains_from_systems_and_knows_who_states_a_time_base():
    for gain in (A, A.tolist(), tuple(map(tuple, A))):
        system = as_system(gain, "initial")
        assert system.A.shape == (0, 0) and np.array_equal(system.D, A) and system.dt is None
    assert [as_system(each, "k").dt for each in ((A, B, C), s**0, 1 / s)] == [None, None, 0]
    assert_array_equal(as_system(Plant(A, B, C, B1=2 * B, C1=C), "system").B, 2 * B)


def test_to_statespace_keeps_idle_states_and_names():
    system = to_statespace(as_system((0, 0, 0, 1, 0.1), "k"), ["$a$"], ["valve.1"])
    assert (system.nstates, system.dt, system.input_labels) == (1, 0.1, ["$a$"])


def test_the_boeing_767_has_its_published_flutter_mode():
    poles = np.linalg.eigvals(load_plant("b767").A)
    assert_allclose(np.sort_complex(poles[poles.real > 0]), [0.1015 - 19.77j, 0.1015 + 19.77j])


def test_plain_plants_need_no_slow_import():
    code = (
        "import sys, hifoopy as hf; hf.load_plant('b767'); hf.mixed_sensitivity((-1, 1, 1), 1.0);"
        "print(sorted({'control', 'scipy.signal', 'h5py'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.filterwarnings("ignore:connect")
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("used", ["123", "1", "2", "3", "13"])
def test_mixed_sensitivity_is_what_augw_describes(dt, used):
    g = random_system(0, 3, 2, 3, dt)
    weights = {"1": random_system(1, 2, 1, 1, dt), "2": random_system(2, 2, 3, 3, dt)}
    weights["3"] = random_system(3, 1, 2, 2, dt)
    chosen = {f"w{key}": weights[key] for key in used}
    plant, expected = mixed_sensitivity(g, **chosen), control.augw(g, **chosen)
    assert (plant.dt, plant.nmeas, plant.ncon) == (dt, 2, 3)
    assert_allclose(plant.A, expected.A, atol=1e-12)
    assert_allclose(response(plant, 0.3 + 1j), expected(0.3 + 1j), atol=1e-12)


def test_mixed_sensitivity_takes_floats_and_weights_that_are_not_square():
    g = random_system(0, 3, 2, 2)
    plant, G, row = mixed_sensitivity(g, [[1, 2]], 0.5), g(1j), np.array([[1, 2]])
    expected = np.block([[row, -row @ G], [np.zeros((2, 2)), 0.5 * np.eye(2)], [np.eye(2), -G]])
    assert_allclose(response(plant, 1j), expected, atol=1e-12)
    assert plant.output_names == ("z1[0]", "z2[0]", "z2[1]", "e[0]", "e[1]")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1 / s,), "at least one"),
        ((1 / s, [[1, 2]]), "w1 has the wrong size"),
        ((1 / s, None, np.nan), "w2 must be finite"),
        ((1 / s, None, None, s**2), "w3 is improper, and so is w3 g"),
        ((1 / s, None, s), "w2 is improper"),
        ((1 / s, control.tf(1, [1, 0.5], 0.1)), "g is in continuous time, but w1 is sampled"),
        ((Plant(A, B, C, B1=B, C1=C), 1), "g has performance channels"),
    ],
)
def test_mixed_sensitivity_names_the_bad_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        mixed_sensitivity(*arguments)


@pytest.mark.parametrize(
    "empty", [[], (), [[]], np.empty((0, 0)), np.empty((1, 0)), control.ss([], [], [], [])]
)
def test_an_empty_weight_is_left_out(empty):
    assert mixed_sensitivity(1 / s, 1, 2, empty).output_names == ("z1[0]", "z2[0]", "e[0]")
    assert mixed_sensitivity(1 / s, empty, empty, 3).output_names == ("z3[0]", "e[0]")
    with pytest.raises(ValueError, match="at least one"):
        mixed_sensitivity(1 / s, empty)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ((1 / (s + 1) ** 8,), "16,001 states .*16,000 from w1"),
        ((1, np.ones((1001, 1)), 1), "5,001 performance"),
    ],
)
def test_too_large_a_weighted_plant_is_refused_before_it_is_built(weights, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            mixed_sensitivity(([[-1]], [[1]], np.ones((2000, 1))), *weights)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_sampled_transfer_function_keeps_its_slow_states():
    g = control.c2d(control.tf([1, 0.7, 1.5], [0.5, 0.85, 1.35, 0.6, 0.5]), 0.002)
    assert load_plant(g).nstates == 4
    assert (hinf_norm(g), h2_norm(g)) == pytest.approx((8.372, 0.12444), rel=2e-4)


def test_a_loop_round_a_sampled_transfer_function_is_stable_if_called_so():
    process = 5 * (1 - 0.2 * s) / (s * (0.1 * s + 1) ** 2 * (0.01 * s + 1))
    w1 = control.c2d((s / 2 + 3) / (s + 0.03), 0.0005, "tustin")
    plant = mixed_sensitivity(control.c2d(process, 0.0005), w1, 0.05)
    design = design_controller(plant, structure=PID("PI"), starts=2, workers=1)
    loop = control.feedback(control.c2d(control.ss(process), 0.0005) * design.controller)
    assert design.parameters["ki"] > 0
    assert abs(loop.poles()).max() < 1
