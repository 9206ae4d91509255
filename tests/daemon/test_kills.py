"""kill -9 at random points, while billing reads."""

import random
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import date

import pytest

from tests.daemon.world import DAY, both, configure, populate, versions
from tests.site import Site

pytestmark = pytest.mark.slow
KILLS = 30
FIRST = date(2025, 3, 3)  # on through the spring clock change
LAST = FIRST + (2 * KILLS + 1) * DAY
DIGEST = """
    SELECT delivery_date, zone, count(*), sum(round(threshold_kwh * 1000)),
        sum(round(second_block_price * 1000000))
    FROM tariff_slots WHERE delivery_date BETWEEN '{}' AND '{}' GROUP BY 1, 2
"""


def prepare(site):
    configure(site, timezone="Europe/London")
    populate(site, FIRST - 7 * DAY, LAST)


def seen_by_billing(site, first, last):
    days = {}
    for day, zone, *sums in site.sql(DIGEST.format(first, last)):
        days.setdefault(str(day), {})[zone] = tuple(map(int, sums))
    return days


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    with closing(Site(tmp_path_factory.mktemp("undisturbed"))) as site:
        prepare(site)
        site.cli("backfill", "--from", FIRST, "--to", LAST)
        whole = seen_by_billing(site, FIRST, LAST)
        assert {sums[0] for day in whole.values() for sums in day.values()} == {2 * 23, 2 * 24}
        return site.hashes(), whole


@contextmanager
def billing_reads(site, whole, first, last):
    """Read all the while, and once more at the end: a day is whole, or not there at all."""
    done = threading.Event()

    def read():
        while True:
            last_time = done.wait(0.02)
            for day, zones in seen_by_billing(site, first, last).items():
                assert zones == whole[day]
            if last_time:
                return

    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(read)
        try:
            yield
        finally:
            done.set()
        reader.result()


def kill_points(start, site, arguments, count, seed):
    """Count the steps of an undisturbed command, and draw one from each equal part of them."""
    process = start(site, *arguments, kill_at=0)
    assert process.wait() == 0, process.output
    draw = random.Random(seed).random
    return [1 + int((part + draw()) * (process.steps - 50) / count) for part in range(count)]


@pytest.mark.parametrize("days", [1, 2], ids=["run", "backfill"])
def test_a_kill_shows_no_part_of_a_version_and_the_next_start_ends_the_same(
    site, start, undisturbed, days
):
    hashes, whole = undisturbed
    prepare(site)

    def task(number):
        first = FIRST + number * days * DAY
        last = first + (days - 1) * DAY
        run, backfill = ["run", "--date", first], ["backfill", "--from", first, "--to", last]
        return first, last, run if days == 1 else backfill

    days_left_behind = Counter()
    for number, point in enumerate(kill_points(start, site, task(0)[2], KILLS, days), 1):
        first, last, arguments = task(number)
        with billing_reads(site, whole, first, last):
            assert start(site, *arguments, kill_at=point).wait() == -signal.SIGKILL
            days_left_behind[len(seen_by_billing(site, first, last))] += 1
            site.cli(*arguments)

    assert site.hashes() == {key: value for key, value in hashes.items() if key[0] <= str(last)}
    assert list(versions(site).values()) == [both("computed")] * (KILLS + 1) * days
    assert all(days_left_behind[count] >= 10 for count in range(days))
    recorded = dict(site.sql("SELECT outcome, count(*) FROM runs GROUP BY 1"))
    assert recorded["interrupted"] >= 20  # so many kills fell inside the publishing itself
    assert "running" not in recorded
    assert site.sql("SELECT count(*) FROM zone_days") == [(2 * (KILLS + 1) * days,)]


def test_a_killed_reprocessing_resumes_without_publishing_a_day_twice(site, start, undisturbed):
    prepare(site)
    days = ["backfill", "--from", FIRST, "--to", FIRST + DAY]
    site.cli(*days)
    again = [*days, "--reprocess", "all", "--reason"]

    for point in kill_points(start, site, [*again, "first"], 6, seed=3):
        arguments = [*again, f"killed at {point}"]
        with billing_reads(site, undisturbed[1], FIRST, LAST):
            assert start(site, *arguments, kill_at=point).wait() == -signal.SIGKILL
            site.cli(*arguments)

    assert list(versions(site).values()) == [both(*["computed"] * 8)] * 2
