"""The clock behind stamps that carry no offset."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from tariffd.domain.errors import UsageError
from tariffd.formats.dates import DAY, offset_seconds
from tariffd.formats.text import quoted

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Clock:
    """A fixed offset, which a reader applies, or a time zone, which the quality rules resolve."""

    name: str
    offset: int = 0  # seconds ahead of UTC
    zone: ZoneInfo | None = None

    def offset_at(self, wall_seconds: int) -> int:
        """Seconds ahead of UTC when the clock first shows ``wall_seconds``."""
        if self.zone is None:
            return self.offset
        shown = (_EPOCH + timedelta(seconds=wall_seconds)).replace(tzinfo=self.zone)
        return int((shown.utcoffset() or timedelta()).total_seconds())

    def change_near(self, wall_seconds: int) -> int:
        """Seconds by which the clock is put forward within three hours of ``wall_seconds``."""
        return self.offset_at(wall_seconds + 3 * 3600) - self.offset_at(wall_seconds - 3 * 3600)

    def day_in_utc(self, wall_midnight: int) -> tuple[int, int]:
        """The start and end of a local day."""
        start, end = (at - self.offset_at(at) for at in (wall_midnight, wall_midnight + DAY))
        return start, end


def parse_clock(name: str) -> Clock:
    """The clock that ``--timezone`` or a layout names."""
    name = name.strip()
    if name.upper() in ("UTC", "GMT", "Z", "ETC/UTC"):
        return Clock("UTC")
    if (offset := offset_seconds(name)) is not None:
        return Clock(name if name[0].isalpha() else f"UTC{name}", offset)
    try:
        return Clock(name, zone=ZoneInfo(name))
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise UsageError(
            f"--timezone {quoted(name)} is not known. Give an IANA name such as Europe/London, "
            "UTC, or a fixed offset such as +10:00."
        ) from error
