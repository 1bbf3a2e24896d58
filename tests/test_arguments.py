"""Bad arguments are refused by name before any work; odd but valid ones are honoured."""

import copy

import control
import numpy as np
import pytest
import scipy.sparse

import hifoopy as hf
from hifoopy._design import api, record
from hifoopy._plants import dense
from hifoopy._search import search
from hifoopy.solvers._registry import METHODS

# x' = −x + w + u, z = (x, u), y = x. The gain k gives the pole k − 1, the H∞ norm √(1 + k²) / (1 − k) and
# the H2 norm √((1 + k²) / (2 − 2k)), which are least at k = −1 and k = 1 − √2.
FIELDS = dict(A=[[-1]], B=[[1]], C=[[1]], B1=[[1]], C1=[[1], [0]], D12=[[0], [1]])
LAG = hf.Plant(**FIELDS)
BEST_HINF, BEST_H2 = 0.5**0.5, (2**0.5 - 1) ** 0.5
SAMPLED = hf.Plant(**FIELDS | {"A": 0.5}, dt=0.1)
BARE = ([[0, 1], [1, -2]], [0, 1], [1, 0])
STATIC = hf.Plant([], [], [], [[0]], D11=[[1]], D12=[[1]], D21=[[1]])
HIDDEN_MODE = hf.Plant([[1, 0], [0, -0.25]], [1, 0], [1, 1])
BAND = (0.1, 10)


def design(plant=LAG, order=0, **options):
    return hf.design_controller(plant, order, **{"workers": 1, "starts": 2} | options)


def gain(result):
    return result.controller.D.item()


@pytest.fixture
def no_work(monkeypatch):
    """Fails the test if a plant is factored or a worker is set up."""
    monkeypatch.setattr(dense, "balance", lambda *_: pytest.fail("the plant was factored"))
    monkeypatch.setattr(api, "Workers", lambda *_: pytest.fail("the workers were set up"))


def oscillating(k):
    return [[0, 2], [-2, 0]], [[0], [1]], [[k, 0]], [[0]]


