"""Values worked out independently of this code, at the paper's parameters."""

import numpy as np
import pytest
from pytest import approx

from tariffd import model
from tariffd.model import Consumers, Cost
from tests.model import brute
from tests.model.days import PAPER, london_references_wh, solve

FIVE = np.array([1, 1.5, 2, 2.5, 3])
INF = np.inf
# r, m / r, J, p, d, s, range of q, W
ROWS = [
    (FIVE, 0, 4, 1.243996156, 0.109990390, 0.835239526, (1.204525491, 1.271802585), 3.504974950),
    (FIVE, 0.5, 4, 1.376521324, 0.066303311, 0.503490768, (1.409413940, 1.504217350), 3.078348070),
    ([1.6, 1.8, 2, 2.2, 2.4], 0, 4, 1.295867923, 0.089669807, 0.680930099,
     (1.261389407, 1.293705008), 3.450077002),
    ([0.2, 0.4, 0.6, 0.8, 1], 0, 5, 0.980652557, 0.361305114, 2.743660712,
     (-INF, INF), 3.542240943),
    ([2.5] * 5, 0, 5, 1.759709896, 0.019419791, 0.147469039, (-INF, 1.220436691), 1.591060547),
]  # fmt: skip


@pytest.mark.parametrize("r, share, cut, p, d, s, q_range, welfare", ROWS)
def test_the_tariff_has_the_reference_values(r, share, cut, p, d, s, q_range, welfare):
    r = np.array(r)

    best = model.design_tariff(Consumers(r, min_need_kwh=share * r), Cost())

    assert best.served.tolist() == [i < cut for i in range(5)]
    found = best.tariff.second_block_price, best.extra_kwh, best.offset_kwh, best.welfare
    assert found == approx((p, d, s, welfare), abs=1e-9)
    assert best.first_price_range == approx(q_range, abs=1e-9)
    assert best.first_price_range[0] < best.tariff.first_block_price < best.first_price_range[1]
    assert best.tariff.first_block_price == approx(np.clip(p, *q_range), abs=1e-8)
    assert best.tariff.threshold_kwh == approx(np.maximum(r - s, share * r), abs=1e-9)
    assert not best.limited


@pytest.mark.parametrize("r, share, cut, p, d, s, q_range, welfare", ROWS)
def test_the_stored_tariff_has_the_reference_values(r, share, cut, p, d, s, q_range, welfare):
    r = np.rint(np.array(r)[:, None] * 1000)

    day = solve(r, share * r, linear=[0.5], terms=PAPER)

    assert day.served[:, 0].tolist() == [i < cut for i in range(5)]
    assert day.second_price_micro.item() == round(p * 1e6)
    # Rounding s by half a Wh moves the range by up to |p − q| × 0.0005 / (e − s).
    assert day.first_price_micro.item() / 1e6 == approx(np.clip(p, *q_range), abs=1.2e-4)
    assert (day.extra_wh.item(), day.offset_wh.item()) == (round(d * 1000), round(s * 1000))
    assert day.welfare.item() == approx(welfare, abs=1e-5)
    assert not day.failures


def test_equal_consumers_cost_the_tariff_some_of_the_optimum():
    best = model.design_tariff(Consumers([2.5] * 5), Cost())

    assert best.optimum_welfare == approx(2.899768, abs=1e-6)


def test_the_best_number_is_served_not_the_largest_affordable():
    consumers = Consumers([1] * 5, alpha=0.5, loss_aversion=1)

    assert model.allocate_budget(consumers, 5).utility == approx(6)
    assert model.allocate_uniformly(consumers, 5).utility == approx(5)


def test_the_efficiencies_have_the_reference_values():
    individual = model.individual_efficiency(Consumers(FIVE))
    unconstrained = model.maximise_efficiency(Consumers(FIVE))
    constrained = model.maximise_efficiency(Consumers(FIVE, min_need_kwh=FIVE / 2))

    assert individual.consumption_kwh / FIVE == approx(1.040985, abs=1e-6)
    assert unconstrained.efficiency == approx(1.515529, abs=1e-6)
    assert unconstrained.consumption_kwh == approx([1.040985, 0, 0, 0, 0], abs=1e-6)
    assert constrained.efficiency == approx(1.306153488, abs=1e-9)
    assert constrained.consumption_kwh == approx(FIVE + 0.086194, abs=1e-6)


