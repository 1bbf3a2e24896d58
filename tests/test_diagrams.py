"""Diagrams against `control.interconnect`, their designs against loops closed by hand, and their errors."""

import json
import pickle

import control
import numpy as np
import pytest
import scoring
from control import summing_junction

import hifoopy as hf
from hifoopy._design.assembly import as_tuned
from hifoopy._plants.kind import Accuracy
from hifoopy._search.problem import Request

s = control.tf("s")
G1, G2 = 10 / (s + 1) ** 3, 3 / (s + 2)
TUNED = {"outer": 0.05 + 0.02 / s + 0.04 * s / (0.1 * s + 1), "inner": 0.7 + 1.2 / s}
QUICK = {"workers": 1, "starts": 1}


def named(g, inputs, outputs):
    return control.tf(g, inputs=inputs, outputs=outputs)


def cascade(g2=G2, outer=None, inner=None):
    return hf.Diagram(
        [
            named(g2, "u2", "y2"),
            named(G1, "y2", "y1"),
            hf.Tunable("outer", hf.PID(tf=0.1) if outer is None else outer, inputs="e1", outputs="r2"),
            hf.Tunable("inner", hf.PID("PI") if inner is None else inner, inputs="e2", outputs="u2"),
            summing_junction(["r", "-y1"], "e1"),
            summing_junction(["r2", "-y2"], "e2"),
        ]
    )


def norm(system, band=None):
    return scoring.hinf(control.ss(system), band)


def random_blocks(rng, dt):
    """Five stable blocks that read signals at random, with a loop through all, and one external input."""
    signals = [[f"{name}[{i}]" for i in range(rng.integers(1, 3))] for name in "abcde"]
    blocks = []
    for k, outputs in enumerate(signals):
        others = rng.choice(np.concatenate(signals), rng.integers(2)).tolist()
        inputs = list(dict.fromkeys(signals[k - 1] + others + ["r"] * (k == 0)))
        n, m, p = rng.integers(3), len(inputs), len(outputs)
        A = 0.15 * rng.normal(size=(n, n)) - np.eye(n) * (not dt)
        B, C, D = (0.35 * rng.normal(size=shape) for shape in [(n, m), (p, n), (p, m)])
        blocks.append(
            control.ss(A, B, C, D * (k != 4 or not n), dt if n else None, inputs=inputs, outputs=outputs)
        )
    return blocks


def with_two_tunable(blocks):
    tunable = [
        hf.Tunable(f"K{i}", b.nstates, b.input_labels, b.output_labels) for i, b in enumerate(blocks[:2])
    ]
    return hf.Diagram(tunable + blocks[2:]), {"K0": blocks[0], "K1": blocks[1]}


def interconnected(blocks, inputs, outputs, cut, point):
    """The response of what python-control makes of it, once a junction is put in each signal."""
    signals = ["r", *(name for block in blocks for name in block.output_labels)]
    plain = {name: f"s{i}" for i, name in enumerate(signals)}
    parts = []
    for block in blocks:
        names = [plain[n] for n in block.input_labels], [plain[n] + "_source" for n in block.output_labels]
        parts.append(
            control.ss(block.A, block.B, block.C, block.D, block.dt, inputs=names[0], outputs=names[1])
        )
    for name, new in plain.items():
        parts.append(summing_junction([new + "_d"] + [new + "_source"] * (name not in ("r", cut)), new))
    # Its own solver of algebraic loops only iterates, so the loops are closed by `feedback`.
    whole = control.append(*parts)
    ins, outs = (
        [n for part in parts for n in getattr(part, side)] for side in ("input_labels", "output_labels")
    )
    wires = np.array([[float(a == b) for b in outs] for a in ins])
    rows = [outs.index(plain[name] + "_source" * (name == cut)) for name in outputs]
    return whole.feedback(wires, sign=1)(point)[np.ix_(rows, [ins.index(plain[n] + "_d") for n in inputs])]