BAD_VALUES = [
    ({"plant": ([[np.nan]], [[1]], [[1]])}, "plant: A must be finite"),
    ({"plant": ([[1]], [[1]], [[np.inf]])}, "plant: C must be finite"),
    ({"plant": (np.eye(2), np.ones((3, 1)), np.ones((1, 2)))}, "plant: B has the wrong shape"),
    ({"plant": ([[1]], [[1e200]], [[1]])}, "plant: B has an entry of size 1e.200"),
    ({"plant": []}, "plant is empty"),
    ({"plant": [LAG, SAMPLED]}, r"mixed time bases: plant\[0\]"),
    ({"plant": [LAG, ([[1]], [[1, 1]], [[1]])]}, r"plant\[1\] has ncon=2"),
    ({"plant": (scipy.sparse.eye_array(10**6), np.ones(10**6), np.ones(10**6))}, "A is too large"),
    ({"plant": BARE, "nmeas": 5, "ncon": 1}, "nmeas"),
    ({"order": -1}, "order must be at least 0"),
    ({"order": 70}, "order 70 has 5,041 parameters"),
    ({"order": 10**12}, "order .* the limit is 5,000"),
    ({"order": 3, "structure": hf.PID()}, "order is 3, but the structure has order 2"),
    ({"objective": "hinff"}, "objective 'hinff' is unknown; choose from 'stabilize'"),
    ({"objective": []}, "objective is an empty list"),
    ({"objective": hf.Hinf(plant=1)}, r"Hinf\(plant=1\) names a plant that is not there"),
    ({"objective": [hf.Hinf(), hf.Stabilize(plant=1)]}, r"Stabilize\(plant=1\) names a plant"),
    ({"constraints": hf.PoleRegion(min_decay=1, plant=2)}, "names a plant that is not there"),
    ({"objective": hf.Hinf(inputs=1)}, r"inputs holds 1, but the disturbances of the plant are 0: w\[0\]"),
    ({"objective": hf.H2(outputs="y")}, "outputs holds 'y'"),
    ({"objective": hf.H2(outputs=[0, "z"])}, "outputs names a channel twice"),
    ({"plant": SAMPLED, "objective": hf.Hinf(band=(40, 50))}, "band .* Nyquist frequency, 31.4159"),
    ({"plant": BARE, "objective": "h2"}, "performance channels.*mixed_sensitivity"),
    ({"plant": [LAG, BARE], "constraints": [hf.Hinf() <= 1]}, r"plant\[1\] has none.*mixed_sensitivity"),
    ({"plant": STATIC, "objective": "spectral_abscissa"}, "objective .* without states"),
    ({"plant": hf.Plant(**FIELDS, D11=[[1], [0]]), "objective": "h2"}, "no controller has a finite H2 norm"),
    ({"plant": SAMPLED, "constraints": hf.SpectralAbscissa() <= -1}, "<= -1 cannot hold.* radius"),
    ({"structure": hf.PID("PI"), "constraints": hf.StableController()}, "StableController.* an integrator"),
    (
        {"structure": hf.PID(), "constraints": hf.ControllerGain() <= 5},
        "Gain.* an integrator.*band=",
    ),
    ({"structure": hf.PID(), "objective": hf.ControllerGain(band=(0, 1))}, "ControllerGain.* an integrator"),
    ({"plant": SAMPLED, "structure": hf.PID(), "constraints": hf.StableController()}, "an integrator"),
    ({"structure": hf.Decentralized(hf.PID("PI")), "constraints": hf.StableController()}, "an integrator"),
    ({"structure": hf.Pattern(a=[[3]]), "constraints": hf.StableController()}, "a pole at 3"),
    (
        {"structure": hf.Parametric(oscillating, 1), "constraints": hf.ControllerGain(band=BAND) <= 1},
        "infinite at the frequency 2",
    ),
    ({"method": "newton"}, "method 'newton' is unknown; choose from 'auto'"),
    ({"method": "l1-gs"}, "method 'l1-gs' is for functions of a special form"),
    ({"method": "hanso", "constraints": hf.H2() <= 1}, "method 'hanso' cannot handle constraints.*bfgs-sqp"),
    ({"starts": 0}, "starts must be at least 1"),
    ({"starts": 10**9}, "starts .* the limit is 10,000"),
    ({"max_time": -1}, "max_time must be at least 0"),
    ({"max_time": np.nan}, "max_time must be a number"),
    ({"target": np.nan}, "target must be finite"),
    ({"target": 0}, "target must be positive"),
    ({"plant": SAMPLED, "objective": "s", "target": -0.5}, "target .* radius"),
    ({"rng": -1}, "rng must be"),
    ({"workers": 0}, "workers must be at least 1"),
    ({"initial": [[np.nan]]}, "initial must be finite"),
    ({"initial": [[1, 2]]}, "initial is 1x2, but must be 1x1"),
    ({"initial": control.tf(1, [1, 0.5], 0.1)}, "mixed time bases.*initial"),
    ({"initial": LAG}, "initial has performance channels"),
    ({"plant": hf.Plant(**FIELDS, D=0.5), "initial": 2}, "initial makes the loop ill-posed"),
    ({"checkpoint": "no such folder/best.json"}, "checkpoint: cannot write"),
]
BAD_TYPES = [
    ({"plant": None}, "plant: expected a Plant"),
    ({"order": 1.5}, "order must be an integer"),
    ({"order": True}, "order must be an integer"),
    ({"objective": 3}, "objective must be a goal"),
    ({"objective": hf.H2}, r"objective .* write H2\(\)"),
    ({"objective": hf.H2() <= 3}, r"objective holds the constraint H2\(\) <= 3"),
    ({"constraints": hf.DistanceToInstability()}, r"constraints .* DistanceToInstability\(\) >= 1"),
    ({"constraints": [hf.StableController]}, r"constraints .* write StableController\(\)"),
    ({"structure": "pid"}, "structure must be a Structure"),
    ({"method": None}, "method must be a name"),
    ({"starts": 2.0}, "starts must be an integer"),
    ({"max_time": "1"}, "max_time must be a real number"),
    ({"target": 1j}, "target must be a real number"),
    ({"rng": 0.5}, "rng must be"),
    ({"workers": "all"}, "workers must be"),
    ({"initial": object()}, "initial must be a matrix"),
    ({"progress": "yes"}, "progress must be"),
    ({"callback": 3}, "callback must be"),
    ({"checkpoint": True}, "checkpoint must be a path"),
]


