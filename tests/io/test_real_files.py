"""Files as people really saved them, against scipy.io.loadmat and numpy.load. They are not in the project."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from plant_files import dense

from hifoopy import load_plant
from hifoopy._io import as_system

SHARED = Path(__file__).parents[3] / "shared"
MAT = SHARED / "plant-files"
pytestmark = pytest.mark.skipif(not MAT.is_dir(), reason="needs the third-party files in ../shared")


@pytest.mark.parametrize(
    "name",
    [
        "iss_sparse_ABCD",
        "lowercase_abcd_MRdemo2M",
        "oldstyle_ss_object_test",
        "slicot_building",
        "slicot_cdplayer",
        "slicot_pde",
        "v4_model32n",
        "workspace_scalarD_ABCD",
    ],
)
def test_loose_matrices(name):
    plant, saved = load_plant(MAT / f"{name}.mat"), scipy.io.loadmat(MAT / f"{name}.mat")
    for key in "ABCD":
        expected = dense(saved.get(key, saved.get(key.lower(), 0)))
        assert_array_equal(getattr(plant, key), np.broadcast_to(expected, getattr(plant, key).shape))


def test_packed_matrices():
    path = MAT / "v4_packed_ABCD_modelica.mat"
    plant = load_plant(path)
    assert_array_equal(np.block([[plant.A, plant.B], [plant.C, plant.D]]), scipy.io.loadmat(path)["ABCD"])
    assert plant.nstates == 3


def test_modern_objects():
    cart = load_plant(MAT / "mcos_ss_small.mat")
    assert (cart.A.tolist(), cart.B.tolist(), cart.dt) == ([[0, 1], [0, -0.025]], [[0], [0.1]], 0)
    G = load_plant(MAT / "mcos_tf_plant.mat")  # 10 / (s² - 1)
    assert_allclose(G.C @ np.linalg.solve(2 * np.eye(2) - G.A, G.B), [[10 / 3]])
    satellite = load_plant(MAT / "mcos_ss_cubesat.mat")
    assert_array_equal(satellite.B, np.eye(6, 3, -3) / 4)
    assert satellite.input_names[2] == "SpacecraftRelativeMotion Translational/1(3)"


def test_groups_zeros_and_poles_arrays_and_static_gains():
    P = load_plant(MAT / "octave_mktito.txt")
    assert (P.B1.tolist(), P.B.tolist(), P.C.tolist()) == ([[1], [0]], [[0], [1]], [[0, 1]])
    K, s = load_plant(MAT / "zpk_hdd_init.mat", variable="Kcl"), 1e5j
    expected = 1200016.35 * (s + 2e3) / ((s + 4e5) * (s + 6e5))
    assert_allclose(K.C @ np.linalg.solve(s * np.eye(2) - K.A, K.B), [[expected]])
    array = load_plant(MAT / "ss_array_GData.mat")
    assert len(array) == 12 and [(G.A.item(), G.B.item()) for G in array[:2]] == [(-0.5, 2500), (-0.6, 3000)]
    gain = as_system(MAT / "octave_static_gain.txt", "initial")
    assert (gain.D.tolist(), gain.A.size, gain.dt) == ([[2]], 0, None)
    with pytest.raises(ValueError, match="B is empty"):
        load_plant(MAT / "linmod_sysout.mat")


def test_the_files_that_need_a_decision():
    with pytest.raises(ValueError, match=r"C is missing.*save\("):
        load_plant(MAT / "slicot_mna1.mat")
    path = MAT / "struct_distillation_FOM.mat"
    with pytest.raises(ValueError, match=r"Bfw \(86x2\).*names=.*save\("):
        load_plant(path)
    plant = load_plant(path, names={"A": "Af", "B1": "Bfw", "B2": "Bf", "C1": "Hf", "C2": "Cf"})
    assert_array_equal(plant.C1, scipy.io.loadmat(path)["FOM"]["Hf"][0, 0])


def test_compleib_and_the_reported_plants():
    for path in (SHARED / "compleib").glob("*.npz"):
        plant = load_plant(path)
        with np.load(path) as saved:
            for key in saved:
                assert_array_equal(
                    getattr(plant, {"B2": "B", "C2": "C"}.get(key, key)), saved[key], strict=True
                )
    for path in (SHARED / "reported-plants").glob("*.json"):
        plant, saved = load_plant(path), json.loads(path.read_text())
        assert_array_equal(np.hstack([plant.B1, plant.B]), saved["B"])
        assert (plant.dt, plant.D11.size > 0) == (saved["dt"], saved["ncon"] > 0)
