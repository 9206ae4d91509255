import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from tariffd import model
from tariffd.model import Consumers, Cost, Tariff
from tests.model import brute
from tests.model.cases import as_arguments, random_problem

both = pytest.mark.parametrize("saturated", [False, True], ids=["unlimited", "saturated"])
FIVE = np.array([1, 1.5, 2, 2.5, 3])


def assert_induced(problem, outcome):
    tariff = outcome.tariff
    response = problem.respond(
        tariff.first_block_price, tariff.second_block_price, tariff.threshold_kwh
    )
    assert outcome.consumption_kwh == approx(response, rel=1e-5, abs=1e-5)
    assert outcome.welfare == approx(problem.welfare(outcome.consumption_kwh), rel=1e-9, abs=1e-9)


@both
@pytest.mark.parametrize("seed", range(80))
def test_no_allocation_beats_the_welfare_optimum(seed, saturated):
    problem = random_problem(seed, saturated)
    load, utility = problem.utility_by_load(step=0.025, most=12)
    on_grid = (problem.v * utility - problem.cost(load))[load <= problem.top.sum() + 1e-9].max()

    best = model.maximise_welfare(*as_arguments(problem))

    assert ((problem.m <= best.consumption_kwh) & (best.consumption_kwh <= problem.top)).all()
    assert best.welfare == approx(problem.welfare(best.consumption_kwh), abs=1e-9)
    assert (
        best.welfare + best.gap >= max(on_grid, problem.best_over_subsets(problem.welfare)) - 1e-9
    )
    assert saturated or best.gap == 0


def test_the_optimum_can_serve_a_consumer_in_part():
    # W = 2(2 − √(4 − x)) − x²/2 peaks where x√(4 − x) = 1.
    part = brentq(lambda x: x * np.sqrt(4 - x) - 1, 0, 1)
    consumers, cost = Consumers([4], alpha=0.5, loss_aversion=2), Cost(a=0.5, b=0)

    assert model.maximise_welfare(consumers, cost).consumption_kwh == approx([part])
    # No tariff of this form induces that, and serving in full would lose 4 or more.
    assert model.design_tariff(consumers, cost).welfare == 0


def best_cut_at_its_own_price(problem):
    """Try every cut at p = marginal cost, keeping those that some first price induces."""
    e, found = problem.r - problem.m, [-np.inf]
    for served in [e < 0, *(e <= last for last in np.unique(e))]:

        def extra(p):
            return (problem.v * problem.alpha / p) ** (1 / (1 - problem.alpha))

        def outcome(p, served=served):
            return np.where(served, problem.r + extra(p), problem.m)

        def excess(p):
            return p - 2 * problem.a * outcome(p).sum() - problem.b

        if excess(1e-6) < 0:
            p = brentq(excess, 1e-6, 100)
            if (e[~served] > extra(p / problem.loss_aversion)).all():
                found.append(problem.welfare(outcome(p)))
    return max(found)


@pytest.mark.parametrize("seed", range(120))
def test_the_tariff_is_no_worse_than_any_cut_at_its_own_price_or_any_flat_price(seed):
    problem = random_problem(seed, saturated=False)

    best = model.design_tariff(*as_arguments(problem))

    assert_induced(problem, best)
    assert best.welfare >= best_cut_at_its_own_price(problem) - 1e-9
    assert best.welfare >= problem.best_tariff_welfare(0.01, 50, "flat") - 1e-7
    assert best.welfare <= best.optimum_welfare


