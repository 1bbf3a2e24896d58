"""Designs whose optimum is known, and the options of the goals."""

import control
import numpy as np
import pytest
import scoring
from scipy.linalg import solve_continuous_are, solve_discrete_are
from scipy.optimize import brentq, minimize_scalar
from scoring import TIME_BASES, design, oscillator

import hifoopy as hf

# Scherer, Gahinet and Chilali (1997).
SCHERER = {"A": [[0, 10, 2], [-1, 1, 0], [0, 2, -5]], "B": [0, 1, 0], "C": [0, 1, 0], "B1": [[1], [0], [1]]}
SCHERER_H2 = hf.Plant(**SCHERER, C1=[[0, 1, 0], [0, 0, 1], [0, 0, 0]], D12=[[0], [0], [1]], D21=[[2]])
SCHERER_HINF = hf.Plant(**SCHERER, C1=[[1, 0, 0], [0, 0, 0]], D12=[[0], [1]], D21=[[2]])
# From python-control's bug reports: control.hinfsyn does not return on the first two.
NO_CONTROL_WEIGHT = hf.Plant(
    [[-0.01, -0.992], [0, -0.75]], [0, 1], [0, -1], B1=[[0.992], [0]], C1=[[1, -0.8]], D11=[[0.8]], D21=[[1]]
)
NO_SENSOR_NOISE = hf.Plant(
    [[-1, 0, 0], [0, -12, 2], [0, -10, 0]],
    [0, 1, 0],
    [-1, 0, 0.1],
    B1=[[1], [0], [0]],
    C1=[[-1, 0, 0.1], [0, 0, 0]],
    D12=[[0], [1]],
)
DUPLICATED_INTEGRATORS = control.ss(
    np.kron(np.eye(4), [[0, 1], [0, 0]]),
    np.kron([[1, 0], [0, 1], [1, 0], [0, 1]], [[0], [1]]),
    np.kron([[1, 1, 0, 0], [0, 0, 1, 1]], [1, 0]),
    0,
)


def best_static_gain(cost, low, high):
    """The least cost of a scalar gain, by a scan and a refinement."""
    gains = np.linspace(low, high, 13)
    i = np.clip(np.argmin([cost(k) for k in gains]), 1, 11)
    return minimize_scalar(
        lambda k: min(cost(k), 1e6), bounds=gains[[i - 1, i + 1]], options={"xatol": 1e-4}
    ).fun


@pytest.mark.parametrize("dt", TIME_BASES)
@pytest.mark.parametrize("seed", range(3))
def test_static_h2_state_feedback_is_the_riccati_solution(seed, dt):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    plant = scoring.sampled(
        hf.Plant(A, B, np.eye(4), B1=np.eye(4), C1=np.eye(6, 4), D12=np.eye(6, 2, -4)), dt
    )
    A, B = plant.A, plant.B
    X = (solve_discrete_are if dt else solve_continuous_are)(A, B, np.eye(4), np.eye(2))
    gain = -np.linalg.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A) if dt else -B.T @ X

    result = design(plant, objective="h2")
    assert result.value == pytest.approx(np.sqrt(np.trace(plant.B1.T @ X @ plant.B1)), rel=1e-5)
    np.testing.assert_allclose(result.controller.D, gain, rtol=0, atol=1e-5 * abs(gain).max())


@pytest.mark.parametrize("d22", [0, 0.7])
@pytest.mark.parametrize(
    ("plant", "order", "norm", "optimum", "tolerance"),
    [
        pytest.param(SCHERER_H2, 3, "h2", 7.7483506, 1e-3, id="scherer-h2"),
        pytest.param(SCHERER_HINF, 3, "hinf", 9.508085, 1e-2, id="scherer-hinf"),
        pytest.param(NO_CONTROL_WEIGHT, 0, "hinf", 0.8, 1e-3, id="no-control-weight-0"),
        pytest.param(NO_CONTROL_WEIGHT, 2, "hinf", 0.8, 1e-3, id="no-control-weight-2"),
        pytest.param(NO_SENSOR_NOISE, 0, "hinf", 20 / 401**0.5, 1e-3, id="no-sensor-noise-0"),
        pytest.param(NO_SENSOR_NOISE, 3, "hinf", 20 / 401**0.5, 1e-3, id="no-sensor-noise-3"),
    ],
)
def test_reported_plants_reach_their_optima(plant, order, norm, optimum, tolerance, d22):
    plant = scoring.changed(plant, D=d22)
    result = design(scoring.joined(plant), order, objective=norm, nmeas=1, ncon=1)
    assert result.controller.nstates == order
    assert result.value == pytest.approx(optimum, rel=tolerance)
    assert result.value == pytest.approx(
        getattr(scoring, norm)(scoring.loop(plant, result.controller)), rel=1e-6
    )
    assert result.lower_bound == pytest.approx(optimum, rel=1e-4)
    assert result.lower_bound <= optimum * (1 + 1e-6)


