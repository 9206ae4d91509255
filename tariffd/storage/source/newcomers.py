"""The one question that a pull asks of the store's own tables."""

import sqlalchemy as sa

from tariffd.storage.tables import consumers


def consumer_count(connection: sa.Connection) -> int:
    last = connection.scalar(sa.select(sa.func.max(consumers.c.consumer_key)))
    return 0 if last is None else int(last) + 1