@both
@pytest.mark.parametrize("inclining", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_no_allowed_tariff_beats_the_one_chosen(seed, inclining, saturated):
    problem = random_problem(seed, saturated)
    floor, cap = [(0.9, 1.3), (0.3, 0.8), (1.3, 2), (1.1, 1.1), (0.05, 1.5)][seed % 5]
    free = model.design_tariff(*as_arguments(problem), price_floor=-np.inf).tariff

    best = model.design_tariff(
        *as_arguments(problem), price_floor=floor, price_cap=cap, inclining=inclining
    )

    def allowed(tariff):
        first, second = tariff.first_block_price, tariff.second_block_price
        return floor <= first <= (second if inclining else cap) and floor <= second <= cap

    assert allowed(best.tariff)
    assert best.limited == (not allowed(free))
    assert_induced(problem, best)
    rival = problem.best_tariff_welfare(floor, cap, "inclining" if inclining else "optimal")
    assert best.welfare + best.welfare_gap >= rival - 1e-7 * (1 + abs(rival))
    assert saturated or best.welfare_gap == 0


@both
@pytest.mark.parametrize("seed", range(60))
def test_no_flat_price_beats_the_best_one(seed, saturated):
    problem = random_problem(seed, saturated)
    floor, cap = (0.01, 50) if seed % 2 else (0.7, 1.2)

    best = model.best_flat_price(*as_arguments(problem), price_floor=floor, price_cap=cap)

    assert floor <= best.tariff.first_block_price == best.tariff.second_block_price <= cap
    assert_induced(problem, best)
    assert best.welfare >= problem.best_tariff_welfare(floor, cap, "flat") - 1e-7


def test_a_flat_price_replaces_a_cut_that_its_own_price_cannot_induce():
    # Serving all five loses money, and at p = b every threshold is 0, so no q keeps them out.
    consumers, cost = Consumers([2.5] * 5), Cost(a=0.1)

    best = model.design_tariff(consumers, cost)

    assert model.welfare(consumers, cost, 2.5 + np.linspace(0, 1, 1001)[:, None]).max() < -6
    assert (best.welfare, best.limited) == (0, False)
    assert best.tariff.first_block_price == best.tariff.second_block_price


def test_the_inclining_shape_raises_the_second_price_rather_than_give_up_the_cut():
    consumers = Consumers(FIVE, min_need_kwh=FIVE / 2)

    best = model.design_tariff(consumers, Cost(), inclining=True)

    assert best.limited and best.served.sum() == 4
    # The choke price of e = 1.5, from the efficiency 1.515529 of r = 1.
    assert best.tariff.second_block_price == approx(1.515529 * 1.5**-0.2, abs=1e-6)


def test_saturation_can_leave_a_gap_that_is_reported():
    consumers = Consumers([1, 3], max_kwh=[1, 3], alpha=0.5, loss_aversion=1)

    best = model.design_tariff(consumers, Cost(a=0.1, b=0.1))

    # Serving both gives 1 + √3 − 2 and the first alone 0.8. At the second's choke price 1/√3
    # the bound is the first's surplus plus the supplier's.
    assert best.welfare == approx(0.8)
    assert best.welfare + best.welfare_gap == approx(1 - 3**-0.5 + (3**-0.5 - 0.1) ** 2 / 0.4)


def test_the_real_time_baseline_charges_the_second_price_for_everything():
    outcome = model.real_time_price(Consumers(FIVE, min_need_kwh=FIVE / 2), Cost())

    assert outcome.tariff.first_block_price == approx(1.376521324)
    assert outcome.consumption_kwh == approx(FIVE + 0.066303311)


def test_a_fixed_price_ignores_the_cost_of_each_slot():
    consumers = Consumers([[1, 25], [1, 25]], alpha=0.5, loss_aversion=1)

    outcome = model.fixed_price(consumers, Cost(a=0, b=[0.1, 1], c=1), 0.25)

    assert outcome.consumption_kwh.tolist() == [[5, 0], [5, 0]]
    assert outcome.welfare == approx([3 - 0.5 - 1, 3 - 5 - 1])


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.8])
def test_the_best_response_to_any_tariff_matches_brute_force(alpha):
    rng = np.random.default_rng(1)
    r = rng.uniform(0, 3, (300, 4)) * (rng.random((300, 4)) > 0.1)
    m = r * rng.choice([0, 0.5, 1], r.shape)
    top = m + rng.choice([0, 0.5, 2, 50], r.shape)
    threshold = rng.choice([0, 0.5, 1, 2, 4, 1e3], r.shape)
    first, second = rng.uniform(-0.2, 2, (2, 300))
    consumers = Consumers(r, min_need_kwh=m, max_kwh=top, alpha=alpha, value_scale=0.8)

    found = model.best_response(consumers, Tariff(first, second, threshold))

    expected = brute.best_response(
        r, m, top, alpha=alpha, loss_aversion=1.5, value_scale=0.8,
        first=first[:, None], second=second[:, None], threshold=threshold,
    )  # fmt: skip
    assert found == approx(expected, rel=1e-5, abs=1e-5)


def test_free_energy_without_a_maximum_is_unbounded():
    consumers, cost = Consumers([1, 2]), Cost(a=0, b=-0.1)

    assert np.isinf(model.best_response(consumers, Tariff.flat(0))).all()
    assert model.design_tariff(consumers, cost, price_floor=0.5).optimum_welfare == np.inf
    for solve in (model.maximise_welfare, model.design_tariff, model.best_flat_price):
        with pytest.raises(ValueError, match="unbounded"):
            solve(consumers, cost)
