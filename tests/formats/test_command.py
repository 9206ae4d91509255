"""``tariffd import`` as an operator meets it."""

import contextlib
import os
import subprocess
import sys

import pytest

from tests.formats.support import PLAIN, write

GOOD = PLAIN + "007,2024-01-01T00:00Z,1\n007,2024-01-01T01:00Z,2\n"
FILES = {
    "readings": (GOOD, "reading_slots"),
    "prices": ("start_utc,price_per_kwh\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", "price_slots"),
}


def stored(site, view="reading_slots"):
    return site.sql(f"SELECT COUNT(*) FROM {view}")[0][0]


@pytest.mark.parametrize("kind", FILES)
def test_a_dry_run_reports_what_the_import_then_does(site, tmp_path, kind):
    text, view = FILES[kind]
    path = write(tmp_path, text)

    (rehearsed,) = site.json("import", kind, path, "--dry-run")
    assert stored(site, view) == 0
    (done,) = site.json("import", kind, path)

    assert stored(site, view) == 2
    assert {key for key in done if done[key] != rehearsed[key]} <= {"dry_run", "batch_id"}


@pytest.mark.parametrize("kind", FILES)
def test_one_bad_file_keeps_all_the_files_out(site, tmp_path, kind):
    text, view = FILES[kind]
    good, bad = write(tmp_path, text, "good"), write(tmp_path, text[:-2] + "x\n", "bad")

    result = site.cli("import", kind, good, bad, status=1)

    assert "bad, row 3" in result.stderr
    assert (result.stdout, stored(site, view)) == ("", 0)


def test_the_flags_that_a_file_needs_are_named_and_then_obeyed(sqlite_site, tmp_path):
    path = write(tmp_path, "when;dial\n01/07/2024 01:00;5000\n01/07/2024 02:00;6500\n")
    flags = "--timezone Europe/London --unit WH --date-order dmy --consumer 007 --interval 60"

    assert "--timezone" in sqlite_site.cli("import", "readings", path, status=2).stderr
    sqlite_site.cli("import", "readings", path, *flags.split(), "--cumulative")

    found = sqlite_site.sql("SELECT consumer_id, slot_start, kwh FROM reading_slots")
    assert found == [("007", "2024-07-01 00:00:00", 1.5)]


def test_the_consumers_file_of_london_is_taken_whole(sqlite_site, shared_data):
    result = sqlite_site.cli("import", "consumers", shared_data / "london" / "consumers.csv")
    assert "1,014" in result.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_sees_the_bar_and_a_pipe_only_the_summary(sqlite_site, tmp_path):
    ours, theirs = os.openpty()
    command = sqlite_site.command("import", "readings", write(tmp_path, GOOD))
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux reports the other end closed
            while more := os.read(ours, 4096):
                shown += more
        summary = process.stdout.read()
    os.close(ours)

    assert b"100%" in shown
    assert b"kWh" in summary
    assert b"\x1b" not in summary
