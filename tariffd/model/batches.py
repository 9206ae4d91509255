"""Cut a day's zones, of any mix of sizes, into rectangular batches that fit the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from tariffd.model.arrays import CHUNK, Bools, Ints, Numbers

_PADDED_BELOW = 4096


@dataclass(frozen=True)
class Batch:
    """Zones of one width, as [zone, consumer, slot], padded with consumers who can take nothing."""

    zones: Ints
    starts: Ints
    rows: slice | Ints  # of the real consumers, in the day's arrays
    real: Bools  # [zone, consumer]: false for the padding
    reference_wh: Numbers
    min_need_wh: Numbers
    max_wh: Numbers  # [zone, consumer, 1]

    @classmethod
    def split(
        cls, reference_wh: Numbers, min_need_wh: Numbers, max_wh: Numbers, zone_starts: Ints
    ) -> Iterator[Self]:
        """Group zones by width: their size, rounded up to three binary digits unless it is large.

        The width depends on the zone alone, which keeps its sums the same in any company.
        """
        sizes, tables = np.diff(zone_starts), (reference_wh, min_need_wh, max_wh[:, None])
        grain = 1 << np.maximum(np.frexp(sizes)[1] - 3, 0)
        widths = np.where(sizes < _PADDED_BELOW, -(-sizes // grain) * grain, sizes)
        for width in sorted(set(widths.tolist())):
            alike = np.flatnonzero(widths == width)
            step = max(CHUNK // (width * reference_wh.shape[1]), 1)
            for zones in np.split(alike, range(step, len(alike), step)):
                starts, ends = zone_starts[zones], zone_starts[zones + 1]
                real = np.arange(width) < sizes[zones, None]
                rows: slice | Ints = slice(starts[0], ends[-1])
                if (starts[1:] != ends[:-1]).any():
                    rows = (starts[:, None] + np.arange(width))[real]
                blocks = (_padded(table[rows], real) for table in tables)
                yield cls(zones, starts, rows, real, *blocks)

    def slot_ranges(self) -> Iterator[slice]:
        """All slots at once, or as few as one at a time for a huge zone."""
        _, width, slots = self.reference_wh.shape
        step = max(CHUNK // width, 1)
        return (slice(start, min(start + step, slots)) for start in range(0, slots, step))

    def gather(self, source: Bools, slots: slice) -> Bools:
        """Read the day's [consumer, slot] flags as [zone, consumer, slot]."""
        return _padded(source[self.rows, slots], self.real)

    def scatter(self, flags: Bools, target: Bools, slots: slice) -> None:
        """Write [problem, consumer] flags to the day's [consumer, slot] array."""
        by_consumer = flags.reshape(len(self.zones), -1, flags.shape[1]).transpose(0, 2, 1)
        if self.real.all():
            target[self.rows, slots] = by_consumer.reshape(-1, by_consumer.shape[2])
        else:
            target[self.rows, slots] = by_consumer[self.real]


def _padded(rows: Numbers, real: Bools) -> Numbers:
    if len(rows) == real.size:
        return rows.reshape(*real.shape, -1)
    block = np.zeros((*real.shape, rows.shape[1]), rows.dtype)
    block[real] = rows
    return block
