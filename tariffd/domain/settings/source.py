"""Where the operator's own tables are, and what their columns mean."""

from typing import Annotated, Literal

from pydantic import Field

from tariffd.domain.intake import Stamp, Unit
from tariffd.domain.settings.fields import AnyCase, Section, Timezone


class SourceSettings(Section):
    url: str | None = Field(None, repr=False)
    table: str | None = None
    consumer_column: str = "consumer_id"
    time_column: str = "start_utc"
    value_column: str = "kwh"
    updated_column: str | None = None
    lookback_days: int = Field(7, ge=0, le=3660)
    interval_minutes: Literal[5, 6, 10, 12, 15, 20, 30, 60] = 60
    stamp: Annotated[Stamp, AnyCase] = "start"
    unit: Annotated[Unit, AnyCase] = "kwh"
    timezone: Timezone = "UTC"
    cumulative: bool = False
