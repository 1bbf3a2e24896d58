import csv
from pathlib import Path

import control
import numpy as np
import pytest
import slycot
from scipy.linalg import solve_continuous_are, solve_discrete_are
from structure_checks import generalised, in_other_units

from hifoopy._bounds.distance import distance_bound
from hifoopy._bounds.norms import FullOrder
from hifoopy._bounds.parrott import Generalised

COMPLEIB = Path(__file__).parents[2] / "shared" / "compleib"


def hinf_bound(*arguments, **options):
    return FullOrder(Generalised(*arguments[:8]), arguments[8]).hinf_bound(*arguments[9:], **options)


def h2_bound(*arguments):
    return FullOrder(Generalised(*arguments[:8]), arguments[8]).h2_bound()


def matrices(*entries):
    return [np.array(entry, float, ndmin=2) for entry in entries]


def scherer(C1, D12):
    """The example of Scherer, Gahinet and Chilali (1997)."""
    A = [[0, 10, 2], [-1, 1, 0], [0, 2, -5]]
    return matrices(A, [[1], [0], [1]], [[0], [1], [0]], C1, [0, 1, 0], np.zeros((len(C1), 1)), D12, 2)


def rescaled(rng, A, B1, B2, C1, C2, D11, D12, D21):
    (A, B2, C2), (t, u, y) = in_other_units(rng, A, B2, C2)
    return A, B1 / t[:, None], B2, C1 * t, C2, D11, D12 * u, y * D21


def random_plant(rng):
    shapes = [(4, 4), (4, 3), (4, 2), (3, 4), (2, 4), (3, 3), (3, 2), (2, 3)]
    return [rng.normal(size=shape) / 2 for shape in shapes]


def norm_if_stable(loop):
    poles = loop.poles()
    return control.linfnorm(loop)[0] if (abs(poles) < 1 if loop.dt else poles.real < 0).all() else np.inf


def test_the_published_optima():
    rng = np.random.default_rng(0)
    hinf, h2 = scherer([[1, 0, 0], [0, 0, 0]], [[0], [1]]), scherer(np.eye(3, k=1), [[0], [0], [1]])
    for upper in (None, 9.6, 1e4):
        assert hinf_bound(*rescaled(rng, *hinf), False, upper=upper) == pytest.approx(9.508085, rel=1e-6)
    assert h2_bound(*rescaled(rng, *h2), False) == pytest.approx(7.7483506, rel=1e-7)


