import control
import numpy as np
import pytest
from scipy.linalg import matrix_balance
from structure_checks import in_other_units

from hifoopy._measures.balance import balance, paths, rescale
from hifoopy._measures.reduction import reductions
from hifoopy._system import System

SHAPES = {"dense": np.ones((6, 6)), "triangular": np.tri(6), "diagonal": np.eye(6), "chain": np.eye(6, k=-1)}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_balanced_states_do_not_depend_on_units(shape):
    rng = np.random.default_rng(0)
    A, B, C = rng.normal(size=(6, 6)) * SHAPES[shape], rng.normal(size=(6, 2)), rng.normal(size=(3, 6))
    B[4:], C[:, :1] = 0, 0
    rescaled, (t, _, _) = in_other_units(rng, A, B, C, decades=6)
    scales = balance(*rescaled)
    assert (np.frexp(scales)[0] == 0.5).all()
    assert np.ptp(np.log2(scales * t / balance(A, B, C))) <= 2  # each is rounded to a power of two


def test_the_norm_is_as_small_as_lapack_makes_it():
    rng = np.random.default_rng(1)
    (A, B, C), _ = in_other_units(rng, rng.normal(size=(9, 9)), np.ones((9, 1)), np.ones((1, 9)))
    balanced = rescale(A, B, C, balance(A, B, C))[0]
    assert np.linalg.norm(balanced) < 1.5 * np.linalg.norm(matrix_balance(A)[0])


def test_rounding_noise_in_place_of_zeros_leaves_a_good_realisation_alone():
    A = np.eye(4, k=-1) - np.eye(4) + 1e-17
    assert np.ptp(np.log2(balance(A, np.eye(4, 1) + 1e-17, np.eye(4)[-1:] + 1e-17))) <= 2


@pytest.mark.parametrize("n", [0, 2])
def test_a_system_of_zeros_is_left_alone(n):
    assert balance(np.zeros((n, n)), np.zeros((n, 0)), np.zeros((1, n))).tolist() == [1] * n


def test_paths_follow_entries_of_any_size_one_way():
    np.testing.assert_array_equal(paths(np.diag([1e-300, -2.0, 1e300], k=-1).T), np.tri(4).T)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_reductions_keep_within_the_hankel_bound(dt):
    A, B, C = np.diag([-0.1, -0.3, -0.6, -0.9]), np.ones((4, 1)), np.array([[1.0, 2, 1, 3]])
    full = control.ss(A, B, C, 1, dt)
    P, Q = ((control.dlyap if dt else control.lyap)(A, M @ M.T) for M in (B, C.T))
    tail = np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[:2])
    truncated, residualised = (control.ss(*s) for s in reductions(System(A, B, C, full.D, dt), 2))
    for reduced in truncated, residualised:
        assert tail.max() <= control.linfnorm(full - reduced)[0] <= 2.001 * tail.sum()
    assert truncated.D == 1 and residualised.dcgain() == pytest.approx(full.dcgain())


@pytest.mark.parametrize(("dt", "pole"), [(0, 0.0), (0, 2.0), (0.1, 1.0), (0.1, -3.0)])
@pytest.mark.parametrize("order", [1, 2])
def test_a_reduction_of_a_repeated_unstable_pole_is_exact_and_of_the_order_asked(dt, pole, order):
    tripled = System(pole * np.eye(3), np.ones((3, 1)), np.ones((1, 3)), np.zeros((1, 1)), dt)
    for reduced in reductions(tripled, order):
        assert len(reduced.A) == order
        assert control.ss(*reduced)(1j) == pytest.approx(3 / (1j - pole))
