"""Peak memory of ``tariffd import readings`` for a file, and for one ten times its size.

Run as ``python benchmarks/import_memory.py [CONSUMERS]``. The readings are synthetic.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

DAYS = 7
_FIRST_STAMP = 1_704_067_200  # 2024-01-01 00:00 UTC
_SCHEMA = pa.schema(
    {"consumer_id": pa.string(), "start_utc": pa.timestamp("s", "UTC"), "kwh": pa.float64()}
)
# A child's peak starts from its parent's size, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(consumers: int) -> list[tuple[str, float, str]]:
    """For CSV and Parquet: a label, the ratio of the two peaks, and the figures behind it.

    The smaller file has a week of half hours for ``consumers``; the larger has ten weeks.
    """
    results = []
    for kind in ("CSV", "Parquet"):
        small, large = (_peak_mib(kind, consumers, days) for days in (DAYS, 10 * DAYS))
        rows = consumers * DAYS * 48
        detail = f"{small:.0f} MiB for {rows:,} rows, {large:.0f} MiB for {10 * rows:,}"
        results.append((f"import memory at ten times the file, {kind}", large / small, detail))
    return results


def _peak_mib(kind: str, consumers: int, days: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"readings.{kind.lower()}"
        _write(path, kind, consumers, days)
        command = [sys.executable, "-m", "tariffd", "import", "readings", str(path)]
        run = subprocess.run(
            [sys.executable, "-c", _MEASURE, *command],
            cwd=folder,
            env={key: value for key, value in os.environ.items() if not key.startswith("TARIFFD_")},
            stdout=subprocess.PIPE,
            check=True,
        )
    return int(run.stdout) / (2**20 if sys.platform == "darwin" else 2**10)


def _write(path: Path, kind: str, consumers: int, days: int) -> None:
    random = np.random.default_rng(0)
    stamps = _FIRST_STAMP + 1800 * np.arange(days * 48)
    step = max(500_000 // len(stamps), 1)
    with (arrow_csv.CSVWriter if kind == "CSV" else pq.ParquetWriter)(path, _SCHEMA) as writer:
        for first in range(0, consumers, step):
            ids = pa.array([f"home-{n:07}" for n in range(first, min(first + step, consumers))])
            owners = ids.take(np.repeat(np.arange(len(ids)), len(stamps)))
            kwh = random.gamma(2.0, 0.1, len(owners)).round(3)
            writer.write_table(pa.table([owners, np.tile(stamps, len(ids)), kwh], schema=_SCHEMA))


if __name__ == "__main__":
    for label, ratio, detail in measure(int(sys.argv[1]) if len(sys.argv) > 1 else 3000):
        print(f"{label}: {ratio:.2f} ({detail})")
