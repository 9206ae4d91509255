"""Inputs for `solve_day`, and the values that the store's views derive from its result."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd

from tariffd.model.day import NO_LIMIT_WH, Terms, solve_day

DEFAULTS = Terms(
    alpha=0.8,
    loss_aversion=1.5,
    anchor_price=0.14,
    value_scale=None,
    congestion=0.04,
    quadratic=None,
    fixed=0.0,
    inclining=False,
    price_floor=0.01,
    price_cap=None,
)
PAPER = replace(DEFAULTS, value_scale=1.0, quadratic=0.05)


def solve(r, m, *, top=NO_LIMIT_WH, sizes=None, linear=0.1, terms=DEFAULTS):
    r = np.asarray(r, np.int32)
    starts = np.r_[0, np.cumsum([len(r)] if sizes is None else sizes)]
    m, top = np.broadcast_to(m, r.shape).astype(np.int32), np.full(len(r), top, np.int32)
    return solve_day(r, m, top, starts, np.full(r.shape[1], linear, float), terms)


def random_day(seed):
    """Arguments for `solve`: mixed zones, zeros, ties, factories, maxima and tight limits."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 3, 5, 9, 20, 37], 8)
    shape = sizes.sum(), 6
    r = rng.lognormal(rng.choice([1, 5, 7]), rng.choice([0.01, 1, 2]), shape)
    r = (r * (rng.random(shape) > rng.choice([0, 0.2, 0.95]))).astype(np.int64)
    r[rng.random(len(r)) < rng.choice([0, 0, 0.2])] += 5_000_000
    m = (r * rng.choice([0, 0.5, 0.9, 1])).astype(np.int64)
    top, floor = np.full(len(r), NO_LIMIT_WH), rng.choice([0.01, 0.1, 0.14])
    congestion = rng.choice([0.04, 0.5])
    if seed % 2:
        top = np.maximum(m.max(axis=1), r.mean(axis=1) * rng.choice([0.5, 1, 2, 20], len(r)))
        floor, congestion = rng.choice([-0.1, 0, 0.01, 0.1]), rng.choice([0, 0.04, 0.5])
    terms = replace(
        DEFAULTS,
        alpha=rng.choice([0.05, 0.3, 0.5, 0.8, 0.95]),
        loss_aversion=rng.choice([1, 1.5, 3]),
        congestion=congestion,
        fixed=rng.choice([0, 2]),
        inclining=rng.random() < 0.3,
        price_floor=floor,
        price_cap=rng.choice([None, None, 0.15, 1.0, floor if seed % 2 or floor > 0.1 else 0.14]),
    )
    linear = [-0.05, 0, 0.05, 0.1, 0.14, 0.5]
    return {
        "r": r,
        "m": m,
        "top": top.astype(np.int64),
        "sizes": sizes,
        "linear": linear,
        "terms": terms,
    }


def views(day, r, m, top, sizes):
    """Threshold, expected consumption and allocation in Wh, by [consumer, slot]."""
    offset, extra, allocation_extra = (
        np.repeat(values, sizes, axis=0)
        for values in (day.offset_wh, day.extra_wh, day.allocation_extra_wh)
    )
    top = np.full(len(r), top)[:, None]
    return (
        m + np.maximum(r - m - offset, 0),
        np.where(day.served, np.minimum(r + extra, top), m),
        np.where(day.allocated, np.minimum(r + allocation_extra, top), m),
    )


@functools.cache
def london_references_wh(shared_data):
    """Each London home's mean use per hour of the day over two weeks, by [home, hour]."""
    start = pd.Timestamp("2013-10-12", tz="UTC")
    window = [("start_utc", ">=", start), ("start_utc", "<", start + pd.Timedelta(days=14))]
    readings = pd.read_parquet(shared_data / "london" / "readings_2013.parquet", filters=window)
    by_hour = readings.groupby(["consumer_id", readings.start_utc.dt.hour], observed=True)
    return np.rint(2000 * by_hour.kwh.mean().unstack().dropna().to_numpy()).astype(np.int64)