def test_singular_problems_with_known_optima():
    no_weight = matrices(
        [[-0.01, -0.992], [0, -0.75]], [[0.992], [0]], [[0], [1]], [1, -0.8], [0, -1], 0.8, 0, 1
    )
    assert hinf_bound(*no_weight, False) == pytest.approx(0.8, rel=1e-8)
    A, C = [[-1, 0, 0], [0, -12, 2], [0, -10, 0]], [-1, 0, 0.1]
    no_noise = matrices(A, np.eye(3, 1), np.eye(3, 1, -1), [C, [0, 0, 0]], C, [[0], [0]], [[0], [1]], 0)
    assert hinf_bound(*no_noise, False) == pytest.approx(20 / 401**0.5, rel=1e-8)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_slicot_comes_down_to_the_hinf_bound_and_no_further(seed, sampled):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng)
    bound, P = hinf_bound(*rescaled(rng, *plant), sampled), generalised(*plant, sampled)
    arguments = (4, 5, 5, 2, 2, bound * (1 + 1e-4), P.A, P.B, P.C, P.D)
    K = slycot.sb10dd(*arguments) if sampled else slycot.sb10ad(*arguments, job=4)
    assert bound <= norm_if_stable(P.lft(control.ss(*K[1:5], sampled))) <= bound * (1 + 2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_continuous_h2_bound_is_slicots_optimum(seed):
    rng = np.random.default_rng(seed)
    A, B1, B2, C1, C2, D11, D12, D21 = random_plant(rng)
    P = generalised(A, B1, B2, C1, C2, 0 * D11, D12, D21)
    optimum = control.norm(P.lft(control.h2syn(P, 2, 2)), 2)
    K = rng.normal(size=(2, 2))  # a loop closed beforehand changes D11 but not the optimum
    closed = A + B2 @ K @ C2, B1 + B2 @ K @ D21, B2, C1 + D12 @ K @ C2, C2, D12 @ K @ D21, D12, D21
    assert optimum * (1 - 1e-7) < h2_bound(*rescaled(rng, *closed), False) <= optimum


@pytest.mark.parametrize("seed", range(4))
def test_the_sampled_h2_bound_is_attained_by_the_current_estimator(seed):
    rng = np.random.default_rng(seed)
    plant = A, B1, B2, C1, C2, D11, D12, D21 = random_plant(rng)
    X = solve_discrete_are(A, B2, C1.T @ C1, D12.T @ D12, s=C1.T @ D12)
    Y = solve_discrete_are(A.T, C2.T, B1 @ B1.T, D21 @ D21.T, s=B1 @ D21.T)
    R, S = D12.T @ D12 + B2.T @ X @ B2, np.linalg.inv(D21 @ D21.T + C2 @ Y @ C2.T)
    F, F0 = (-np.linalg.solve(R, B2.T @ X @ M + D12.T @ N) for M, N in ((A, C1), (B1, D11)))
    L, L0 = (A @ Y @ C2.T + B1 @ D21.T) @ S, (F @ Y @ C2.T + F0 @ D21.T) @ S
    K = control.ss(A + B2 @ (F - L0 @ C2) - L @ C2, L + B2 @ L0, F - L0 @ C2, L0, True)
    attained = control.norm(generalised(*plant, True).lft(K), 2)
    assert attained * (1 - 1e-7) < h2_bound(*rescaled(rng, *plant), True) <= attained


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("dual", [False, True])
def test_one_regular_side_gives_the_riccati_cost(sampled, dual):
    A, B1, B2, C1, _, _, D12, _ = random_plant(np.random.default_rng(0))
    X = (solve_discrete_are if sampled else solve_continuous_are)(A, B2, C1.T @ C1, D12.T @ D12, s=C1.T @ D12)
    plant = A, B1, B2, C1, np.eye(4), np.zeros((3, 3)), D12, np.zeros((4, 3))
    if dual:
        plant = [plant[i].T for i in (0, 3, 4, 1, 2, 5, 7, 6)]
    assert h2_bound(*plant, sampled) == pytest.approx(np.trace(B1.T @ X @ B1) ** 0.5, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_rounding_near_a_defective_pole_on_the_boundary_raises_no_bound(seed):
    # The plant measures w and u cancels it in the states, so the optimum is 0.
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    A, B = Q @ np.triu(rng.normal(size=(4, 4)), 1) @ Q.T, rng.normal(size=(4, 1))
    C2, D21 = np.eye(5, 4), np.eye(5, 1, -4)
    for origin in (0, 1):
        plant = (
            A + origin * np.eye(4),
            B,
            B,
            rng.normal(size=(2, 4)),
            C2,
            np.zeros((2, 1)),
            np.zeros((2, 1)),
            D21,
        )
        assert hinf_bound(*rescaled(rng, *plant), bool(origin)) < 1e-9


def test_no_h2_bound_without_a_regular_side():
    assert h2_bound(*matrices(-1, 1, 1, 1, 1, 0, 0, 0), False) is None


def test_an_integrator_that_no_disturbance_excites():
    """S and KS of 1/s: the optimum is that of the plant's stable neighbours."""
    plant = matrices(0, 0, 1, [[-1], [0]], -1, [[1], [0]], [[0], [1]], 1)
    assert hinf_bound(*plant, False) == pytest.approx(1, rel=1e-6)
    unstable = matrices([[0, 1], [0, 1]], [[0], [0]], [[0], [1]], [[-1, 0], [0, 0]], [-1, 0], *plant[5:])
    P = generalised(unstable[0] - 1e-6 * np.eye(2), *unstable[1:])
    assert hinf_bound(*unstable, False) == pytest.approx(control.hinfsyn(P, 1, 1)[2], rel=1e-4)


@pytest.mark.parametrize("band", [(0, 1), (2, 3), (2, np.inf)])
def test_a_band_sees_only_its_own_frequencies(band):
    # min |(g (1 + q), q)| = |g| / sqrt(1 + |g|²) with g = 1/(s + 1), largest at the lowest frequency.
    plant = matrices(-1, 1, 1, [[1], [0]], 1, [[0], [0]], [[0], [1]], 0)
    assert hinf_bound(*plant, False, band) == pytest.approx((2 + band[0] ** 2) ** -0.5, rel=1e-8)


def test_a_plant_without_states_gives_parrotts_theorem():
    empty = [np.zeros(shape) for shape in [(0, 0), (0, 2), (0, 1), (2, 0), (1, 0)]]
    assert hinf_bound(*empty, *matrices([[1, 2], [3, 4]], [[0], [1]], [0, 1]), True) == pytest.approx(10**0.5)


def test_the_distance_is_limited_by_what_feedback_cannot_touch():
    A, B, C = matrices([[-0.3, 0], [0, 5]], [[0], [1]], np.eye(2))
    assert distance_bound(A, B, C, False) == pytest.approx(0.3)
    assert distance_bound(A, B, C, True) == pytest.approx(0.7)
    assert distance_bound(A.T, C, B.T, False) == pytest.approx(0.3)
    assert distance_bound(-A, B, C, False) < 1e-12
    assert (distance_bound(A, C, C, False), distance_bound(A, C, C, True)) == (np.inf, 1)


@pytest.mark.skipif(not COMPLEIB.is_dir(), reason="needs the COMPleib plants in ../shared/compleib")
def test_no_bound_contradicts_a_known_controller():
    rng = np.random.default_rng(0)
    for case in csv.DictReader((COMPLEIB / "reference.csv").read_text().splitlines()):
        if int(case["states"]) > 30:
            continue
        with np.load(COMPLEIB / f"{case['plant']}.npz") as data:
            plant = [data[name].astype(float) for name in ("A", "B1", "B2", "C1", "C2", "D11", "D12", "D21")]
        best, bound = float(case["best_known"]), {"hinf": hinf_bound, "h2": h2_bound}.get(case["objective"])
        if bound:
            assert (bound(*rescaled(rng, *plant), False) or 0) <= best * (1 + 1e-5), case
        elif case["objective"] == "distance_to_instability":
            assert distance_bound(plant[0], plant[2], plant[4], False) >= best * (1 - 1e-5), case
