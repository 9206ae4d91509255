"""How far delivery days are published, and which of their inputs have changed since."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

import sqlalchemy as sa
from sqlalchemy import Connection

from tariffd.domain.slots import DeliveryDay
from tariffd.domain.versions import Kind
from tariffd.storage import bulk
from tariffd.storage.tables import (
    batches,
    consumer_days,
    consumers,
    memberships,
    price_hours,
    reading_blocks,
    reading_days,
    run_failures,
    runs,
    versions,
)


@dataclass(frozen=True)
class Run:
    run_id: int
    delivery_date: date
    command: str
    outcome: str
    cause: str | None
    started_at: datetime
    finished_at: datetime | None
    published: int | None
    uncovered: int | None
    complete: bool | None
    basis_date: date | None


_RUNS = sa.select(*(runs.c[name] for name in Run.__dataclass_fields__)).order_by(
    runs.c.run_id.desc()
)


def zone_counts(connection: Connection, day: date) -> tuple[int, int]:
    """Count a day's zones that have a version, and those whose current one is a fallback."""
    row, later = versions.c, versions.alias().c
    replaced = sa.exists().where(
        later.delivery_date == day, later.zone == row.zone, later.version == row.version + 1
    )
    query = sa.select(
        sa.func.count().filter(row.version == 1),
        sa.func.count().filter((row.kind == Kind.FALLBACK.value) & ~replaced),
    )
    zones, fallbacks = connection.execute(query.where(row.delivery_date == day)).one()
    return zones, fallbacks


def first_published_day(connection: Connection) -> date | None:
    day: date | None = connection.scalar(sa.select(sa.func.min(versions.c.delivery_date)))
    return day


def last_runs(connection: Connection, count: int, day: date | None = None) -> list[Run]:
    """Give the latest attempts, newest first."""
    query = _RUNS if day is None else _RUNS.where(runs.c.delivery_date == day)
    return [Run(*row) for row in connection.execute(query.limit(count))]


def last_computing_run(connection: Connection, day: date) -> Run | None:
    """Give the day's last run that got as far as computing.

    Runs are numbered before they queue for the day's lock, so their ids are not in the order of
    their work. The inputs that they knew are, and on equal inputs coverage only grows.
    """
    query = _RUNS.where(runs.c.delivery_date == day, runs.c.uncovered.is_not(None))
    order = (runs.c.batch_id.desc(), runs.c.uncovered, runs.c.run_id.desc())
    row = connection.execute(query.order_by(None).order_by(*order).limit(1)).first()
    return Run(*row) if row else None


def count_failed_zones(connection: Connection, run_id: int) -> int:
    query = sa.select(sa.func.count()).where(run_failures.c.run_id == run_id)
    return connection.scalar(query) or 0


def memberships_changed(connection: Connection, since: int, before: datetime) -> bool:
    """Tell whether memberships were recorded after one batch and before a moment."""
    row = batches.c
    found = sa.exists().where(
        row.batch_id > since, row.kind == "consumers", row.recorded_at < before
    )
    return bool(connection.scalar(sa.select(found)))


def prices_changed(connection: Connection, day: DeliveryDay, since: int) -> bool:
    row = price_hours.c
    found = sa.exists().where(
        row.slot_start >= day.start, row.slot_start < day.end, row.batch_id > since
    )
    return bool(connection.scalar(sa.select(found)))


def days_with_new_readings(
    connection: Connection, first: date, last: date, since: int
) -> list[date]:
    """Give the days of a range whose readings have changed after a batch."""
    row = reading_blocks.c
    query = sa.select(row.delivery_date).distinct().where(row.delivery_date.between(first, last))
    return list(connection.scalars(query.where(row.batch_id > since)))


def has_newcomers(connection: Connection, day: date, among: Sequence[date], since: int) -> bool:
    """Tell whether someone with no membership and no tariff has new readings on these days."""
    if not among:
        return False
    key = consumers.c.consumer_key
    listed = sa.exists().where(memberships.c.consumer_key == key)
    priced = sa.exists().where(
        consumer_days.c.delivery_date == day, consumer_days.c.consumer_key == key
    )
    outsiders = bulk.select(connection, sa.select(key).where(~listed, ~priced))["consumer_key"]
    row = reading_days.c
    found = sa.exists().where(
        row.delivery_date.in_(among),
        bulk.one_of(connection, row.consumer_key, outsiders.to_numpy()),
        row.batch_id > since,
    )
    return bool(connection.scalar(sa.select(found)))
