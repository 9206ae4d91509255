import numpy as np
import pytest
from pytest import approx

from tariffd import model
from tariffd.model import Consumers
from tests.model import brute
from tests.model.cases import as_arguments, random_problem

both = pytest.mark.parametrize("saturated", [False, True], ids=["unlimited", "saturated"])


def assert_best_allocation(problem, saturated):
    load, on_grid = problem.utility_by_load(step=0.05, most=16)
    budget = load + 1e-9  # U is so steep at r that the grid's rounding error would show

    best = model.allocate_budget(as_arguments(problem)[0], budget)

    assert ((problem.m <= best.consumption_kwh) & (best.consumption_kwh <= problem.top)).all()
    assert (best.consumption_kwh.sum(axis=1) <= budget + 1e-12).all()
    assert best.utility == approx(problem.utility(best.consumption_kwh))
    assert (best.utility + best.gap >= on_grid - 1e-7).all()
    assert saturated or not best.gap.any()


@both
@pytest.mark.parametrize("seed", range(80))
def test_no_allocation_of_a_budget_has_more_utility(seed, saturated):
    assert_best_allocation(random_problem(seed, saturated), saturated)


@pytest.mark.parametrize("alpha, loss_aversion", [(0.8, 1.5), (0.5, 1), (0.3, 2)])
def test_that_holds_beyond_the_size_of_the_papers_closed_form(alpha, loss_aversion):
    r = np.random.default_rng(0).integers(2, 16, 25) / 10

    assert_best_allocation(brute.Problem(r, 0 * r, r + np.inf, alpha, loss_aversion), False)


def test_a_budget_beyond_every_maximum_is_left_over():
    best = model.allocate_budget(Consumers([1, 5], max_kwh=[2, 3]), 100)

    assert (best.consumption_kwh.tolist(), best.gap) == ([2, 3], 0)


def test_the_baselines_share_by_reference_or_equally():
    consumers = Consumers([[1, 3], [0, 0]], max_kwh=[9, 5])

    assert model.allocate_proportionally(consumers, 8).consumption_kwh.tolist() == [[2, 5], [4, 4]]
    assert model.allocate_uniformly(consumers, [2, 12]).consumption_kwh.tolist() == [[1, 1], [6, 5]]


@pytest.mark.parametrize("alpha", [0.3, 0.8])
@pytest.mark.parametrize(
    "solve, weights", [(model.subproblem_a, [0.2, 1, 1.5]), (model.subproblem_b, [1.51, 2, 5])]
)
def test_the_subproblems_match_a_scan(solve, weights, alpha):
    budget, r, weight = np.meshgrid(np.linspace(0, 9, 37), [0, 0.6, 2.1], weights)

    def objective(x):
        return weight * x**alpha + brute.utility(budget - x, r, alpha, 1.5)

    x, y = solve(budget, r, weight, alpha=alpha)

    assert (x >= 0).all() and (y >= 0).all() and x + y == approx(budget)
    scan = objective(np.linspace(0, 1, 2001)[:, None, None, None] * budget).max(axis=0)
    assert (objective(x) >= scan - 1e-12).all()


@both
@pytest.mark.parametrize("seed", range(80))
def test_no_allocation_is_more_efficient_and_both_methods_agree(seed, saturated):
    problem = random_problem(seed, saturated)
    if not problem.m.any():  # where a zero reference has no finite maximum
        problem.top = np.where(problem.r > 0, problem.top, 0)

    def ratio(x):
        return problem.utility(x) / np.maximum(x.sum(axis=-1), 1e-300)

    load, utility = problem.utility_by_load(step=0.05, most=16)
    for method in ("dinkelbach", "bisection"):
        best = model.maximise_efficiency(as_arguments(problem)[0], method=method)

        assert ((problem.m <= best.consumption_kwh) & (best.consumption_kwh <= problem.top)).all()
        assert best.efficiency == approx(ratio(best.consumption_kwh), rel=1e-9)
        assert best.efficiency == approx(problem.best_over_subsets(ratio), rel=1e-8)
        assert (best.efficiency * load >= utility - 1e-9).all()


def test_without_needs_only_the_smallest_positive_references_are_served():
    best = model.maximise_efficiency(Consumers([0, 2, 1, 1]))

    assert best.consumption_kwh == approx([0, 0, 1.040985, 1.040985], abs=1e-6)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95])
@pytest.mark.parametrize("top", [0.5, 2.01, 50])
def test_individual_efficiency_matches_a_scan(alpha, top):
    x = np.minimum(np.r_[np.linspace(0.01, 2, 200), 2 + np.geomspace(1e-9, 5, 20_000)], top)
    scan = brute.utility(x, 2, alpha, 1.5) / x

    best = model.individual_efficiency(Consumers([2, 0], max_kwh=top, alpha=alpha))

    assert best.efficiency == approx([scan.max(), 0], rel=1e-6)
    assert best.consumption_kwh == approx([x[scan.argmax()], 0], rel=1e-3)
