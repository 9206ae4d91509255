"""Local delivery days and their hourly slots."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
FIRST_DAY = date(1990, 1, 1)
LAST_DAY = date(2099, 12, 31)


@dataclass(frozen=True)
class DeliveryDay:
    """A local date, as 23, 24 or 25 slots ``[start, start + 1 h)``."""

    date: date
    starts: tuple[datetime, ...]  # UTC
    clock_hours: tuple[int, ...]  # the local hour at which each slot starts

    @property
    def start(self) -> datetime:
        return self.starts[0]

    @property
    def end(self) -> datetime:
        return self.starts[-1] + HOUR

    def __len__(self) -> int:
        return len(self.starts)


def local_instant(day: date, clock: time, timezone: str) -> datetime:
    """Give the UTC instant of a local time: the first if it repeats, later if it is skipped."""
    return datetime.combine(day, clock, ZoneInfo(timezone)).astimezone(UTC)


def local_date(instant: datetime, timezone: str) -> date:
    """Give the delivery day that contains an instant."""
    return instant.astimezone(ZoneInfo(timezone)).date()


@lru_cache(maxsize=4096)
def delivery_day(day: date, timezone: str) -> DeliveryDay:
    """Lay out the slots of a local date, also where the clocks change at midnight."""
    start = local_instant(day, time(), timezone)
    end = local_instant(day + DAY, time(), timezone)
    starts = tuple(start + i * HOUR for i in range((end - start) // HOUR))
    zone = ZoneInfo(timezone)
    return DeliveryDay(day, starts, tuple(s.astimezone(zone).hour for s in starts))


def days_between(first: date, last: date) -> Iterator[date]:
    """Yield the dates from ``first`` to ``last``, both included."""
    return (first + i * DAY for i in range((last - first).days + 1))


def matching_slots(target: DeliveryDay, basis: DeliveryDay) -> list[int]:
    """For each slot of ``target``, find the slot of ``basis`` nearest on the local clock."""
    return [
        min(range(len(basis)), key=lambda slot: abs(basis.clock_hours[slot] - hour))
        for hour in target.clock_hours
    ]
