"""Maximise ΣU / Σx above the minimum needs (SEE-C)."""

import numpy as np

from tariffd.model.arrays import Bools, Floats, Ints, bisect, last_true
from tariffd.model.demand import Demand

_DINKELBACH_STEPS = 10_000
_BISECTION_STEPS = 64


def by_dinkelbach(demand: Demand) -> tuple[Floats, Floats, Bools]:
    """Efficiency E, extra d and who is served.

    The cut is found by search: a consumer belongs to it when the ratio reached with their
    choke price falls short of that price. Dinkelbach's iteration then has only d to find.
    """
    curve = demand.curve

    def wanted(count: Ints) -> Bools:
        key = demand.last_key(count)
        extra = curve.overshoot * key
        return _ratio(demand, count, extra) < curve.choke_price(key)

    count = demand.without_ties(last_true(wanted, demand.size), larger=True)
    extra = curve.overshoot * demand.last_key(count)
    efficiency = _ratio(demand, count, extra)
    moving = demand.need > 0
    for _ in range(_DINKELBACH_STEPS):
        if not moving.any():
            break
        better = _ratio(demand, count, curve.extra(np.where(moving, efficiency, 1.0)))
        rose = better > efficiency * (1 + 1e-9)  # the next step would be about its square
        efficiency = np.where(moving, np.maximum(better, efficiency), efficiency)
        moving &= rose
    return _outcome(demand, efficiency, count)


def by_bisection(demand: Demand) -> tuple[Floats, Floats, Bools]:
    """The same by the paper's Algorithm 1, corrected, and on a log scale."""
    curve = demand.curve

    def reachable(log_efficiency: Floats) -> Bools:
        efficiency = np.exp(log_efficiency)
        count = demand.count_below(curve.key_at(efficiency))
        return _ratio(demand, count, curve.extra(efficiency)) > efficiency

    span = np.full(len(demand.need), 200.0)
    efficiency = np.exp(bisect(reachable, -span, span, _BISECTION_STEPS))
    return _outcome(demand, efficiency, demand.count_below(curve.key_at(efficiency)))


def _ratio(demand: Demand, count: Ints, extra: Floats) -> Floats:
    return demand.utility(count, extra) / np.maximum(demand.load(count, extra), 1e-300)


def _outcome(demand: Demand, efficiency: Floats, count: Ints) -> tuple[Floats, Floats, Bools]:
    """Serve the cut or, where nobody has a need, the lowest positive key alone (SEE).

    There a zero reference would make the ratio grow without bound as its share shrinks to
    nothing, so it is left out; with nobody else the efficiency is 0.
    """
    served = demand.members(count)
    if (rows := np.flatnonzero(demand.need == 0)).size:
        key = demand.key[rows]
        key = np.where(demand.effective[rows] > 0, key, np.inf)
        lowest = key.min(axis=1)
        served[rows] = (key == lowest[:, None]) & (key < np.inf)
        efficiency[rows] = demand.curve.choke_price(lowest)
    return efficiency, np.where(efficiency > 0, demand.curve.extra(efficiency), 0.0), served
