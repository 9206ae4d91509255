"""Turn utility into money: the value scale v and the cost coefficient a of a zone's day."""

import numpy as np

from tariffd.model.arrays import Bools, Floats, Ints, Numbers, bisect, last_true
from tariffd.model.curve import Curve

# What stands in for a day without any load, or without any above the minimum needs.
SMALLEST_KWH = 0.001
_BLOCK = 1 << 16
_BISECTION_STEPS = 42


def congestion_coefficient(mean_load_kwh: Floats, congestion: float) -> Floats:
    """a, such that marginal cost has risen by `congestion` at the mean hourly load."""
    load: Floats = np.where(mean_load_kwh > 0, mean_load_kwh, SMALLEST_KWH)
    return congestion / (2 * load)


def anchored_value_scale(
    curve: Curve, effective: Numbers, headroom: Numbers, anchor_price: float, unit_kwh: float = 1.0
) -> Floats:
    """The smallest v at which the load under a flat price reaches Σ min(r, x_max).

    The arrays are [zone, consumer-slot], in units of `unit_kwh`, and may be integers. A flat
    price serves the keys below one cut-off, each with `overshoot` × cut-off as their extra,
    so the search is for that cut-off and needs no powers.
    """
    inert = headroom <= -effective
    idle = np.zeros(len(effective), dtype=np.int64)
    room = headroom.min(axis=1)
    ranked = effective.copy()
    if inert.any():
        idle, ranked[inert] = inert.sum(axis=1), 0
        room = headroom.min(axis=1, where=~inert, initial=headroom.max())
    ranked.sort(axis=1)
    cutoff = _unsaturated_cutoff(curve, ranked, idle)
    del ranked, inert
    if (rows := np.flatnonzero((curve.overshoot * cutoff > room) & (cutoff > 0))).size:
        if len(rows) < len(cutoff):
            effective, headroom = effective[rows], headroom[rows]
        cutoff[rows] = _saturated_cutoff(curve, effective, headroom)
    cutoff = np.where(cutoff > 0, cutoff * unit_kwh, SMALLEST_KWH)
    # At the cut-off itself a consumer is indifferent; just above it they are served.
    return anchor_price / curve.choke_price(cutoff) * (1 + 1e-12)


def _unsaturated_cutoff(curve: Curve, ranked: Numbers, idle: Ints) -> Floats:
    """`idle` of each row's leading zeros stand for consumers who can take nothing."""
    zones, width = ranked.shape
    sums = ranked.astype(np.int64 if ranked.dtype.kind == "i" else np.float64)
    np.cumsum(sums, axis=1, out=sums)
    starts, target = np.arange(zones) * width, sums[:, -1]

    def short(count: Ints) -> Bools:
        last = starts + count - 1
        extras = curve.overshoot * ranked.take(last) * (count - idle)
        return np.asarray(sums.take(last) + extras < target)

    count = last_true(short, np.full(zones, width - 1))
    missing = target - np.where(count > 0, sums.take(starts + count - 1), 0)
    growth = np.maximum(curve.overshoot * (count - idle), 1e-200)
    return np.asarray(np.minimum(ranked.take(starts + count), missing / growth))


def _saturated_cutoff(curve: Curve, effective: Numbers, headroom: Numbers) -> Floats:
    """Bisect on the cut-off's logarithm, in blocks that keep a huge zone's memory down."""
    blocks = []
    for start in range(0, effective.shape[1], _BLOCK):
        wish, room = effective[:, start : start + _BLOCK], headroom[:, start : start + _BLOCK]
        key, tight = wish.astype(np.float64), room <= curve.overshoot * wish
        key[tight] = curve.tight_key(key[tight], room[tight].astype(np.float64))
        blocks.append((key, wish, room))
    target = sum((wish + np.minimum(room, 0.0)).sum(axis=1) for _, wish, room in blocks)
    top = np.max([key.max(axis=1, where=key < np.inf, initial=0) for key, _, _ in blocks], axis=0)

    def reaches(log_share: Floats) -> Bools:
        cutoff = (top * np.exp(log_share))[:, None]
        load = np.zeros(len(top))
        for key, wish, room in blocks:
            taken = np.minimum(room, curve.overshoot * cutoff)
            taken += wish
            taken *= key <= cutoff
            load += taken.sum(axis=1)
        return np.asarray(load >= target)

    share = bisect(reaches, np.zeros(len(top)), np.full(len(top), -40.0), _BISECTION_STEPS)
    return np.asarray(top * np.exp(share))