def gain_peaks(baseline):
    budget = np.arange(1, 1001) / 100
    best = model.allocate_budget(Consumers(FIVE), budget).utility
    gain = 100 * (1 - baseline(Consumers(FIVE), budget).utility / best)
    peaks = 1 + np.flatnonzero((gain[1:-1] > gain[:-2] + 1e-9) & (gain[1:-1] > gain[2:]))
    return budget[peaks], gain[peaks]


def test_figure_4_peaks_over_the_proportional_policy():
    budgets, gains = gain_peaks(model.allocate_proportionally)

    assert budgets == approx([1.04, 2.59, 4.64, 7.14])
    assert gains == approx([31.05, 26.38, 21.25, 14.69], abs=0.005)


def test_figure_4_peaks_over_the_uniform_policy():
    _, gains = gain_peaks(model.allocate_uniformly)

    assert gains[:4] == approx([28.95, 23.73, 17.0, 10.83], abs=0.005)


def gain_over(baseline, references, cost):
    consumers = Consumers(references)
    best = model.design_tariff(consumers, cost).welfare.mean()
    return 100 * (best / baseline(consumers, cost).welfare.mean() - 1)


@pytest.mark.parametrize("level, gain", [(1, 0), (1.5, 8), (2, 35), (2.5, 70)])
def test_figure_7_gains_over_the_flat_price_p(level, gain):
    references = level + np.random.default_rng(0).uniform(-0.5, 0.5, (20_000, 5))

    assert gain_over(model.real_time_price, references, Cost()) == approx(gain, abs=2)


@pytest.mark.parametrize("level, coarse_gain", [(1, 0), (1.5, 0), (2, 3), (2.5, 5)])
def test_figure_7_gains_over_the_best_flat_price_vanish_on_a_fine_grid(level, coarse_gain):
    r = level + np.random.default_rng(0).uniform(-0.5, 0.5, (1500, 5))
    price = np.linspace(0.9, 1.7, 801)[:, None, None]
    taken = r + (0.8 / price) ** 5
    x = np.where(brute.utility(taken, r, 0.8, 1.5) > price * taken, taken, 0)
    flat = brute.Problem(r, 0 * r, r + np.inf).welfare(x)
    best = model.design_tariff(Consumers(r), Cost()).welfare.mean()

    coarse, fine = (100 * (best / flat[::step].max(axis=0).mean() - 1) for step in (20, 1))

    # Gains of 3% and 5% appear only when flat prices are tried in steps of 0.02.
    assert coarse == approx(coarse_gain, abs=1)
    assert 0 <= gain_over(model.best_flat_price, r, Cost()) <= min(fine, 0.1)


@pytest.mark.parametrize("size, gain", [(5, 72), (20, 19), (100, 0.6)])
def test_the_gain_over_the_flat_price_shrinks_as_the_zone_grows(size, gain):
    references = np.random.default_rng(0).uniform(2, 3, (5000, size))

    assert gain_over(model.real_time_price, references, Cost(a=0.25 / size)) == approx(
        gain, rel=0.2
    )


@pytest.mark.parametrize(
    "alpha, share, dear, cheap", [(0.8, 0.5, -50, 1600), (0.3, 0.9, -9.8, 10.0)]
)
def test_responses_to_the_london_trial_prices(shared_data, alpha, share, dear, cheap):
    r = london_references_wh(shared_data).T / 1000
    consumers = {"min_need_kwh": share * r, "alpha": alpha}
    scale = model.calibrate_value_scale(Consumers(r, **consumers), 0.1176)

    normal, high, low = (
        model.best_response(
            Consumers(r, value_scale=scale, **consumers), model.Tariff.flat(p)
        ).sum()
        for p in (0.1176, 0.672, 0.0399)
    )

    # The reference values do not say which homes and days they are for.
    assert (100 * (high / normal - 1), 100 * (low / normal - 1)) == approx((dear, cheap), rel=0.2)
