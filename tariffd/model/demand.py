"""A batch of problems, each with its consumers ranked in the order they are worth serving."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tariffd.model.arrays import Bools, Floats, Ints, last_true
from tariffd.model.curve import Curve


@dataclass(frozen=True)
class Demand:
    """One row per problem, one column per consumer. Energies are in kWh.

    A *cut* serves a row's `count` lowest keys at min(r + extra, x_max) and leaves the rest at
    their minimum need. Running sums make a cut's totals O(1) unless somebody saturates.

    No method lets one row influence another, even in the last bit: sums run along contiguous
    rows, and shortcuts are chosen row by row.
    """

    curve: Curve
    effective: Floats  # r − m
    headroom: Floats  # x_max − r
    key: Floats  # r − m, unless the consumer is tight: see Curve.tight_key
    need: Floats  # Σm
    need_utility: Floats  # ΣU(m)
    size: Ints  # how many consumers can take more than their need
    tight: Bools  # whether any of them is tight
    room: Floats  # the extra up to which none of them saturates
    ranked_key: Floats  # −1, the sorted keys, infinity
    sums: Floats  # [row, count]: load and utility above the needs, with no extra

    @classmethod
    def rank(
        cls, curve: Curve, reference: Floats, effective: Floats, headroom: Floats, need: Floats
    ) -> Self:
        """Rank C-contiguous [problem, consumer] arrays; `need` is Σm per problem."""
        problems, width = effective.shape
        alpha, aversion = curve.alpha, curve.loss_aversion
        key, room = effective, headroom
        size, tight = np.full(problems, width), np.zeros(problems, dtype=bool)
        cramped = headroom <= curve.overshoot * effective
        if cramped.any():
            key = effective.copy()
            key[cramped] = curve.tight_key(effective[cramped], headroom[cramped])
            able = key < np.inf
            size, tight = able.sum(axis=1), np.asarray((cramped & able).any(axis=1))
            room = np.where(able, headroom, np.inf)

        ranked_key = np.empty((problems, width + 2))
        ranked_key[:, 0], ranked_key[:, 1:-1], ranked_key[:, -1] = -1.0, key, np.inf
        ranked_key[:, 1:-1].sort(axis=1)
        sums = np.zeros((problems, width + 1, 2))
        demand = cls(
            curve=curve,
            effective=effective,
            headroom=headroom,
            key=key,
            need=need,
            need_utility=aversion * (reference**alpha - effective**alpha).sum(axis=1),
            size=size,
            tight=tight,
            room=room.min(axis=1),
            ranked_key=ranked_key,
            sums=sums,
        )
        if tight.any():
            ranked, lack = demand.ranked(effective), np.maximum(-demand.ranked(headroom), 0)
            sums[:, 1:, 0], sums[:, 1:, 1] = ranked - lack, aversion * (ranked**alpha - lack**alpha)
        else:
            sums[:, 1:, 0], sums[:, 1:, 1] = ranked_key[:, 1:-1], aversion * np.sort(key) ** alpha
        # As complex numbers, both running sums take the time of one.
        pairs = sums.view(np.complex128)
        np.cumsum(pairs, axis=1, out=pairs)
        return demand

    def take(self, rows: Ints) -> Self:
        """The problems in `rows`, which are ascending and distinct."""
        if len(rows) == len(self.need):
            return self
        names = self.__dataclass_fields__.keys() - {"curve"}
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def order(self) -> Ints:
        """Each row's columns by rising key. Slow, and needed only under saturation."""
        return np.argsort(self.key, axis=1, kind="stable")

    def ranked(self, values: Floats) -> Floats:
        """Per-consumer values, by rising key."""
        return np.take_along_axis(values, self.order, axis=1)

    @cached_property
    def _spare(self) -> Floats:
        return np.maximum(self.ranked(self.headroom), 0)

    @cached_property
    def _spare_utility(self) -> Floats:
        return self._spare**self.curve.alpha

    @cached_property
    def _key_starts(self) -> Ints:
        return np.arange(0, self.ranked_key.size, self.ranked_key.shape[1])

    @cached_property
    def _sum_starts(self) -> Ints:
        return np.arange(0, self.sums.size, self.sums.shape[1] * 2)

    def last_key(self, count: Ints) -> Floats:
        """The highest key within the cut; 0 for the empty cut."""
        return np.maximum(self.ranked_key.take(self._key_starts + count), 0)

    def next_key(self, count: Ints) -> Floats:
        """The lowest key beyond the cut; infinite if nobody is left."""
        return self.ranked_key.take(self._key_starts + count + 1)

    def count_below(self, key: Floats) -> Ints:
        """How many keys lie strictly below `key`."""
        return last_true(lambda n: self.ranked_key.take(self._key_starts + n) < key, self.size)

    def count_through(self, key: Floats) -> Ints:
        """How many finite keys are at most `key`."""
        return last_true(lambda n: self.ranked_key.take(self._key_starts + n) <= key, self.size)

    def members(self, count: Ints) -> Bools:
        """Who is within a cut that separates no equal keys."""
        return self.key <= self.ranked_key.take(self._key_starts + count)[:, None]

    def saturates(self, count: Ints, extra: Floats) -> Bools:
        """Whether somebody within the cut might be unable to take the whole extra."""
        return (extra > self.room) & (count > 0)

    def _within(self, count: Ints) -> Bools:
        return np.arange(self.key.shape[1]) < count[:, None]

    def _capped_sum(self, caps: Floats, rows: Ints, count: Ints, each: Floats) -> Floats:
        shares = np.minimum(caps[rows], each[rows, None])
        shares *= self._within(count[rows])
        return np.asarray(shares.sum(axis=1))

    def load(self, count: Ints, extra: Floats) -> Floats:
        """The whole load χ of a cut, minimum needs included."""
        above = count * extra
        if (rows := np.flatnonzero(self.saturates(count, extra))).size:
            above[rows] = self._capped_sum(self._spare, rows, count, extra)
        return self.need + self.sums.take(self._sum_starts + 2 * count) + above

    def utility(self, count: Ints, extra: Floats) -> Floats:
        """ΣU of a cut."""
        each = extra**self.curve.alpha
        above = count * each
        if (rows := np.flatnonzero(self.saturates(count, extra))).size:
            above[rows] = self._capped_sum(self._spare_utility, rows, count, each)
        return self.need_utility + self.sums.take(self._sum_starts + 2 * count + 1) + above

    def load_line(self, count: Ints, extra: Floats) -> tuple[Floats, Ints]:
        """The load near `extra` as base + free × extra, where `free` are not saturated."""
        base, free = self.need + self.sums.take(self._sum_starts + 2 * count), count.copy()
        if (rows := np.flatnonzero(self.saturates(count, extra))).size:
            spare = self._spare[rows]
            full = self._within(count[rows]) & (spare < extra[rows, None])
            base[rows] += np.where(full, spare, 0).sum(axis=1)
            free[rows] -= full.sum(axis=1)
        return base, free

    def settle(self, count: Ints, solve: Callable[[Floats, Ints], Floats]) -> Floats:
        """The extra that `solve(base, free)` gives once the saturated set stops growing.

        The load is concave in the extra, so every line overstates it and the extra only rises.
        """
        base, free = self.load_line(count, np.full(len(count), -np.inf))
        extra = solve(base, free)
        while self.saturates(count, extra).any():
            base, still_free = self.load_line(count, extra)
            if not (moved := still_free < free).any():
                break
            extra = np.where(moved, np.maximum(solve(base, still_free), extra), extra)
            free = np.minimum(free, still_free)
        return extra

    def steps(self, extra: Floats) -> tuple[Floats, Floats]:
        """What each consumer adds in load and in utility by going from m to r + extra."""
        surplus = np.minimum(self.headroom, extra[:, None])
        gain = (
            self.curve.value(surplus) + self.curve.loss_aversion * self.effective**self.curve.alpha
        )
        return self.effective + surplus, gain

    def totals(self, served: Bools, extra: Floats) -> tuple[Floats, Floats]:
        """Load and ΣU when any set of consumers, not only a cut, is served."""
        load, gain = self.steps(extra)
        return (
            self.need + (load * served).sum(axis=1),
            self.need_utility + (gain * served).sum(axis=1),
        )

    def next_consumer(self, count: Ints) -> tuple[Floats, Floats]:
        """Effective reference and headroom of the first consumer beyond the cut."""
        rows = np.arange(len(count))
        column = self.order[rows, np.minimum(count, self.key.shape[1] - 1)]
        return self.effective[rows, column], self.headroom[rows, column]