@pytest.mark.parametrize("seed", range(12))
def test_random_diagrams(seed):
    rng = np.random.default_rng(seed)
    blocks = random_blocks(rng, 0.1 * (seed % 2))
    diagram, tuned = with_two_tunable(blocks)
    design, point = hf.evaluate(diagram, tuned), 0.6 + 0.7j
    for cut in (None, *rng.choice([name for name in diagram.signals if name != "r"], 2).tolist()):
        inputs, outputs = (rng.choice(diagram.signals, 2, replace=False).tolist() for _ in range(2))
        expected = interconnected(blocks, inputs, outputs, cut, point)
        np.testing.assert_allclose(design.transfer(inputs, outputs, open=cut)(point), expected, atol=1e-12)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_the_closed_loop_is_what_interconnect_makes_of_the_blocks(dt):
    g = control.ss([[0.5 if dt else -1, 0.2], [0, 0.3 if dt else -2]], np.eye(2), [[1, 0], [1, 1]], 0, dt)
    fixed = [
        control.ss(g, inputs=["u[0]", "u[1]"], outputs=["y[0]", "y[1]"]),
        summing_junction(["r", "-y"], "e", dimension=2),
    ]
    gain = [[0.2, 0.1], [0, 0.3]]
    design = hf.evaluate(hf.Diagram([*fixed, hf.Tunable("K", 0, inputs="e", outputs="u")]), gain)
    loop = design.closed_loop
    assert (loop.input_labels, loop.dt) == (["r[0]", "r[1]"], dt)
    expected = control.interconnect(
        [*fixed, design.blocks["K"]], inputs=loop.input_labels, outputs=loop.output_labels
    )
    np.testing.assert_allclose(loop(2j), expected(2j), atol=1e-12)
    same = hf.evaluate(hf.feedback_loop(g, 0), gain)
    np.testing.assert_allclose(
        same.transfer("r", "y")(2j), control.feedback(g * np.array(gain), np.eye(2))(2j)
    )


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_gradients(seed, dt):
    rng = np.random.default_rng(seed)
    diagram, tuned = with_two_tunable(random_blocks(rng, dt))
    plants, structure, order = as_tuned(diagram, 0, None, None, None)
    goals = [hf.Hinf("r", "d"), hf.Hinf("a", ["b", "c"], open="e"), hf.Hinf("e", "a", open="b[0]")]
    x = structure.match(hf.evaluate(diagram, tuned)._controller)
    for goal in goals + [hf.H2("a", "d", open="e")] * bool(dt):
        objective = Request(plants, [goal], [], structure).at(order).objective
        pieces, d = objective.evaluate(x, accuracy=Accuracy.EXACT), 1e-6 * rng.normal(size=len(x))
        up, down = (objective.evaluate(x + step, accuracy=Accuracy.EXACT).value for step in (d, -d))
        assert pieces.merit_gradient(0.0) @ d == pytest.approx((up - down) / 2, rel=1e-4)


def test_what_an_opening_cuts_off_need_not_be_stable():
    design = hf.evaluate(cascade(), TUNED, objective=[hf.Hinf("y2", "y2", open="y1"), hf.Hinf("y2", "y2")])
    inner, outer = G2 * TUNED["inner"], G1 * TUNED["outer"]
    expected = [
        norm(control.feedback(1, inner)),
        norm(control.feedback(1, inner * (1 + outer)).minreal(1e-4)),
    ]
    assert [goal.value for goal in design.goals] == pytest.approx(expected, rel=1e-4)
    assert design.goals[0].name == "H-infinity norm from y2 to y2 with y1 open"
    assert design.transfer("y2", "y2", open="y1").nstates == 2
    assert design.transfer("y1", "y1", open="y1")(1j) == pytest.approx(-(outer * control.feedback(inner))(1j))


def test_one_loop_of_a_diagonal_controller_can_be_opened():
    g = control.ss([[-1, 1], [0, 0]], np.eye(2), np.eye(2), 0)  # the second input integrates
    goal = hf.Hinf("y[0]", "y[0]", open="y[1]", band=(0, 1))
    loop = hf.feedback_loop(g, hf.PID("PI", diagonal=True))
    design = hf.design_controller(loop, objective=goal, target=0.3, **QUICK)
    first = design.blocks["C"][0, 0].minreal()
    assert design.value == pytest.approx(
        norm(control.feedback(1, first * control.ss(1 / (s + 1))), (0, 1)), rel=1e-6
    )
    assert design.lower_bound is None  # a full controller could use the second input


@pytest.fixture(scope="module")
def design():
    objective = [hf.Hinf("r", "e1", band=(0, 0.1)), hf.Hinf("y2", "y2", open="y1", band=(0, 1))]
    plants = [cascade(), cascade(2 / (s + 2))]
    return hf.design_controller(plants, objective=objective, initial=TUNED, target=0.55, **QUICK)


def test_a_list_of_cascades(design):
    outer, inner = design.blocks["outer"], design.blocks["inner"]
    assert inner(2j) == pytest.approx(
        design.parameters["inner"]["kp"] + design.parameters["inner"]["ki"] / 2j
    )
    assert (design.controller.input_labels, design.controller.output_labels) == (["e1", "e2"], ["r2", "u2"])
    values = []
    for g2, tracking in zip(map(control.ss, (G2, 2 / (s + 2))), design.transfer("r", "y1"), strict=True):
        error = control.feedback(1, control.ss(G1) * control.feedback(g2 * inner) * outer)
        assert scoring.is_stable(error) and tracking(1j) == pytest.approx(1 - error(1j))
        values += [norm(error, (0, 0.1)), norm(control.feedback(1, g2 * inner), (0, 1))]
    assert design.value == pytest.approx(max(values), rel=1e-6) and design.value <= 0.55


