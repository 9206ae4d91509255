"""A month's backfill of the London homes against single runs."""

import statistics
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row, checkpoint, database, installation


def measure(server: str, data: Path) -> Iterator[Row]:
    with database(server) as url, installation(url, 'timezone = "Europe/London"') as site:
        site.run("import", "readings", data / "london" / "readings_2013.parquet")
        site.run("import", "consumers", data / "london" / "consumers.csv")
        checkpoint(url)
        one = statistics.median(
            site.run("run", "--date", f"2013-10-0{d}").seconds for d in (1, 2, 3)
        )
        month = site.run("backfill", "--from", "2013-11-01", "--to", "2013-11-30").seconds
    detail = f"{month:.2f} s against {one:.2f} s"
    yield Row("Backfill of 30 days, London homes", month / one, "runs", 10, detail)
