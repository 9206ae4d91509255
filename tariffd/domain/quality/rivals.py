"""Rows that put their neighbours in doubt, so that none of them can be taken."""

import numpy as np

from tariffd.domain.intake import Flag
from tariffd.domain.quality.intervals import Intervals, Mask, find, firsts, runs

_FEWEST_CONTESTED = 3  # fewer pass for corrections
_SHORTEST_INTERVAL = 5  # a stamp closer than this to another is a stray, not a resolution


def two_series(rows: Intervals, *, signed: bool = False) -> Mask:
    """Mark the repeated rows of consumers who have two values for most of their times.

    They are two meters, registers or directions that nothing tells apart, and the later row is
    no likelier to be right. Estimates and, unless ``signed``, negative values lose anyway.
    """
    found = np.zeros(len(rows), bool)
    if firsts(rows.at).all():
        return found
    index = np.flatnonzero((rows.value >= (-np.inf if signed else 0)) & ~rows.estimated)
    index = index[np.lexsort((rows.minutes[index], rows.place[index]))]
    if not len(rivals := rows[index]):
        return found
    heads, sizes = runs(rivals.place, rivals.minutes)
    key, repeated = rivals.key[heads], sizes > 1
    contested = np.maximum.reduceat(rivals.value, heads) > np.minimum.reduceat(rivals.value, heads)
    series = key << 6 | rivals.channel[heads]
    which = np.unique(series, return_inverse=True)[1]
    doubled = np.bincount(which, contested) >= _FEWEST_CONTESTED
    doubled &= 2 * np.bincount(which, repeated) > np.bincount(which)
    found[index] = np.repeat(doubled[which] & repeated, sizes)
    return found


def crowded(rows: Intervals) -> Mask:
    """Mark the rows whose stated length reaches over the stamp of another row of that length.

    Taken as stated, half-hourly readings among hourly ones would give half the energy.
    """
    found = np.zeros(len(rows), bool)
    if not (np.diff(rows.at) < rows.minutes[1:]).any():
        return found
    stated = np.flatnonzero((rows.minutes > 0) & ~rows.flagged(Flag.REGISTER))
    stated = stated[np.lexsort((rows.at[stated], rows.minutes[stated], rows.channel[stated]))]
    some = rows[stated]
    gap = np.diff(some.at)
    close = (gap >= _SHORTEST_INTERVAL) & (gap <= some.minutes[1:] - _SHORTEST_INTERVAL)
    close &= ~firsts(some.channel, some.minutes)[1:]
    # An interval runs on from its stamp, or up to it.
    reaching = np.flatnonzero(close) + some.flagged(Flag.END_STAMP)[1:][close]
    found[stated] = find(np.sort(some.place[reaching]), some.place)[1]
    return found