def test_saving_and_pickling_keep_the_diagram(design, tmp_path):
    design.save(path := tmp_path / "design.json")
    expected = design.transfer("r2", "y1", open="y1")[1]
    for copy in (hf.load_design(path), pickle.loads(pickle.dumps(design))):
        np.testing.assert_array_equal(copy.transfer("r2", "y1", open="y1")[1].A, expected.A)
        np.testing.assert_array_equal(copy.blocks["outer"].C, design.blocks["outer"].C)
        assert copy.parameters == design.parameters
    goal = hf.Hinf("r", "e1", band=(0, 0.1))
    resumed = hf.design_controller(cascade(), objective=goal, initial=path, max_time=0, **QUICK)
    assert resumed.value <= design.goals[0].value * (1 + 1e-9)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"blocks": {"outer": 1, "inner": 1}}))
    with pytest.raises(ValueError, match="damaged.*blocks do not fit"):
        hf.load_design(path)


def test_a_block_may_be_in_only_some_diagrams():
    plain = hf.feedback_loop(G2, hf.PID("PI"))
    nested = hf.Diagram(
        [
            named(G2, "u", "y"),
            hf.Tunable("outer", hf.PID("PI"), "e1", "r"),
            hf.Tunable("C", hf.PID("PI"), "e", "u"),
            summing_junction(["r", "-y"], "e"),
            summing_junction(["r1", "-y"], "e1"),
        ]
    )
    design = hf.evaluate([plain, nested], {"C": 1 + 1 / s, "outer": 0.2 / s}, objective=hf.Hinf("y", "y"))
    assert design.stable and [loop.nstates for loop in design.closed_loop] == [2, 3]
    assert design.goals[0].value == pytest.approx(norm(control.feedback(1, G2 * (1 + 1 / s))))


def test_a_lone_free_block_climbs_the_orders():
    designs = hf.design_orders(
        hf.feedback_loop(1 / (s - 1), 3), [0, 1], objective=hf.Hinf("r", "u"), workers=1
    )
    assert [(each.order, each.status) for each in designs] == [(0, "bound_reached"), (1, "bound_reached")]
    assert designs[1].value == pytest.approx(2, rel=1e-4)  # twice the unstable pole
    assert designs[1].parameters["C"]["a"].shape == (1, 1)


def test_constraints_alone_and_set_point_weights():
    loop = hf.feedback_loop(1 / (s - 1), hf.PID("PI", b=0))
    design = hf.design_controller(loop, constraints=hf.Hinf("y", "y") <= 1.5, workers=1)
    kp, ki = (design.parameters["C"][name] for name in ("kp", "ki"))
    assert design.blocks["C"].input_labels == ["r", "y"]
    assert design.transfer("r", "y")(1j) == pytest.approx((ki / (s * (s - 1) + kp * s + ki))(1j))
    assert norm(control.feedback(1, (kp + ki / s) / (s - 1))) <= 1.5


def test_h2_makes_the_block_strictly_proper():
    design = hf.design_controller(
        hf.feedback_loop(1 / (s - 1), 1), objective=hf.H2("u", ["y", "e"]), target=1, **QUICK
    )
    assert design.value == pytest.approx(scoring.h2(design.transfer("u", ["y", "e"])))


@pytest.mark.parametrize(("inputs", "outputs"), [("r", "r2"), ("r", "u2"), (["y1", "y2"], ["r2", "u2"])])
def test_h2_through_blocks_in_series(inputs, outputs):
    design = hf.design_controller(cascade(), objective=hf.H2(inputs, outputs), target=10, workers=1)
    assert design.value == pytest.approx(scoring.h2(design.transfer(inputs, outputs)))
    assert not design.closed_loop["u2", "r"].D.any()


def test_rounding_makes_no_direct_term_where_no_path_leads():
    diagram = cascade(G2 / 100, outer=0, inner=0)
    for outer, inner in np.random.default_rng(0).uniform([1, 0.1], [7, 2], (30, 2)):
        design = hf.evaluate(diagram, {"outer": outer, "inner": inner}, objective=hf.H2("e2", "r2"))
        assert design.value < np.inf


def test_an_opened_loop_that_stays_unstable_is_named():
    with pytest.raises(hf.DesignError, match="stabilise the diagram opened at y: it has fixed modes at 1,"):
        hf.design_controller(hf.feedback_loop(1 / (s - 1), 0), objective=hf.Hinf("r", "y", open="y"), **QUICK)
    weak = cascade(3 / (s - 1), outer=2, inner=hf.PID("P", bounds={"kp": (0.1, 0.2)}))
    with pytest.raises(hf.DesignError, match="leaves the diagram opened at y1 unstable") as caught:
        hf.design_controller(weak, objective=hf.Hinf("y2", "y2", open="y1"), **QUICK)
    assert caught.value.design.status is hf.Status.NOT_STABILIZED


