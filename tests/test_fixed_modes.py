import numpy as np
import pytest
from scipy.linalg import block_diag
from structure_checks import in_other_units, response

from hifoopy import load_plant
from hifoopy._bounds.fixed_modes import fixed_modes, minimal
from hifoopy._measures.balance import balance, rescale
from hifoopy._measures.minimality import is_clearly_minimal


def rotated(rng, A, B, C):
    Q = np.linalg.qr(rng.normal(size=A.shape))[0]
    return in_other_units(rng, Q.T @ A @ Q, Q.T @ B, C @ Q)[0]


def kalman_form(rng, defective):
    """Two states each: unobservable, minimal, both uncontrollable and unobservable, uncontrollable."""
    A = np.triu(rng.normal(size=(8, 8)), 1) if defective else rng.normal(size=(8, 8))
    A *= np.kron([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]], np.ones((2, 2)))
    return (
        A,
        rng.normal(size=(8, 2)) * (np.arange(8) < 4)[:, None],
        rng.normal(size=(2, 8)) * ([0, 0, 1, 1] * 2),
    )


@pytest.mark.parametrize("defective", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_kalmans_decomposition_is_recovered_in_any_coordinates(seed, defective):
    rng = np.random.default_rng(seed)
    A, B, C = kalman_form(rng, defective)
    modes = fixed_modes(*rotated(rng, A, B, C))
    for start, flags in {0: (False, True), 4: (True, True), 6: (True, False)}.items():
        found = [mode.eigenvalue for mode in modes if mode[1:] == flags]
        np.testing.assert_allclose(np.poly(found), np.poly(A[start:, start:][:2, :2]), atol=1e-9)


@pytest.mark.parametrize("origin", [0.0, 1.0])
def test_duplicated_integrators_are_reported_exactly(origin):
    A = np.kron(np.eye(4), [[origin, 1], [0, origin]])
    B, C = np.array([[0, 0, 0, 1, 0, 0, 0, 1.0]]).T, np.array([[0, 0, 0, 0, 1, 0, 1, 0.0]])
    for system in ((A, B, C), rotated(np.random.default_rng(0), A, B, C)):
        modes = fixed_modes(*system)
        assert [mode.eigenvalue for mode in modes] == [origin] * 6
        assert sum(mode.uncontrollable for mode in modes) >= 4 <= sum(mode.unobservable for mode in modes)


def test_an_integrator_in_a_weight_is_unobservable():
    A = np.array([[-1.0, 0], [-1, 0]])
    assert fixed_modes(A, np.array([[1.0], [0]]), np.array([[-1.0, 0]])) == [(0, False, True)]


def test_a_cancelled_pole_is_found_but_a_nearly_cancelled_one_is_not():
    A, B = np.array([[0, 1.0], [2, -1]]), np.array([[0], [1.0]])  # poles at 1 and -2
    assert fixed_modes(A, B, np.array([[-1.0, 1]])) == [(1, False, True)]
    assert fixed_modes(A, B, np.array([[-1 - 1e-8, 1]])) == []


@pytest.mark.parametrize("mask", [np.ones((5, 5)), np.eye(5), np.tri(5)])
def test_entries_of_very_different_sizes_fix_no_mode(mask):
    rng = np.random.default_rng(0)
    for _ in range(50):
        A, B, C = (rng.normal(size=s) * 10 ** rng.uniform(-8, 8, s) for s in [(5, 5), (5, 1), (1, 5)])
        assert fixed_modes(A * mask, B, C) == []


def test_the_767_has_the_same_stable_fixed_modes_in_any_units():
    plant = load_plant("b767")
    modes = fixed_modes(plant.A, plant.B, plant.C)
    assert max(mode.eigenvalue.real for mode in modes) < -0.5
    again = fixed_modes(*in_other_units(np.random.default_rng(0), plant.A, plant.B, plant.C)[0])
    np.testing.assert_allclose([m.eigenvalue for m in again], [m.eigenvalue for m in modes], rtol=1e-9)


def test_without_inputs_every_mode_is_fixed():
    modes = fixed_modes(block_diag([[0, 2], [-2, 0]], -1e-9, -1e9), np.zeros((4, 1)), np.ones((1, 4)))
    np.testing.assert_allclose([mode.eigenvalue for mode in modes], [2j, -2j, -1e-9, -1e9], rtol=1e-12)


def test_minimal_keeps_the_transfer_function():
    rng = np.random.default_rng(0)
    system = rotated(rng, *kalman_form(rng, False))
    reduced = minimal(*system)
    assert len(reduced[0]) == 2
    np.testing.assert_allclose(response((*reduced, 0), [1j, 3j]), response((*system, 0), [1j, 3j]), rtol=1e-8)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 3), (3, 1)])
def test_minimal_is_blind_to_units_and_leaves_a_minimal_system_alone(inputs, outputs):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(2, 2))
    B = rng.normal(size=(2, inputs)) * [1e-9, 0, 1e9][:inputs]
    C = (rng.normal(size=(2, outputs)) * [1e9, 0, 1e-9][:outputs]).T
    assert all(map(np.array_equal, minimal(A, B, C), (A, B, C)))
    a, b, c = minimal(block_diag(A, A), np.vstack([B, B]), np.hstack([C, C]))
    assert len(a) == 2
    np.testing.assert_allclose(c @ np.linalg.solve(a, b), 2 * C @ np.linalg.solve(A, B), rtol=1e-9)
    assert not len(minimal(A, 0 * B, C)[0])
    assert not len(minimal(A[:0, :0], B[:0], C[:, :0])[0])


def test_the_quick_test_of_minimality_never_overlooks_a_fixed_mode():
    rng, cleared = np.random.default_rng(0), 0
    for trial in range(120):
        n = rng.integers(2, 9)
        A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 2)), rng.normal(size=(1, n))
        A *= 10 ** rng.uniform(-3, 3, (n, 1))
        if hidden := trial % 2:
            A[0, 1:], B[0] = 0, 0
        T = rng.normal(size=(n, n)) * 10 ** rng.uniform(-2, 2, n)
        A, B, C = np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T
        A, B, C = (A.T, C.T, B.T) if trial % 4 > 1 else (A, B, C)
        if is_clearly_minimal(*rescale(A, B, C, balance(A, B, C))):
            cleared += 1
            assert not hidden
            assert not fixed_modes(A, B, C)
    assert cleared > 10
