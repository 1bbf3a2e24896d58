import cloudpickle
import control
import numpy as np
import pytest
from numpy import nan
from structure_checks import assert_gradient, controller_of, random_point, response

from hifoopy import PID, Decentralized, Parametric, Pattern
from hifoopy._structures.feedthrough import LoopShifted, without_feedthrough
from hifoopy._structures.parametrization import Free
from hifoopy._system import System

ONE, ZERO = np.ones((1, 1)), np.zeros((1, 1))
STRICTLY_PROPER = (ZERO, ONE, ONE, ZERO)


def restrict(inner, *conditions):
    return without_feedthrough(inner, list(conditions), np.random.default_rng(0))


def direct_term(Dk, D11, D12, D21, D22):
    return D11 + D12 @ Dk @ np.linalg.solve(np.eye(len(D22)) - D22 @ Dk, D21)


def solvable(rng, Dk, nz, nw, D22):
    """A condition that Dk meets."""
    D12, D21 = rng.normal(size=(nz, len(Dk))), rng.normal(size=(Dk.shape[1], nw))
    return -direct_term(Dk, 0, D12, D21, D22), D12, D21, D22


def assert_restricted(inner, shape, conditions, removed):
    rng, restricted = np.random.default_rng(1), restrict(inner, *conditions)
    restricted = cloudpickle.loads(cloudpickle.dumps(restricted))
    assert restricted.size == inner.size - removed
    for _ in range(3):
        x = random_point(restricted, shape, rng)
        controller = controller_of(restricted, x)
        for condition in conditions:
            assert abs(direct_term(controller.D, *condition)).max() < 1e-10
        assert (restricted.steps(x, np.ones_like(restricted.gain(x))) > 0).all()
        assert_gradient(restricted, x, rng)
        again = controller_of(restricted, restricted.match(controller))
        np.testing.assert_allclose(response(again, [1j]), response(controller, [1j]), rtol=1e-6, atol=1e-12)
    return controller


def test_loop_shifting_gives_the_same_loop():
    rng = np.random.default_rng(0)
    inner, D22 = Free(2, 3, 2), rng.normal(size=(3, 2))
    shifted, x = LoopShifted(inner, D22), rng.normal(size=inner.size)
    controller = controller_of(shifted, x)
    loop = control.feedback(control.ss(*controller), D22, sign=1)
    np.testing.assert_allclose(loop(2j), response(controller_of(inner, x), [2j])[0])
    np.testing.assert_allclose(shifted.match(controller), x)
    np.testing.assert_array_equal(shifted.parameters(x)["d"], controller.D)
    assert_gradient(shifted, x, rng)


def test_loop_shifting_where_the_loop_is_ill_posed():
    shifted = LoopShifted(Free(1, 1, 0), 2 * ONE)
    assert np.isnan(shifted.gain(np.array([-0.5]))).all()
    with pytest.raises(ValueError, match="ill-posed"):
        shifted.match(System.from_gain(ONE / 2, 0))


@pytest.mark.parametrize("kind", ["free", "shifted", "pattern"])
@pytest.mark.parametrize("feedthrough", [0, 0.3])
@pytest.mark.parametrize(("nz", "nw"), [(1, 1), (3, 1), (1, 4), (2, 3)])
def test_the_direct_term_vanishes(kind, feedthrough, nz, nw):
    rng = np.random.default_rng(0)
    D22 = feedthrough * rng.normal(size=(3, 2))
    free = Free(2, 3, 1)
    inner = {"free": free, "shifted": LoopShifted(free, D22), "pattern": Pattern(a=-1).bind(2, 3, 0)}[kind]
    condition = solvable(rng, rng.normal(size=(2, 3)), nz, nw, D22)
    assert_restricted(inner, (2, 3), [condition], min(nz, 2) * min(nw, 3))


def test_plants_with_different_feedthroughs():
    rng = np.random.default_rng(0)
    Dk = rng.normal(size=(2, 2))
    conditions = [solvable(rng, Dk, 1, 1, 0.2 * rng.normal(size=(2, 2))) for _ in range(2)]
    assert_restricted(Free(2, 2, 0), (2, 2), conditions, 2)


