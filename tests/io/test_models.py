"""What MATLAB's and Octave's models hold beside one set of matrices: groups, names, units and pages."""

import json

import numpy as np
import plant_files as files
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from plant_files import WRITERS, cells, numbers, record, text

import hifoopy as hf
from hifoopy._cli import main
from hifoopy._io import as_plants, as_system

pytestmark = pytest.mark.filterwarnings("error")

A, B, C, D = np.random.default_rng(0).normal(size=(4, 3, 3))
MATRICES = {"A": A, "B": B, "C": C, "D": D}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.mat"


def ss_data(*matrices):
    return {key: numbers(M) for key, M in zip("abcd", matrices, strict=True)} | {"Ts": numbers(0)}


def write_ss(path, inputs=None, outputs=None, **own):
    for key, groups in (("InputGroup_", inputs), ("OutputGroup_", outputs)):
        own[key] = record({name: numbers(channels) for name, channels in (groups or {}).items()})
    path.write_bytes(files.modern_object("P", "ss", ss_data(A, B, C, D), own=own))
    return path


def assert_channels(plant, w, u, z, y):
    blocks = [[plant.A, plant.B1, plant.B], [plant.C1, plant.D11, plant.D12], [plant.C, plant.D21, plant.D]]
    assert (plant.ncon, plant.nmeas) == (len(u), len(y))
    assert_array_equal(np.block(blocks), np.block([[A, B[:, w + u]], [C[z + y], D[z + y][:, w + u]]]))


@pytest.mark.parametrize(
    ("inputs", "outputs", "expected"),
    [
        ({"U1": [1, 2], "U2": 3}, {"Y1": 1, "Y2": [2, 3]}, ([0, 1], [2], [0], [1, 2])),
        ({"U2": [3, 1], "U1": 2}, {"Y2": 1, "Y1": [3, 2]}, ([1], [2, 0], [2, 1], [0])),
        ({"W": 1, "U": [2, 3]}, {"Z": [1, 2], "V": 3}, ([0], [1, 2], [0, 1], [2])),
        ({"controls": 1, "noise": 3}, {"Y1": 2}, ([1, 2], [0], [1], [0, 2])),
        ({"U1": 1, "U2": [2, 3]}, {"Y1": [1, 2], "Y2": [2, 3]}, ([0], [1, 2], [0, 1], [1, 2])),
    ],
)
def test_groups_partition_the_plant(inputs, outputs, expected, path):
    names = cells(*map(text, "abc"))
    plant = hf.load_plant(write_ss(path, inputs, outputs, InputName_=names, OutputName_=names))
    assert_channels(plant, *expected)
    assert plant.input_names == tuple("abc"[i] for i in expected[0] + expected[1])
    assert_channels(hf.load_plant(MATRICES | {"InputGroup": inputs, "OutputGroup": outputs}), *expected)


def test_counts_that_differ_from_the_groups_override_them(path):
    write_ss(path, {"U2": 1}, {"Y2": 1})
    assert_channels(hf.load_plant(path, nmeas=1, ncon=1), [1, 2], [0], [1, 2], [0])
    assert_channels(hf.load_plant(path, nmeas=2, ncon=2), [0], [1, 2], [0], [1, 2])


@pytest.mark.parametrize(
    ("inputs", "outputs", "message", "expected"),
    [
        (
            {"wind": 1, "flaps": [2, 3]},
            {},
            "wind, flaps are taken for controls",
            ([], [0, 1, 2], [], [0, 1, 2]),
        ),
        ({"U1": 1, "U2": 3}, {"Y1": 1}, r"inputs \[2\] are left out", ([0], [2], [0], [1, 2])),
        ({"U1": 1, "U2": [2, 3]}, {}, "disturbances are left out", ([], [1, 2], [], [0, 1, 2])),
    ],
)
def test_groups_are_never_dropped_silently(inputs, outputs, message, expected, path):
    with pytest.warns(UserWarning, match=message):
        assert_channels(hf.load_plant(write_ss(path, inputs, outputs)), *expected)
    assert_channels(hf.load_plant(path, nmeas=1, ncon=2), [0], [1, 2], [0, 1], [2])  # the warning's advice


def test_an_old_object_with_groups_beside_its_own_matrices(path):
    groups = {"InputGroup": np.array([[1, "U2"]], object), "OutputGroup": np.array([[3, "Y2"]], object)}
    fields = MATRICES | {"Ts": 0.0} | groups
    struct = np.array([[tuple(fields.values())]], [(key, object) for key in fields])
    scipy.io.savemat(path, MATRICES | {"P": scipy.io.matlab.MatlabObject(struct, "ss")})
    assert_channels(hf.load_plant(path), [1, 2], [0], [0, 1], [2])


def test_bad_groups_delays_and_units_of_time(path):
    for channel in (0, 4, 1.5):
        with pytest.raises(ValueError, match="group U2 holds .* the inputs are 1 to 3"):
            hf.load_plant(write_ss(path, {"U2": channel}))
    with pytest.warns(UserWarning, match=r"P counts time in minutes.*chgTimeUnit\(P"):
        assert_array_equal(hf.load_plant(write_ss(path, TimeUnit_=text("minutes"))).A, A)
    scipy.io.savemat(path, {"G": MATRICES | {"InputDelay": [0, 0.5, 0], "TimeUnit": "seconds"}})
    assert hf.load_plant(path).delays == (0.5,)
    assert_array_equal(hf.load_plant(path, names={"InputDelay": None}).A, A)
    scipy.io.savemat(path, {"G": MATRICES | {"InternalDelay": 0.5}})
    with pytest.raises(ValueError, match="G has internal delays"):
        hf.load_plant(path)


