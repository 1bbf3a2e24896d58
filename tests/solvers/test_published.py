"""Quick versions of the benchmarks, against the papers' tables and NonOpt's results."""

import tracemalloc

import numpy as np
import pytest

from hifoopy.solvers import check_gradient, minimize, problems


@pytest.fixture
def papers(benchmark_module):
    return benchmark_module("solvers_papers")


def matches(papers, table, row, folder=None):
    _, printed, setup = papers.table_rows(table, folder)[row]
    result, _ = papers.first_match(setup, printed)
    return result.fun == pytest.approx(printed, rel=5e-5)


@pytest.mark.parametrize(("table", "row"), [(1, 0), (1, 1), (3, 0), (4, 0)])
def test_tables_of_2005(papers, table, row):
    assert matches(papers, table, row)


@pytest.mark.parametrize("row", [0, 1, 2])
def test_eigenvalue_products_of_2005(papers, data, row):
    assert matches(papers, 2, row, data)


def test_gradients_of_the_matrix_family(papers):
    for fun in (papers.pseudospectral_abscissa(0.01), papers.negative_distance(1.0)):
        assert check_gradient(fun, np.zeros(4), radius=0.05, directions=1) < 1e-5


def test_eigenvalue_product_of_2013(papers, data):
    error, kinks, _ = papers.log_product(data, seed=0)
    assert abs(error) < 1e-10 and kinks == 44


@pytest.mark.parametrize("n", [2, 8, 16])
def test_rate_on_the_norm(papers, n):
    assert 1 - np.mean([papers.norm_rate(n, seed) for seed in range(3)]) == pytest.approx(0.5 / n, rel=0.2)


def test_prostate(papers, data):
    for row in papers.PROSTATE:
        assert papers.prostate_error(data, row, "smoothing-bfgs-gs", penalty=row[0], **row[2]) < 2e-4
    assert papers.prostate_error(data, papers.PROSTATE[2], "l1-gs") < 2e-4


def test_as_low_as_nonopt(benchmark_module, data):
    nonopt = benchmark_module("solvers_nonopt")
    goals = [(problem, nonopt.goal(value)) for problem, value, _ in nonopt.nonopt_runs(data, 50)]
    # Which local minimum of TEST29_24 a run ends in depends on the processor's rounding.
    held = [(p, goal) for p, goal in goals if p.name not in ("ACTIVE_FACES", "TEST29_6", "TEST29_24")]
    assert len(held) == 17
    assert [p.name for p, goal in held if minimize(p.fun, p.x0, target=goal).fun > goal] == []


@pytest.mark.parametrize("name", problems.NAMES[:10])
def test_bfgs_gs_meets_its_tolerance_near_the_minimum(name):
    problem = problems.get(name, 20)
    result = minimize(problem.fun, problem.x0, "bfgs-gs", tolerance=1e-4)
    minimum = minimize(problem.fun, result.x).fun if problem.minimum is None else problem.minimum
    assert result.success and result.fun == pytest.approx(minimum, abs=1e-3)


def test_ags_gets_further_than_gs():
    wins = 0
    for problem in map(problems.get, problems.NAMES[:6]):
        gs, ags = (minimize(problem.fun, problem.x0, m, max_evaluations=1000).fun for m in ("gs", "ags"))
        wins += ags < gs
    assert wins >= 4


def test_lbfgs_needs_little_memory():
    problem = problems.get("CHAINED_LQ", 100_000)
    tracemalloc.start()
    result = minimize(problem.fun, problem.x0, "lbfgs", max_iterations=30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6 and result.fun == pytest.approx(problem.minimum, rel=1e-3)