@pytest.mark.parametrize("feedthrough", [0, 1])
def test_entries_vanish_exactly_in_any_units(feedthrough):
    rng, u, y = np.random.default_rng(0), np.array([1e-6, 1e6]), np.array([[1e6], [1e-6], [1]])
    D21, D22 = y * rng.normal(size=(3, 2)) * [[1], [1], [0]], feedthrough * y * rng.normal(size=(3, 2)) * u
    condition = (np.zeros((2, 2)), rng.normal(size=(2, 2)) * u, D21, D22)
    restricted = restrict(LoopShifted(Free(2, 3, 1), D22), condition)
    Dk = controller_of(restricted, rng.normal(size=restricted.size)).D
    assert not Dk[:, :2].any() and Dk[:, 2].all()


@pytest.mark.parametrize(
    ("structure", "removed"),
    [
        (PID(), 1),
        (PID("PI"), 1),
        (PID(bounds={"kp": (0, 2)}), 1),
        (PID(bounds={"kp": (-1, 2), "kd": (-1, 1)}), 1),
        (PID("PI", bounds={"kp": (0, 2)}), 1),
        (PID(bounds={"kp": (0, None), "kd": (0, None)}), 2),
        (Decentralized(1), 1),
        (Parametric(lambda a, b: (-1, 1, b, a**3 + a - b), [1, 1]), 1),
    ],
    ids=repr,
)
def test_nonlinear_structures_become_strictly_proper(structure, removed):
    assert assert_restricted(structure.bind(1, 1, 0), (1, 1), [STRICTLY_PROPER], removed).D == 0


def test_a_pid_cancels_d11():
    controller = assert_restricted(PID().bind(1, 1, 0), (1, 1), [(ONE, 2 * ONE, ONE, 0.5 * ONE)], 1)
    assert controller.D == pytest.approx(-2 / 3)


@pytest.mark.parametrize(
    ("inner", "condition"),
    [
        (Free(1, 1, 1), (ZERO, ONE, ZERO, ONE)),
        (LoopShifted(Free(1, 1, 1), ONE), (ZERO, ZERO, ONE, ONE)),
        (Pattern(a=nan, d=0).bind(1, 1, 0), STRICTLY_PROPER),
        (Parametric(lambda k: (-1, 1, k, 0), 1).bind(1, 1, 0), STRICTLY_PROPER),
    ],
)
def test_a_condition_that_always_holds_changes_nothing(inner, condition):
    assert restrict(inner, condition) is inner


@pytest.mark.parametrize(
    ("inner", "conditions", "reason"),
    [
        (Free(1, 1, 0), [(ONE, ZERO, ONE, ZERO)], "D12 is zero"),
        (Free(1, 1, 0), [(np.eye(2), np.ones((2, 1)), np.ones((1, 2)), ZERO)], "no Dk cancels"),
        (Free(1, 1, 0), [STRICTLY_PROPER, (ONE, ONE, ONE, ZERO)], "no one Dk"),
        (Free(1, 1, 0), [(ONE, ONE, ONE, ONE)], "well-posed"),
        (Pattern(d=1).bind(1, 1, 0), [STRICTLY_PROPER], "fixed entries"),
        (PID("PI", bounds={"kp": (1, 2)}).bind(1, 1, 0), [STRICTLY_PROPER], "within their bounds"),
    ],
)
def test_an_infinite_norm_is_explained(inner, conditions, reason):
    with pytest.raises(ValueError, match=f"finite H2 norm.*{reason}"):
        restrict(inner, *conditions)


@pytest.mark.parametrize("inner", [Free(1, 1, 1), PID("PI").bind(1, 1, 0)])
def test_a_start_that_breaks_the_condition_is_refused(inner):
    with pytest.raises(ValueError, match="infinite"):
        restrict(inner, STRICTLY_PROPER).match(System(ZERO, ONE, ONE, 1e-3 * ONE))
