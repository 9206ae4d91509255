"""When the source was last pulled, and why not since."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from tariffd.storage import catalog

_SUCCESS = "pull.succeeded_at"
_FAILURE = "pull.failure"


@dataclass(frozen=True)
class LastPull:
    succeeded_at: datetime | None
    failure: str | None  # of the daemon's last pull, unless one has succeeded since


def note_success(connection: Connection, now: datetime) -> None:
    catalog.set_state(connection, _SUCCESS, now.isoformat())
    catalog.clear_state(connection, _FAILURE)


def note_failure(connection: Connection, cause: str) -> None:
    catalog.set_state(connection, _FAILURE, cause)


def last_pull(connection: Connection) -> LastPull:
    moment = catalog.get_state(connection, _SUCCESS)
    succeeded_at = datetime.fromisoformat(moment) if moment else None
    return LastPull(succeeded_at, catalog.get_state(connection, _FAILURE))