@pytest.mark.parametrize(
    ("error", "arguments", "message"),
    [
        pytest.param(error, *row, id=row[1])
        for error, rows in [
            (ValueError, BAD_VALUES),
            (TypeError, BAD_TYPES),
            (FileNotFoundError, [({"initial": "no such file.json"}, "initial: there is no file")]),
        ]
        for row in rows
    ],
)
def test_a_bad_argument_is_named_before_any_work(no_work, error, arguments, message):
    with pytest.raises(error, match=message):
        design(**arguments)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: hf.Hinf(weight=0), ValueError, "weight must be greater than 0"),
        (lambda: hf.Hinf(plant=-1), ValueError, "plant must be at least 0"),
        (lambda: hf.Hinf(inputs=[]), ValueError, "inputs is empty"),
        (lambda: hf.H2(outputs=[0.5]), TypeError, "outputs must be indices or signal names"),
        (lambda: hf.Hinf(band=(2, 1)), ValueError, "band's upper end"),
        (lambda: hf.Hinf(band=(np.nan, 1)), ValueError, "band's lower end"),
        (lambda: hf.ControllerGain(band=1), TypeError, "band must be a pair"),
        (lambda: hf.PseudospectralAbscissa(-1), ValueError, "epsilon"),
        (lambda: hf.PoleRegion(), ValueError, "at least one of"),
        (lambda: hf.PoleRegion(min_damping=1), ValueError, "min_damping must be below 1"),
        (lambda: hf.PoleRegion(min_decay=2, max_frequency=1), ValueError, "region is empty"),
        (lambda: hf.H2() >= 1, ValueError, "smaller is better"),
        (lambda: np.float64(1) >= hf.DistanceToInstability(), ValueError, "larger is better"),
        (lambda: hf.H2() <= 0, ValueError, "bound on H2"),
        (lambda: hf.H2() <= np.nan, ValueError, "bound on H2"),
        (lambda: hf.H2() < 1, TypeError, "with <= or >="),
        (lambda: hf.Stabilize() <= 1, ValueError, "takes no bound"),
        (lambda: (hf.H2() <= 1) and (hf.Hinf() <= 1), TypeError, "in a list"),
        (lambda: hf.design_orders(LAG, 3), TypeError, "orders must be a sequence"),
        (lambda: hf.design_orders(LAG, []), ValueError, "orders is empty"),
        (lambda: hf.design_orders(LAG, [0, -1]), ValueError, "orders must be at least 0"),
        (lambda: hf.design_orders(LAG, [0, 99]), ValueError, "order 99 has 10,000 parameters"),
        (lambda: hf.design_orders(LAG, range(10**12)), ValueError, "orders .* the limit is"),
        (lambda: hf.design_orders(LAG, [1], structure=hf.PID()), ValueError, "structure fixes the order"),
        (lambda: hf.design_orders(LAG, [1], start=2), TypeError, "start"),
    ],
)
def test_bad_goals_and_orders(no_work, make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_the_loop_may_not_pass_the_limit_of_states(no_work, monkeypatch):
    monkeypatch.setattr("hifoopy._plants.kind.MAX_STATES", 3)
    with pytest.raises(ValueError, match="order 2 takes the closed loop past the limit of 3 states"):
        design(BARE, 2)


def test_a_checkpoint_may_not_overwrite_the_plant(no_work, tmp_path):
    np.savez(tmp_path / "plant.npz", A=[[1]], B=[[1]], C=[[1]])
    with pytest.raises(ValueError, match="checkpoint would overwrite the plant's file"):
        design(tmp_path / "plant.npz", checkpoint=str(tmp_path / "plant.npz"))


def test_inputs_are_not_modified():
    fields = {name: np.array(value, float) for name, value in FIELDS.items()}
    arguments = dict(
        objective=[hf.Hinf(), "h2"], constraints=[hf.StableController()], initial=np.zeros((1, 1))
    )
    before = copy.deepcopy((fields, arguments))
    design(fields, 1, **arguments)
    np.testing.assert_equal((fields, arguments), before)
    assert all(matrix.flags.writeable for matrix in (*fields.values(), arguments["initial"]))


@pytest.mark.parametrize(
    ("plant", "options", "status", "message"),
    [
        (hf.Plant(np.diag([2, -1]), [0, 1], [1, 1]), {}, "fixed_modes", "fixed modes at 2, uncontrollable"),
        (hf.Plant([[0, 3], [-3, 0]], [0, 1], [0, 0]), {}, "fixed_modes", "at 0 ± 3i, unobservable"),
        ([LAG, hf.Plant(1, 0, 1)], {}, "fixed_modes", "stabilise plant 1"),
        (
            control.tf(1, [1, 0, -1]),
            {},
            "not_stabilized",
            "at order 0; the best spectral abscissa was .*higher",
        ),
        (control.tf(1, [1, 0, 0]), {"objective": "stabilize"}, "not_stabilized", "at order 0"),
        (
            HIDDEN_MODE,
            {"constraints": hf.PoleRegion(min_decay=1)},
            "infeasible",
            "modes at -0.25, uncontroll",
        ),
        (
            HIDDEN_MODE,
            {"constraints": hf.SpectralAbscissa() <= -1},
            "infeasible",
            "modes at -0.25, uncontroll",
        ),
        (HIDDEN_MODE, {"constraints": hf.DistanceToInstability() >= 1}, "infeasible", "better than 0.25"),
        (
            LAG,
            {"constraints": hf.Hinf() <= 0.5},
            "infeasible",
            "any order .* H-infinity .* better than 0.7071",
        ),
        (LAG, {"objective": "s", "constraints": hf.H2() <= 0.5}, "infeasible", "better than 0.6435"),
        (
            LAG,
            {"constraints": [hf.ControllerGain() <= 1, hf.PoleRegion(min_decay=5)]},
            "infeasible",
            "the best attempt misses .*(controller gain|slowest decay)",
        ),
    ],
)
def test_a_design_error_names_the_cause(plant, options, status, message):
    with pytest.raises(hf.DesignError, match=message) as caught:
        design(plant, **options)
    assert (caught.value.design.status, caught.value.design.success) == (status, False)


def test_an_impossible_constraint_does_not_use_up_max_time():
    with pytest.raises(hf.DesignError, match="No controller of any order") as caught:
        design(constraints=hf.Hinf() <= 0.5, starts=None, max_time=60)
    assert caught.value.design.evaluations < 2 * record.DOUBT_AFTER


def test_an_unstable_abscissa_is_returned_with_a_warning():
    with pytest.warns(UserWarning, match="unstable.*fixed modes at 2"):
        result = design(hf.Plant(np.diag([2, -1]), [0, 1], [1, 1]), objective="spectral_abscissa")
    assert (result.value, result.stable, result.success) == (pytest.approx(2), False, False)


def test_an_integrator_is_not_a_stable_controller():
    result = design(
        order=1, initial=control.tf([-1, -1], [1, 0]), constraints=hf.StableController(), max_time=0
    )
    assert result.controller.A.item() < 0


def test_a_pid_can_bound_its_gain_in_a_band():
    result = design(structure=hf.PID("PI"), constraints=hf.ControllerGain(band=BAND) <= 0.5)
    assert abs(result.controller(1j * BAND[0])) <= 0.5 * (1 + 1e-6)


def test_no_time_at_all():
    result = design(initial=-0.5, max_time=0)
    assert (result.status, gain(result), result.value) == ("time_limit", -0.5, pytest.approx(1.25**0.5 / 1.5))
    with pytest.raises(hf.DesignError, match="max_time ran out"):
        design(BARE, 2, max_time=0)


@pytest.mark.parametrize("order", [0, 2])
def test_a_target_that_is_already_met(order):
    result = design(order=order, initial=-0.5, target=0.8)
    assert result.status == "target_reached"
    assert result.value <= 1.25**0.5 / 1.5 * (1 + 1e-12)


@pytest.mark.parametrize("method", ["auto", "hanso"])
def test_a_structure_with_nothing_to_tune(method):
    assert design(structure=hf.Pattern(d=[[-3]]), method=method).value == pytest.approx(10**0.5 / 4)
    with pytest.raises(hf.DesignError, match="with this structure"):
        design(structure=hf.Pattern(d=[[3]]), method=method)


def test_a_plant_without_states():
    assert design(STATIC, objective="hinf").value < 1e-6
    assert gain(design(STATIC, objective="h2")) == pytest.approx(-1)


@pytest.mark.parametrize("options", [{"objective": "h2"}, {"structure": hf.Pattern(d=[[1]])}])
def test_no_allowed_controller_is_well_posed(options):
    with pytest.raises(ValueError, match="well-posed"):
        design(hf.Plant([], [], [], [[1]], D11=[[1]], D12=[[1]], D21=[[1]]), **options)


def test_an_unstable_target_is_reached_with_a_warning():
    with pytest.warns(UserWarning, match="unstable. The target was reached"):
        assert design(hf.Plant(1, 1, 1), objective="s", initial=0.5, target=2).status == "target_reached"


def test_stabilize_beside_other_goals_only_requires_stability():
    assert design(objective=["stabilize", "h2"]).value == pytest.approx(BEST_H2)
    # The second plant needs k < −2.
    result = design([LAG, hf.Plant(2, 1, 1)], objective=[hf.Hinf(plant=0), hf.Stabilize(plant=1)])
    assert gain(result) < -2
    assert result.value == pytest.approx(5**0.5 / 3, rel=1e-4)


def test_norms_abscissas_and_distances_in_one_list():
    """The weighted reciprocal 6 / (1 − k) of the distance meets the H∞ norm where k² = 35."""
    result = design(objective=[hf.Hinf(), hf.SpectralAbscissa(), hf.DistanceToInstability(weight=6)])
    k = -(35**0.5)
    assert (gain(result), result.value) == pytest.approx((k, 6 / (1 - k)), rel=1e-5)
    assert [goal.value for goal in result.goals] == pytest.approx([6 / (1 - k), k - 1, 1 - k], rel=1e-5)


def test_weights_scale_values_bounds_and_targets():
    assert design(objective=hf.Hinf(weight=10)).lower_bound == pytest.approx(10 * BEST_HINF, rel=1e-5)
    assert design(objective=hf.H2(weight=10), target=7).value <= 7
    assert gain(design(constraints=hf.SpectralAbscissa(weight=2) <= -8)) == pytest.approx(-3, rel=1e-5)
    assert gain(design(constraints=hf.DistanceToInstability(weight=2) >= 2)) == pytest.approx(-3, rel=1e-5)


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if method.generic])
def test_every_generic_method(method):
    assert design(objective="h2", method=method, starts=1).value == pytest.approx(BEST_H2, rel=1e-4)
    if METHODS[method].takes_constraints:
        result = design(constraints=hf.PoleRegion(min_decay=4), method=method, starts=1)
        assert gain(result) == pytest.approx(-3, rel=1e-3)


