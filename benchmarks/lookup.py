"""One consumer's day from ``tariff_slots``, as the store grows tenfold."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import date

import numpy as np
import sqlalchemy as sa

from benchmarks import population
from benchmarks.harness import Installation, Row, database, installation
from tariffd.domain.slots import DAY

DELIVERY = date(2024, 6, 12)
MOST_CONSUMERS = 50_000
LOOKUPS = 300
_QUERY = sa.text("SELECT * FROM tariff_slots WHERE consumer_id = :id AND delivery_date = :day")


def measure(server: str, consumers: int) -> Iterator[Row]:
    """Grow by days and by consumers, and report whichever slows the lookup more."""
    many = min(consumers, MOST_CONSUMERS)
    shapes = [(many // 10, 1), (many // 10, 10), (many, 1)]
    for kind in ("PostgreSQL", "SQLite"):
        with ExitStack() as stack:
            sites = []
            for count, days in shapes:
                url = stack.enter_context(database(server)) if kind == "PostgreSQL" else None
                sites.append(stack.enter_context(installation(url, "[reference]\nmin_days = 1")))
                _fill(sites[-1], count, days)
            base, longer, wider = _median_ms(sites, many // 10)
        detail = (
            f"{base:.2f} ms at {many // 10:,} consumer-days; {longer:.2f} ms at ten times the "
            f"days, {wider:.2f} ms the consumers"
        )
        yield Row(
            f"Lookup at ten times the rows, {kind}", max(longer, wider) / base, "x", 2, detail
        )


def _fill(site: Installation, consumers: int, days: int) -> None:
    population.import_history(site, consumers, DELIVERY - 2 * DAY, DELIVERY - 2 * DAY)
    population.assign_zones(site, consumers, 20)
    site.run("backfill", "--from", DELIVERY, "--to", DELIVERY + (days - 1) * DAY)
    if not site.store.is_sqlite:
        with site.store.write() as connection:
            connection.exec_driver_sql("ANALYZE")  # as autovacuum does within a minute


def _median_ms(sites: list[Installation], consumers: int) -> list[float]:
    times: list[list[float]] = [[] for _ in sites]
    with ExitStack() as stack:
        connections = [stack.enter_context(site.store.engine.connect()) for site in sites]
        for name in np.random.default_rng(0).choice(population.names(consumers), LOOKUPS).tolist():
            for connection, taken in zip(connections, times, strict=True):
                start = time.perf_counter()
                rows = connection.execute(_QUERY, {"id": name, "day": str(DELIVERY)}).all()
                taken.append(1000 * (time.perf_counter() - start))
                if len(rows) != 24:
                    raise RuntimeError(f"{name} has {len(rows)} slots")
    return [statistics.median(taken) for taken in times]