def test_search_stops_at_the_lower_bound():
    assert design(SCHERER_H2, 3, objective="h2").status is hf.Status.BOUND_REACHED


@pytest.mark.parametrize("dt", TIME_BASES)
@pytest.mark.parametrize(
    ("objective", "cost"),
    [
        ("spectral_abscissa", scoring.abscissa),
        ("hinf", scoring.hinf),
        ("distance_to_instability", lambda loop: -scoring.distance(loop)),
        (hf.H2(inputs=0), lambda loop: scoring.h2(loop[:, 0])),
        (hf.Hinf(inputs="force", outputs=[1, 0]), lambda loop: scoring.hinf(loop[:, 0])),
        (hf.Hinf(band=(0.5, 2), weight=3), lambda loop: 3 * scoring.hinf(loop, (0.5, 2))),
        (
            [hf.Hinf(outputs="position"), hf.H2("force", "effort", weight=4)],
            lambda loop: max(scoring.hinf(loop[0, :]), 4 * scoring.h2(loop[1, 0])),
        ),
        (
            [hf.Hinf(outputs=-1), hf.DistanceToInstability(weight=0.3)],
            lambda loop: max(scoring.hinf(loop[1, :]), 0.3 / max(scoring.distance(loop), 1e-9)),
        ),
    ],
    ids=["abscissa", "hinf", "distance", "h2", "channels", "band", "weights", "reciprocal"],
)
def test_static_gain_matches_a_scan(objective, cost, dt):
    plant = oscillator(dt, damping=1.0)
    result = design(plant, objective=objective, starts=4)
    achieved = cost(scoring.loop(plant, result.controller))
    assert abs(result.value) == pytest.approx(abs(achieved), rel=1e-6)
    best = best_static_gain(lambda k: cost(scoring.loop(plant, [[k]])), -5, 0.9)
    assert achieved <= best + 2e-3 * abs(best)


@pytest.mark.parametrize("dt", TIME_BASES)
def test_pseudospectral_abscissa_is_where_the_distance_equals_epsilon(dt):
    plant = oscillator(dt, damping=1.0)
    result = design(
        plant, 1, objective=hf.PseudospectralAbscissa(0.02), starts=1, target=0.85 if dt else -0.6
    )
    loop, boundary = scoring.loop(plant, result.controller), bool(dt)
    shift = brentq(lambda x: scoring.distance(loop, x) - 0.02, scoring.abscissa(loop) - boundary + 1e-4, 1)
    assert result.value == pytest.approx(boundary + shift, rel=1e-6)
    assert result.value < scoring.abscissa(scoring.joined(plant))


def test_goals_are_listed_before_weighting():
    plant = oscillator()
    goals = [hf.Hinf(outputs="position", weight=2), hf.Hinf(inputs=[1], outputs="effort", band=(3, np.inf))]
    result = design(plant, 1, objective=goals, starts=2)
    loop = scoring.loop(plant, result.controller)
    expected = [scoring.hinf(loop[0, :]), scoring.hinf(loop[1, 1], (3, np.inf))]
    assert [goal.value for goal in result.goals] == pytest.approx(expected, rel=1e-6)
    assert [goal.weight for goal in result.goals] == [2, 1]
    assert result.value == pytest.approx(max(2 * expected[0], expected[1]), rel=1e-6)


def test_a_name_without_its_index_takes_the_whole_signal():
    plant = hf.mixed_sensitivity(control.ss(-np.diag([1.0, 2.0]), np.eye(2), np.eye(2), 0), 1.0, 0.5)
    result = design(plant, objective=[hf.Hinf(outputs="z1"), hf.Hinf(outputs="z2[1]")], starts=1)
    loop = scoring.loop(plant, result.controller)
    expected = [scoring.hinf(loop[:2, :]), scoring.hinf(loop[3, :])]
    assert [goal.value for goal in result.goals] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("dt", TIME_BASES)
def test_the_worst_of_several_plants_counts(dt):
    plants = [
        oscillator(dt, 0.3, 1.0),
        oscillator(dt, 2.0, 0.6),
        scoring.changed(oscillator(dt, 1, 1), D=0.3),
    ]

    def norms(controller):
        return [scoring.hinf(scoring.loop(plant, controller)) for plant in plants]

    result = design(plants, starts=4)
    assert [goal.plant for goal in result.goals] == [0, 1, 2]
    assert [goal.value for goal in result.goals] == pytest.approx(norms(result.controller), rel=1e-6)
    assert [scoring.hinf(loop) for loop in result.closed_loop] == pytest.approx(norms(result.controller))
    assert result.value == pytest.approx(best_static_gain(lambda k: max(norms([[k]])), -3, 0.2), rel=2e-3)


