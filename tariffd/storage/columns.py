"""Column types that keep UTC and integers on both databases."""

import json
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import BigInteger, DateTime, Dialect, Integer, Text, TypeDecorator
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.types import TypeEngine


def utc_text(instant: datetime) -> str:
    """Spell an instant as SQLite stores it, so that text order is time order."""
    return instant.astimezone(UTC).replace(tzinfo=None).isoformat(" ")


class UtcTime(TypeDecorator[datetime]):
    """``timestamptz``, or UTC text on SQLite, which would drop an offset."""

    impl = Text
    cache_ok = True

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        return Text() if dialect.name == "sqlite" else DateTime(timezone=True)

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> Any:
        return utc_text(value) if value is not None and dialect.name == "sqlite" else value

    def process_result_value(self, value: Any, dialect: Dialect) -> datetime | None:
        if isinstance(value, str):
            return datetime.fromisoformat(value).replace(tzinfo=UTC)
        return None if value is None else value.astimezone(UTC)


class PerSlot(TypeDecorator[list[int]]):
    """One integer for each slot of a day: an array, or JSON text on SQLite."""

    impl = Text
    cache_ok = True

    def __init__(self, wide: bool = False) -> None:
        super().__init__()
        self.wide = wide  # 64 bits rather than 32

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        if dialect.name == "sqlite":
            return Text()
        return ARRAY(BigInteger) if self.wide else ARRAY(Integer)

    def process_bind_param(self, value: list[int] | None, dialect: Dialect) -> Any:
        if value is None or dialect.name != "sqlite":
            return value
        return json.dumps(value, separators=(",", ":"))

    def process_result_value(self, value: Any, dialect: Dialect) -> list[int] | None:
        values: list[int] | None = json.loads(value) if isinstance(value, str) else value
        return values