def test_design_orders_keeps_failures_and_uses_initial_at_its_own_order():
    plant, good = control.tf(1, [1, 0, -1]), control.tf([-9, -7], [1, 3])
    designs = hf.design_orders(plant, [1, 0], objective="stabilize", initial=good, max_time=0, workers=1)
    assert [(each.order, each.success) for each in designs] == [(1, True), (0, False)]
    with pytest.raises(hf.DesignError, match="at order 0"):
        hf.design_orders(plant, [0], starts=2, workers=1)


def test_a_callback_sees_improving_designs_and_can_stop():
    seen = []
    result = design(callback=lambda each: seen.append(each.value))
    assert seen == pytest.approx(sorted(seen, reverse=True))
    assert result.value == pytest.approx(seen[-1])
    assert design(callback=lambda _: True).status == "stopped"
    with pytest.raises(ZeroDivisionError):
        design(callback=lambda _: 1 / 0)


def test_a_failure_does_not_replace_a_good_checkpoint(tmp_path):
    path = tmp_path / "best.json"
    good = design(checkpoint=path)
    with pytest.raises(hf.DesignError):
        design(constraints=hf.Hinf() <= 0.5, checkpoint=path)
    assert hf.load_design(path).value == good.value


def test_losing_the_checkpoint_does_not_lose_the_design(tmp_path):
    folder = tmp_path / "folder"
    folder.mkdir()

    def move_away(_):
        if folder.exists():
            folder.rename(tmp_path / "elsewhere")

    with pytest.warns(UserWarning, match="checkpoint could not be written"):
        assert design(checkpoint=folder / "best.json", callback=move_away).value == pytest.approx(
            BEST_HINF, rel=1e-4
        )


def test_ctrl_c_after_the_search_does_not_lose_the_design(monkeypatch):
    run = search.Search.run

    def interrupted(*arguments):
        run(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "run", interrupted)
    result = design()
    assert (result.status, result.value) == ("interrupted", pytest.approx(BEST_HINF, rel=1e-4))
