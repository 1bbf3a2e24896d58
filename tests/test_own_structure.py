"""A user's subclass of Structure, written with public names only."""

import control
import numpy as np
import pytest

import hifoopy as hf


class Gains(hf.Structure):
    def parameters(self, ncon, nmeas, dt):
        return {f"k{i}": (-1.0, -3 - i, None) for i in range(ncon)}

    def controller(self, values, ncon, nmeas, dt):
        return np.diag([*values.values()])


@pytest.mark.parametrize("structure", [Gains(), hf.Decentralized(Gains(), sizes=[(2, 2)])])
def test_a_subclass_is_tuned_within_its_bounds(structure):
    plant = control.ss(np.diag([1.0, 0.5]), np.eye(2), np.eye(2), 0)
    design = hf.design_controller(plant, structure=structure, objective=hf.SpectralAbscissa(), workers=1)
    assert design.value == pytest.approx(1 - 3, rel=1e-6)
    assert [*design.parameters.values()] == design.controller.D.diagonal().tolist()


def test_an_incomplete_subclass_is_told_what_it_lacks():
    class Half(hf.Structure):
        parameters = Gains.parameters

    with pytest.raises(TypeError, match="Half.*controller"):
        Half()


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        (["k"], "Bad.parameters must map"),
        ({"k": (0, 1)}, r"k needs a start or \(start, low, high\)"),
        ({"k": None}, "start of k must be a real number"),
        ({"k": (2, 0, 1)}, "outside its bounds"),
        ({"k": 1, "m": 2}, "Bad's controller function returns a 2x2 controller, but it must be 1x1"),
    ],
)
def test_a_broken_contract_is_explained(declared, message):
    class Bad(Gains):
        def parameters(self, ncon, nmeas, dt):
            return declared

    with pytest.raises((TypeError, ValueError), match=message):
        hf.design_controller(control.tf(1, [1, 1]), structure=Bad())