def test_the_struct_of_linmod(path):
    def column(*names):
        return np.array(names, object)[:, None]

    struct = {key.lower(): M for key, M in MATRICES.items()} | {
        "StateName": column(*["model/State-Space"] * 3),
        "OutputName": column("model/Pitch\nrate", "model/Out2", "model/Out3"),
        "InputName": column("model/Gust", "model/Flaps", "model/Flaps"),
        "OperPoint": {"x": np.zeros((3, 1)), "u": np.zeros((3, 1)), "t": 0.0},
        "Ts": 0.1,
    }
    scipy.io.savemat(path, {"sys": struct})
    for source in (path, struct):
        plant = hf.load_plant(source, nmeas=1, ncon=2)
        assert_channels(plant, [0], [1, 2], [0, 1], [2])
        assert plant.input_names == ("model/Gust", "model/Flaps(1)", "model/Flaps(2)")
        assert (plant.output_names[0], plant.dt) == ("model/Pitch rate", 0.1)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_zeros_poles_and_gains(dt, path):
    parts = [files.element(9, np.array(part).tobytes()) for part in ([-0.5, -0.5], [0.25, -0.25])]
    pair = files.array(6 | 0x800, (2, 1), b"".join(parts))
    zeros, poles = cells(numbers(0.3), numbers(np.zeros((0, 1)))), cells(pair, numbers(-0.75))
    data = {"z": zeros, "p": poles, "k": numbers([[2], [3]]), "Ts": numbers(dt)}
    path.write_bytes(files.modern_object("G", "zpk", data))
    G, s = hf.load_plant(path), 0.6 + 0.8j
    expected = [[2 * (s - 0.3) / ((s + 0.5) ** 2 + 0.25**2)], [3 / (s + 0.75)]]
    assert_allclose(G.C @ np.linalg.solve(s * np.eye(3) - G.A, G.B) + G.D, expected)
    assert G.dt == dt


@pytest.mark.parametrize("name", ["mat7", "mat73", "npz", "json", "memory"])
def test_pages_are_a_list_of_plants(name, path):
    gains = np.array([[1.0, 3], [2, 4]])  # MATLAB counts down the columns
    source = {"A": np.multiply.outer(A, gains), "B": np.multiply.outer(B[:, :1], gains), "C": C, "D": 0}
    if name == "mat73":
        pytest.importorskip("h5py")
    if name != "memory":
        WRITERS[name](path, source)
    plants = hf.load_plant(tuple(source.values()) if name == "memory" else path)
    assert_array_equal([np.hstack([P.A, P.B]) for P in plants], [k * np.c_[A, B[:, 0]] for k in (1, 2, 3, 4)])


def test_cells_of_matrices_or_of_plants(path):
    def cell(*items):
        return np.fromiter(items, object)

    pair = [{"A": -np.eye(n), "B": np.ones((n, 1)), "C": np.ones((1, n))} for n in (1, 2)]
    scipy.io.savemat(path, {key: cell(*(each[key] for each in pair)) for key in "ABC"})
    assert [plant.nstates for plant in hf.load_plant(path)] == [1, 2]
    scipy.io.savemat(path, {"P": cell(*pair)})
    assert [plant.nstates for plant in hf.load_plant(path, variable="P")] == [1, 2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones((3, 1, 4))}, "one page for each model.*A is 3x3x2, B is 3x1x4"),
        ({"A": np.dstack([A, np.nan * A])}, "model 2 of 2: A must be finite"),
        ({"A": np.broadcast_to(1.0, (3, 3, 10**9))}, "array is too large"),
    ],
)
def test_bad_pages(change, message):
    with pytest.raises(ValueError, match=message):
        hf.load_plant(MATRICES | {"A": np.dstack([A, A])} | change)


def test_an_array_of_models_is_designed_for_as_a_list(path, capsys):
    path.write_bytes(files.modern_object("G", "ss", [ss_data(pole, 1, 1, 0) for pole in (1, 3, 2)]))
    assert [plant.A.item() for plant in as_plants([path, (5, 1, 1)])] == [1, 3, 2, 5]
    assert [hf.load_plant(path, variable=name).A.item() for name in ("G{2}", "{3}")] == [3, 2]
    design = hf.design_controller(path, objective="stabilize", workers=1)
    assert len(design.closed_loop) == 3 and design.controller.D.item() < -3
    with pytest.raises(ValueError, match="array of 3 models"):
        hf.hinf_norm(path)

    assert main(["design", str(path), "--objective", "stabilize", "--workers", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["controller"]["D"][0][0] < -3
    assert main(["analyze", str(path), "--json"]) == 0
    assert [each["spectral_abscissa"] for each in json.loads(capsys.readouterr().out)] == [1, 3, 2]


def test_static_gains(path):
    octave = {"a": np.zeros((0, 0)), "b": np.zeros((0, 1)), "c": np.zeros((1, 0)), "d": -3.0, "Ts": -2.0}
    for variables in ({"d": [[-3]]}, {"K": -3.0}, {"K": {"D": -3.0}}, {"a": [], "d": -3.0}, octave):
        scipy.io.savemat(path, variables)
        for source in (variables, path):
            gain = as_system(source, "initial")
            assert (gain.D.tolist(), gain.A.size, gain.dt) == ([[-3]], 0, None)
    for source in ({"d": 1, "Ap": -1, "Bp": 1, "Cp": 1}, MATRICES | {"Ts": -2}):
        with pytest.raises(ValueError, match="missing|not -2"):
            as_system(source, "initial")
