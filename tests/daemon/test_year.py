"""A whole year on an injected clock, against a plain account of what should happen when."""

import random
from contextlib import nullcontext
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from tests.daemon.world import DAY, Daemon, configure, prices, readings, store_away

HOUR = timedelta(hours=1)
DAYS = [date(2025, 1, 1) + number * DAY for number in range(365)]
CATCH_UP = 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("site", "timezone", "odd_days"),
    [
        ("postgresql", "Europe/London", {"2025-03-30": 23, "2025-10-26": 25}),
        ("sqlite", "America/Santiago", {"2025-04-05": 25, "2025-09-07": 23}),
        ("sqlite", "Asia/Kolkata", {}),
    ],
    indirect=["site"],
)
def test_a_year_with_outages_publishes_every_day_once(site, timezone, odd_days):
    rng, zone = random.Random(timezone), ZoneInfo(timezone)

    def at(day, hour=0):
        return datetime.combine(day, time(hour), zone).astimezone(UTC)

    def spells(days):
        """Outages of up to a day and a half."""
        starts = (at(day) + rng.uniform(0, 24) * HOUR for day in days)
        return [(start, start + rng.uniform(1, 36) * HOUR) for start in starts]

    trouble = rng.sample(DAYS[10:-5:5], 40)
    down, away = spells(trouble[:20]), spells(trouble[20:])
    # Late prices come before the deadline, after it, after the last tick, or in the day itself.
    delays = zip(rng.sample(DAYS[10:-5], 32), [-5, -1.5, -0.5, 3] * 8, strict=True)
    arrivals = {day: at(day) + hours * HOUR for day, hours in delays}
    ticks = {at(day - DAY, rng.choice([15, 16, 19, 22, 23])) for day in DAYS}
    ticks |= {at(day) + rng.randrange(24) * HOUR for day in DAYS[:-1]} | {at(DAYS[-1], 1)}
    for day in [*arrivals, *map(date.fromisoformat, odd_days)]:
        ticks |= {at(day) + hours * HOUR for hours in (-8, -2, -1, 0, 1)}
    # On the days of the clock changes a fallback is certain to be needed.
    arrivals |= {day: at(day) + HOUR for day in map(date.fromisoformat, odd_days)}

    configure(site, timezone=timezone, wholesale=True, tick_seconds=3600, catch_up_days=CATCH_UP)
    daemon = Daemon(site, at(DAYS[0] - DAY))
    # The day before the year is the first with two days of history.
    history = readings(DAYS[0] - 4 * DAY, DAYS[-1], ["a", "b"])
    history["start_utc"] += at(DAYS[0]).minute * timedelta(minutes=1)
    site.load("readings", history[history["start_utc"] >= at(DAYS[0] - 4 * DAY)])
    on_time = [day for day in [DAYS[0] - DAY, *DAYS] if day not in arrivals]
    daemon.load("prices", pd.concat(prices(at(day), at(day + DAY)) for day in on_time))

    expected, awaited = {}, dict(arrivals)
    for now in sorted(ticks):
        if any(start <= now < end for start, end in down):
            daemon.restart()
            continue
        is_away = any(start <= now < end for start, end in away)
        for day in [day for day, arrival in awaited.items() if arrival <= now and not is_away]:
            daemon.load("prices", prices(at(day), at(day + DAY)))
            del awaited[day]
        with store_away(site) if is_away else nullcontext():
            daemon.tick(now)
        for day in [] if is_away else [DAYS[0] - DAY, *DAYS]:
            kinds = [kind for kind, _ in expected.get(str(day), [])]
            replaceable = kinds == ["fallback"] and now < at(day)
            if now >= at(day - DAY, 16) and day not in awaited and (not kinds or replaceable):
                expected.setdefault(str(day), []).append(("computed", now))
            elif now >= at(day - DAY, 22) and not kinds:
                expected[str(day)] = [("fallback", now)]

    published = {}
    for day, kind, moment in site.sql(
        "SELECT delivery_date, kind, published_at FROM tariff_versions ORDER BY version"
    ):
        published.setdefault(str(day), []).append((kind, pd.to_datetime(moment, utc=True)))
    assert published == expected
    assert {tuple(kind for kind, _ in day) for day in published.values()} == {
        ("computed",),
        ("fallback",),
        ("fallback", "computed"),
    }
    slots = site.sql("SELECT delivery_date, count(*) FROM tariff_slots GROUP BY 1")
    assert {str(day): rows / 2 for day, rows in slots} == {
        str(day): odd_days.get(str(day), 24) for day in [DAYS[0] - DAY, *DAYS]
    }
