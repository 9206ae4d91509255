"""The stored intervals of consumers' days, and the appending of new versions of those days."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy import Connection

from tariffd.domain.quality.calendar import Calendar, consumer_day, day_number, key_and_day, to_date
from tariffd.domain.quality.days import Days, from_hours, from_packed
from tariffd.domain.quality.intervals import Intervals, Ints, find, firsts, runs
from tariffd.domain.slots import FIRST_DAY, LAST_DAY, delivery_day
from tariffd.storage import bulk, catalog, hours
from tariffd.storage.intake.lookup import conditions, consumer_days_of, select_bytes
from tariffd.storage.tables import reading_days

DAYS_AT_ONCE = 16_384  # consumers' days
_PENDING_DAYS = 200_000
_KEYS_A_BLOCK_UPDATE = 256 * hours.BLOCK


class StoredReadings:
    """What was stored before one feed began, for the consumers that existed then."""

    def __init__(self, connection: Connection, calendar: Calendar, consumers: int) -> None:
        self._connection = connection
        self._calendar = calendar
        self._consumers = consumers
        days = hours.days_with_readings(connection, FIRST_DAY, LAST_DAY)
        self._days = np.array(sorted(map(day_number, days)), np.int64)

    def on(self, consumer_days: Ints) -> Intervals:
        """Give the current intervals of distinct, ascending consumers' days."""
        key, day = key_and_day(consumer_days)
        wanted = consumer_days[(key < self._consumers) & find(self._days, day)[1]]
        if not len(wanted):
            return Intervals.none()
        table = reading_days.c
        identity = (table.delivery_date, table.consumer_key, table.batch_id)
        plain_parts, packed_parts = [], []
        for chosen in conditions(self._connection, reading_days, wanted):
            query = sa.select(*identity, table.hourly_mwh).where(chosen, table.intervals.is_(None))
            plain_parts.append(bulk.select(self._connection, query))
            query = sa.select(*identity, table.intervals).where(
                chosen, table.intervals.is_not(None)
            )
            packed_parts.append(select_bytes(self._connection, query))
        plain, packed = pa.concat_tables(plain_parts), pa.concat_tables(packed_parts)

        found = np.concatenate([consumer_days_of(plain), consumer_days_of(packed)])
        batch = np.concatenate([part["batch_id"].to_numpy() for part in (plain, packed)])
        order = np.lexsort((-batch, found))
        current = order[firsts(found[order]) & find(wanted, found[order])[1]]
        whole, split = current[current < len(plain)], current[current >= len(plain)]
        hourly = plain["hourly_mwh"].take(whole).combine_chunks()
        detail = packed["intervals"].take(split - len(plain)).combine_chunks()
        parts = [
            from_hours(found[whole], hourly, self._calendar),
            from_packed(found[split], detail, self._calendar),
        ]
        return Intervals.join(parts).in_order()

    def around(self, consumer_days: Ints, count: int) -> Iterator[tuple[slice, Intervals]]:
        """Yield slices of these days, with the ``count`` stored days that lead up to each.

        Where the store has too few days before, those after make up the number.
        """
        count = min(count, len(self._days))
        step = max(DAYS_AT_ONCE // max(count, 1), 1)
        for start in range(0, len(consumer_days), step):
            part = slice(start, start + step)
            key, day = key_and_day(consumer_days[part])
            first = np.maximum(np.searchsorted(self._days, day, "right") - count, 0)
            days = self._days[first[:, None] + np.arange(count)]
            yield part, self.on(np.unique(consumer_day(key[:, None], days)))


class ReadingWriter:
    """Appends days under one batch. Each consumer's day may be given once."""

    def __init__(self, connection: Connection, calendar: Calendar, batch_id: int) -> None:
        self._connection = connection
        self._calendar = calendar
        self._batch_id = batch_id
        self._prepared: set[int] = set()
        self._pending: list[tuple[Ints, Ints]] = []

    def append(self, days: Days) -> None:
        key, day = key_and_day(days.consumer_days)
        self._prepare(day)
        slots = self._calendar.slots(day)
        order = np.argsort(day, kind="stable")
        for width in np.unique(slots):
            chosen = order[slots[order] == width]
            columns = {
                "delivery_date": day[chosen].astype("M8[D]"),
                "consumer_key": key[chosen],
                "batch_id": self._batch_id,
                "hourly_mwh": days.hours[chosen, :width],
                "intervals": days.intervals.take(chosen),
            }
            bulk.insert(self._connection, reading_days, columns)
        # A block holds many consumers, so it is rewritten once for as many as can wait.
        self._pending.append((days.consumer_days, days.hours))
        if sum(len(waiting) for waiting, _ in self._pending) >= _PENDING_DAYS:
            self.flush()

    def flush(self) -> None:
        """Bring the blocks up to date with what was appended."""
        if not self._pending:
            return
        consumer_days, values = map(np.concatenate, zip(*self._pending, strict=True))
        self._pending = []
        key, day = key_and_day(consumer_days)
        order = np.lexsort((key, day))
        for head, size in zip(*runs(day[order], key[order] // _KEYS_A_BLOCK_UPDATE), strict=True):
            chosen = order[head : head + size]
            slots = delivery_day(to_date(day[chosen[0]]), self._calendar.timezone)
            block_hours = values[chosen, : len(slots)]
            hours.update_blocks(self._connection, slots, key[chosen], block_hours, self._batch_id)

    def _prepare(self, day: Ints) -> None:
        new = set(np.unique(day).tolist()) - self._prepared
        self._prepared |= new
        dates = [to_date(each) for each in new]
        catalog.add_days(self._connection, dates, self._calendar.timezone)
        bulk.add_partitions(self._connection, reading_days, dates)