PROCESS, ERROR, BLOCK = named(G2, "u", "y"), summing_junction(["r", "-y"], "e"), hf.Tunable("C", 0, "e", "u")
WIDE = control.ss([], [], [], np.ones((2, 1)), inputs="u", outputs=["y[0]", "y[1]"])


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([PROCESS, ERROR], "nothing to tune"),
        ([PROCESS, ERROR, BLOCK, hf.Tunable("C", 0, "y", "r")], "two tunable blocks are named 'C'"),
        ([PROCESS, ERROR, BLOCK, named(G1, "r", "y")], r"'y' has two sources, blocks\[0\] and blocks\[3\]"),
        ([PROCESS, ERROR, hf.Tunable("C", 0, "e", "uu")], "'C' is connected to nothing.*'uu'.*mean 'u'"),
        ([PROCESS, ERROR, hf.Tunable("C", 0, "ee", "u")], "'ee' has no source .did you mean 'e'"),
        ([PROCESS, summing_junction(["r", "-yy"], "e"), BLOCK, named(G1, "y", "z")], "'yy'.*mean 'y'"),
        ([PROCESS, ERROR, BLOCK, named(G1, "y", "y1"), named(G1, "Y_1", "z")], "'Y_1'.*mean 'y1'"),
        ([PROCESS, ERROR, BLOCK, named(G1, "y", "speed"), named(G1, "seped", "z")], "'seped'.*mean 'speed'"),
        ([WIDE, ERROR, BLOCK], r"'y' is a scalar in blocks\[1\], but blocks\[0\] has y\[1\]"),
        (
            [WIDE, summing_junction(["r", "-y"], "e", dimension=3), BLOCK],
            r"'y' 2 entries, but y\[2\] is read",
        ),
        (
            [PROCESS, BLOCK, summing_junction(["y", "f"], "e"), named(s / (s + 1), "e", "f")],
            "through e, f is ill",
        ),
        ([PROCESS, ERROR, BLOCK, control.tf(1, [1, 0], 0.1, inputs="y", outputs="z")], "mixed time bases"),
        ([named(s, "u", "y"), ERROR, BLOCK], r"blocks\[0\] \(s\): the transfer function is improper"),
    ],
)
def test_bad_diagrams(blocks, message):
    with pytest.raises(ValueError, match=message):
        hf.Diagram(blocks)


LOOP, GOAL = hf.feedback_loop(G2, hf.PID("PI")), hf.Hinf("y", "y")
with pytest.warns(UserWarning, match="misspelt. Nothing drives out, r"):
    BROKEN = hf.Diagram([PROCESS, summing_junction(["r", "-out"], "e"), hf.Tunable("C", hf.PID(), "e", "u")])


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (LOOP, {}, "no default objective.*tune_pid"),
        (cascade(), {"objective": hf.Hinf("r", "Y1")}, "outputs holds 'Y1'.*did you mean 'y1'"),
        (LOOP, {"objective": hf.Hinf("r", "y", open="uu")}, "open holds 'uu'.*did you mean 'u'"),
        (LOOP, {"objective": hf.Hinf("r", "y", open="u")}, "no path .* from r to y once it is opened at u"),
        (LOOP, {"objective": hf.Hinf("r", "y", open="y")}, "opened at y cannot be stable.*'C'.*integrator"),
        (BROKEN, {"objective": GOAL}, "'C' always has an integrator.*drives r, out, and no block reads y"),
        ((-1, 1, 1), {"objective": hf.H2(open="y")}, "open=.*the plant has none.*feedback_loop"),
        (LOOP, {"objective": GOAL, "structure": hf.PID()}, "structure= does not apply"),
        (LOOP, {"objective": GOAL, "order": 2}, "order is 2, but the tunable blocks have order 1"),
        (LOOP, {"objective": GOAL, "initial": 1 / (s + 1)}, "does not fit the structure of block 'C'"),
        ([LOOP, hf.feedback_loop(G1, 1)], {"objective": GOAL}, r"share the block 'C'.*in plant\[1\]"),
        ([LOOP, hf.feedback_loop(G2.sample(1), hf.PID("PI"))], {"objective": GOAL}, "mixed time bases"),
    ],
)
def test_bad_requests(plant, options, message):
    with pytest.raises(ValueError, match=message):
        hf.design_controller(plant, workers=1, **options)


def test_a_scalar_gain_round_a_process_with_a_direct_term():
    g = (s + 2) / (2 * s + 1)
    loop = hf.evaluate(hf.feedback_loop(g, 0), 3).transfer("r", "y")
    assert loop(1j) == pytest.approx(control.feedback(3 * g)(1j))