def test_a_plant_without_a_goal_is_still_stabilised():
    # Alone, the first plant wants k = -1; the second is stable only for k < -3.
    first, second = (hf.Plant([[a]], [1], [1], B1=[[1]], C1=[[1], [0]], D12=[[0], [1]]) for a in (0, 3))
    result = design([first, second], objective=hf.H2(plant=0), starts=2)
    assert -3.003 < result.controller.D[0, 0] < -3
    assert result.value == pytest.approx(np.sqrt(10 / 6), rel=1e-3)


def test_each_plant_can_have_its_own_goal():
    plants = [oscillator(), scoring.random_plant(np.random.default_rng(0), states=3, u=1, y=1)]
    result = design(plants, 1, objective=[hf.H2(plant=0), hf.Hinf(plant=1, weight=0.2)], starts=2)
    first, second = (scoring.loop(plant, result.controller) for plant in plants)
    assert result.value == pytest.approx(max(scoring.h2(first), 0.2 * scoring.hinf(second)), rel=1e-6)


def test_h2_cancels_the_direct_term():
    plant = hf.Plant([[-1]], [1], [1], B1=[[1]], C1=[[1]], D11=[[1]], D12=[[2]], D21=[[1]])
    result = design(plant, 1, objective="h2", starts=2)
    assert result.controller.D[0, 0] == pytest.approx(-0.5, abs=1e-14)
    assert result.value == pytest.approx(scoring.h2(scoring.loop(plant, result.controller)), abs=1e-6)


def test_h2_says_why_no_controller_has_a_finite_norm():
    with pytest.raises(ValueError, match="no controller has a finite H2 norm.*D12 is zero"):
        design(NO_CONTROL_WEIGHT, 2, objective="h2")


def test_duplicated_integrators_are_diagnosed():
    with pytest.raises(hf.DesignError, match="fixed modes at 0.*minimal realisation") as caught:
        design(DUPLICATED_INTEGRATORS, 2, nmeas=1, ncon=1)
    assert caught.value.design.status is hf.Status.FIXED_MODES


def test_an_integrator_in_a_weight_is_diagnosed():
    plant = hf.mixed_sensitivity(control.tf(1, [1, 1]), control.tf(1, [1, 0]), 0.1)
    with pytest.raises(hf.DesignError, match="fixed modes at 0, unobservable.*integrator in a weight"):
        design(plant, structure=hf.PID("PD"))


@pytest.mark.parametrize(
    ("B", "C", "cause"), [([0, 1], [1, 1], "uncontrollable"), ([1, 1], [0, 1], "unobservable")]
)
def test_a_fixed_mode_is_named_with_its_cause_and_plant(B, C, cause):
    with pytest.raises(hf.DesignError, match=f"plant 1: it has fixed modes at 2, {cause}\\."):
        design([oscillator(), hf.Plant(np.diag([2.0, -1.0]), B, C)], 1, objective="stabilize")


def test_too_low_an_order_is_diagnosed():
    # s² - s - k has the abscissa 1/2 at best.
    with pytest.raises(
        hf.DesignError, match="at order 0; the best spectral abscissa was 0.5.*higher order"
    ) as caught:
        design(control.tf(1, [1, -1, 0]), starts=2)
    assert caught.value.design.status is hf.Status.NOT_STABILIZED
    assert not caught.value.design.stable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": hf.Hinf(inputs=2)}, "inputs holds 2.*0: force, 1: noise"),
        ({"objective": hf.H2(outputs="sensor")}, "outputs holds 'sensor'.*position"),
        ({"objective": hf.Hinf(outputs=[0, "position"])}, "twice"),
        ({"objective": hf.Hinf(plant=1)}, "plant= counts from 0 to 0"),
        ({"objective": []}, "objective is an empty list"),
        ({"plant": hf.Plant([[1]], [1], [1]), "objective": "h2"}, "needs performance channels"),
        (
            {"plant": [oscillator(), scoring.random_plant(np.random.default_rng(0))]},
            "one controller cannot serve",
        ),
    ],
)
def test_goals_that_do_not_fit_the_plant(options, message):
    with pytest.raises(ValueError, match=message):
        design(**{"plant": oscillator()} | options)


@pytest.mark.parametrize(
    "arguments",
    [{"weight": 0}, {"weight": np.nan}, {"band": (2, 1)}, {"band": 3}, {"inputs": []}, {"plant": -1}],
)
def test_a_bad_argument_of_a_goal_is_named(arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        hf.Hinf(**arguments)
