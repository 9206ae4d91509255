"""The welfare optimum, the tariff that comes closest to it, and flat prices to compare it with."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tariffd.model.arrays import Bools, Floats, Numbers
from tariffd.model.behaviour import Tariff, best_response, welfare
from tariffd.model.curve import UNBOUNDED_KWH
from tariffd.model.design import design
from tariffd.model.inducing import first_price_range
from tariffd.model.limits import Limits
from tariffd.model.market import Market
from tariffd.model.problem import Chunk, Consumers, Cost, solve_markets


@dataclass(frozen=True)
class WelfareOptimum:
    """The best allocation, whether or not a tariff induces it."""

    consumption_kwh: Floats  # per consumer
    welfare: Floats  # per problem
    gap: Floats  # what another allocation might add; 0 unless somebody saturates


@dataclass(frozen=True)
class Outcome:
    """A tariff and what the model predicts under it."""

    tariff: Tariff
    consumption_kwh: Floats  # per consumer: the best response
    welfare: Floats  # per problem


@dataclass(frozen=True)
class TariffDesign(Outcome):
    """The best two-block tariff. All but `served` have one value per problem."""

    served: Bools  # per consumer: at min(r + d, x_max) rather than m
    extra_kwh: Floats  # d
    offset_kwh: Floats  # s
    first_price_range: tuple[Floats, Floats]  # every q strictly between them has this outcome
    optimum_welfare: Floats  # as from `maximise_welfare`
    welfare_gap: Floats  # what another tariff might add; 0 unless somebody saturates
    limited: Bools  # whether the floor, the cap or the shape changed the tariff


def maximise_welfare(consumers: Consumers, cost: Cost) -> WelfareOptimum:
    """Maximise vΣU − C(Σx) over all allocations from m to x_max.

    Raises `ValueError` if a cost that never rises above zero makes welfare unbounded.

    Examples
    --------
    >>> optimum = maximise_welfare(Consumers([2.5] * 5), Cost())
    >>> optimum.consumption_kwh.round(2), round(float(optimum.welfare), 6)
    (array([2.6, 2.6, 2.6, 0. , 0. ]), 2.899768)
    """

    def solve(chunk: Chunk, market: Market) -> tuple[Numbers, ...]:
        best = market.optimum()
        consumption = chunk.consumption_with_part(best.served, best.extra, best.part)
        return _bounded(consumption), best.welfare, best.bound - best.welfare

    return WelfareOptimum(*solve_markets(solve, consumers, cost))


def design_tariff(
    consumers: Consumers,
    cost: Cost,
    *,
    price_floor: float = 0.0,
    price_cap: float | None = None,
    inclining: bool = False,
) -> TariffDesign:
    """The two-block tariff whose outcome has the most welfare.

    Parameters
    ----------
    price_floor, price_cap : float
        Limits on both prices. [per kWh]
    inclining : bool
        Whether the first price must not exceed the second.

    References
    ----------
    Zhang et al., "A refined consumer behavior model for energy systems", Proposition 4.1.

    Examples
    --------
    >>> best = design_tariff(Consumers([1.6, 1.8, 2, 2.2, 2.4]), Cost())
    >>> best.consumption_kwh.round(2)
    array([1.69, 1.89, 2.09, 2.29, 0.  ])
    >>> np.round([best.tariff.first_block_price, best.tariff.second_block_price], 4)
    array([1.2937, 1.2959])
    """
    limits = Limits.between(price_floor, price_cap, "inclining" if inclining else "optimal")
    return _design(consumers, cost, limits)


def evaluate_tariff(consumers: Consumers, cost: Cost, tariff: Tariff) -> Outcome:
    """What consumers do under any tariff, and the welfare of that."""
    consumption = _bounded(best_response(consumers, tariff))
    return Outcome(tariff, consumption, welfare(consumers, cost, consumption))


def fixed_price(consumers: Consumers, cost: Cost, price_per_kwh: ArrayLike) -> Outcome:
    """The baseline of a given flat price, which ignores each slot's cost."""
    return evaluate_tariff(consumers, cost, Tariff.flat(price_per_kwh))


def real_time_price(
    consumers: Consumers,
    cost: Cost,
    *,
    price_floor: float = 0.0,
    price_cap: float | None = None,
    inclining: bool = False,
) -> Outcome:
    """The paper's baseline: the second price p of `design_tariff`, charged for all energy."""
    best = design_tariff(
        consumers, cost, price_floor=price_floor, price_cap=price_cap, inclining=inclining
    )
    return fixed_price(consumers, cost, best.tariff.second_block_price)


def best_flat_price(
    consumers: Consumers, cost: Cost, *, price_floor: float = 0.0, price_cap: float | None = None
) -> Outcome:
    """The fairer baseline: the one price for all energy whose outcome has the most welfare."""
    best = _design(consumers, cost, Limits.between(price_floor, price_cap, "flat"))
    return Outcome(Tariff.flat(best.tariff.second_block_price), best.consumption_kwh, best.welfare)


def _design(consumers: Consumers, cost: Cost, limits: Limits) -> TariffDesign:
    def solve(chunk: Chunk, market: Market) -> tuple[Numbers, ...]:
        best = design(market, limits)
        lower_block = np.maximum(chunk.demand.effective - best.offset[:, None], 0)
        endless = (market.a == 0) & (market.b <= 0) & np.isinf(chunk.top).any(axis=1)
        return (
            best.first,
            best.second,
            chunk.need + lower_block,
            *first_price_range(market, best.served, best.second, limits),
            _bounded(chunk.consumption(best.served, best.extra)),
            best.welfare,
            best.served,
            _or_infinity(best.extra),
            _or_infinity(best.offset),
            np.where(endless, math.inf, best.optimum_welfare),
            best.gap,
            best.limited,
        )

    first, second, threshold, low, high, consumption, value, served, *rest = solve_markets(
        solve, consumers, cost
    )
    extra, offset, optimum, gap, limited = rest
    tariff = Tariff(first, second, threshold)
    return TariffDesign(
        tariff, consumption, value, served, extra, offset, (low, high), optimum, gap, limited
    )


def _or_infinity(energy: Floats) -> Floats:
    return np.where(energy < UNBOUNDED_KWH, energy, math.inf)


def _bounded(consumption: Floats) -> Floats:
    if (consumption >= UNBOUNDED_KWH).any():
        raise ValueError(
            "demand is unbounded at this price: give max_kwh, a higher price or floor, or a > 0"
        )
    return consumption
