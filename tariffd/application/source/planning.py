"""Which readings a pull has to fetch, worked out from tallies that the source server makes."""

from dataclasses import dataclass, replace
from datetime import datetime

from tariffd.application.source.stamps import HOUR, on_clock, spellings
from tariffd.domain import ranges
from tariffd.domain.pull_cursor import DAY, Cursor, Watch
from tariffd.domain.ranges import EVER, Ranges
from tariffd.domain.settings import Settings
from tariffd.storage.source.clock import Clock
from tariffd.storage.source.readings import ReadingTable, Selection

MOST_RANGES = 32  # in one query


@dataclass(frozen=True)
class Plan:
    selections: list[Selection]  # no two overlap
    cursor: Cursor  # to keep once they are recorded
    unwatched: Ranges  # times not fetched now, at which a newly seen meter may have history


def plan_pull(
    table: ReadingTable, settings: Settings, cursor: Cursor, wanted: Ranges, now: datetime
) -> Plan:
    """Plan to fetch the ``wanted`` times that never were, and what changed at the others.

    Every tally is taken before any row is read. So even where the source has no snapshots, a
    change in between is at worst read twice.
    """
    source = settings.source
    lookback, overlap = source.lookback_days * DAY, source.overlap_minutes * 60
    known, covered = cursor.covered, ranges.union(cursor.covered, wanted)
    times = cursor.times.widened(lookback - cursor.lookback)
    updates = cursor.updates.widened(overlap - cursor.overlap)
    fetched = ranges.without(covered, known)
    changed: Ranges = []

    if table.has_unstamped_rows:
        present = min(spellings(now, table.time, source.timezone))
        if not known:
            times = _first_watch(table, table.time, covered, present, lookback)
        tally = table.tally_unstamped(ranges.intersection(covered, times.ranges))
        changed = ranges.coarsened(tally.within(known).changes(times.spans), MOST_RANGES, HOUR)
        fetched = ranges.union(fetched, ranges.intersection(changed, covered))
        times = times.following_times(tally, present, lookback)
    selections = [Selection(fetched)] if fetched else []

    if table.updated is not None and table.updated.kind != "empty":
        # Whose clock stamped the rows is not known; the slowest candidate errs on the safe side.
        zones = ("UTC", source.timezone, settings.timezone)
        present = min(on_clock(now, zone) for zone in zones)
        counts = table.updated.kind == "counter"
        if not known:
            reach = max(overlap, lookback)
            updates = _first_watch(
                table, table.updated, covered, EVER if counts else present, reach
            )
        else:
            tally = table.tally_updates(updates.ranges, known)
            changes, rest = tally.changes(updates.spans), ranges.without(known, fetched)
            if changes and rest:
                # Everything from the first change on, so that an old statement of an interval
                # never arrives without the later one that replaced it.
                since = changes[0][0]
                alone = changes == [(since, since + 1)] and since == max(tally.stamps)
                alone &= all(bulk < since for bulk in updates.bulks)
                selections.append(Selection(rest, updated_since=since, one_update=alone))
        if covered != known:
            tally = table.tally_updates(updates.ranges, covered)
        updates = updates.following_updates(tally, None if counts else present, overlap, lookback)

    moved = replace(
        cursor, covered=covered, lookback=lookback, overlap=overlap, times=times, updates=updates
    )
    unwatched = ranges.without(known, ranges.union(fetched, cursor.times.ranges)) if changed else []
    return Plan(selections, moved, unwatched)


def _first_watch(
    table: ReadingTable, clock: Clock, covered: Ranges, present: int, reach: int
) -> Watch:
    """Start near the newest stamp, so that a first pull does not tally all that it reads."""
    newest = clock.newest(table.time.within(covered) & clock.within([(-EVER, present + 1)]))
    return Watch() if newest is None else Watch(min(newest, present) - reach)
