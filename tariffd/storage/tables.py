"""The tables behind the public views. The migrations must produce exactly these.

Inputs are append-only and stamped with a batch. Batches commit in the order of their ids, so
one id says which readings, prices and memberships a run knew.
"""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import BigInteger, Column, Date, Double, Integer, LargeBinary, Table, Text
from sqlalchemy.types import TypeEngine

from tariffd.storage.columns import PerSlot, UtcTime

metadata = sa.MetaData()
BY_MONTH: dict[str, Any] = {"postgresql_partition_by": "RANGE (delivery_date)"}
CLUSTERED: dict[str, Any] = {"sqlite_with_rowid": False}
Kind = type[TypeEngine[Any]] | TypeEngine[Any]


def _key(name: str, kind: Kind) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(kind: Kind, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


# The time zone and currency that the data is bound to, and how far each source has been read.
state = Table("store_state", metadata, _key("name", Text), *_required(Text, "value"))

day_slots = Table(
    "day_slots",
    metadata,
    _key("delivery_date", Date),
    _key("slot", Integer),  # from 0
    *_required(UtcTime, "slot_start", "slot_end"),
    sa.Index("day_slots_start", "slot_start", unique=True),
    **CLUSTERED,
)

batches = Table(
    "input_batches",
    metadata,
    _key("batch_id", Integer),
    *_required(Text, "kind", "origin"),  # kind: readings, prices or consumers
    *_required(UtcTime, "recorded_at"),
)

consumers = Table(
    "consumer_keys",
    metadata,
    _key("consumer_key", Integer),  # dense, from 0
    *_required(Text, "consumer_id"),
    sa.Index("consumer_keys_id", "consumer_id", unique=True),
)

memberships = Table(
    "zone_memberships",
    metadata,
    _key("consumer_key", Integer),
    _key("batch_id", Integer),
    _key("valid_from", Date),  # 0001-01-01 where open
    *_required(Date, "valid_to"),  # included; 9999-12-31 where open
    *_required(Text, "zone"),
    Column("min_need_wh", Integer),
    Column("max_wh", Integer),
    Column("replaced_batch_id", Integer),
    **CLUSTERED,
)

# A consumer's day as of a batch; the row with the highest batch is the current one.
reading_days = Table(
    "reading_days",
    metadata,
    _key("delivery_date", Date),
    _key("consumer_key", Integer),
    _key("batch_id", Integer),
    *_required(PerSlot(wide=True), "hourly_mwh"),  # or NO_READING, or INCOMPLETE
    Column("intervals", LargeBinary),  # null where the hours say everything
    **BY_MONTH,
)

# The current hours of reading_days again, packed for many consumers at once.
reading_blocks = Table(
    "reading_blocks",
    metadata,
    _key("delivery_date", Date),
    _key("block", Integer),
    *_required(Integer, "batch_id"),  # the last batch that changed it
    *_required(LargeBinary, "hours"),
)

# Cumulative register values, kept so that the next import can continue from them.
register_days = Table(
    "register_days",
    metadata,
    _key("delivery_date", Date),
    _key("consumer_key", Integer),
    *_required(LargeBinary, "points"),
)

quarantine = Table(
    "quarantined_readings",
    metadata,
    _key("quarantine_id", Integer),
    *_required(Integer, "consumer_key", "minutes", "channel", "batch_id"),
    *_required(UtcTime, "start_utc"),
    *_required(Double, "kwh"),
    *_required(sa.Boolean, "estimated"),
    *_required(Text, "reason", "origin"),
    *_required(BigInteger, "origin_row"),
    *_required(Text, "status"),  # held, released or superseded
    sa.Index("quarantined_readings_consumer", "consumer_key", "start_utc"),
)

# Prices as imported, kept so that a later import can complete or correct an hour.
price_intervals = Table(
    "price_intervals",
    metadata,
    _key("start_utc", UtcTime),
    *_required(Integer, "minutes"),
    *_required(BigInteger, "price_nano"),
)

price_hours = Table(
    "price_hours",
    metadata,
    _key("slot_start", UtcTime),
    _key("batch_id", Integer),
    Column("price_nano", BigInteger),  # null where a correction left the hour incomplete
    **CLUSTERED,
)

parameter_sets = Table(
    "parameter_sets", metadata, _key("digest", Text), *_required(Text, "settings")
)

runs = Table(
    "runs",
    metadata,
    Column("run_id", Integer, primary_key=True),
    *_required(Date, "delivery_date"),
    *_required(Text, "command", "outcome", "code_version"),
    *_required(UtcTime, "started_at"),
    Column("finished_at", UtcTime),
    Column("cause", Text),
    Column("batch_id", Integer),  # the inputs it knew
    Column("parameters", Text, sa.ForeignKey("parameter_sets.digest")),
    Column("basis_date", Date),  # the day that a fallback repeats
    Column("published", Integer),  # versions
    Column("uncovered", Integer),  # active consumers left without a tariff
    Column("complete", sa.Boolean),  # every zone's members were brought up to date, if allowed
    sa.Index("runs_day", "delivery_date", "run_id"),
)

run_failures = Table(
    "run_failures",
    metadata,
    Column("run_id", Integer, sa.ForeignKey("runs.run_id"), primary_key=True, autoincrement=False),
    _key("zone", Text),
    *_required(Text, "cause"),
)

# The content of a version: the zone's row here and its consumers' rows below. No view shows
# content until a row of `versions` points at it. A mask has one bit a slot, lowest first.
zone_days = Table(
    "zone_days",
    metadata,
    _key("delivery_date", Date),
    _key("content_id", BigInteger),  # the computing run's id * 2**32 + the zone's position
    *_required(Text, "currency"),
    *_required(Integer, "consumers", "limited_mask", "lifeline_cap_wh"),
    *_required(Double, "alpha", "loss_aversion", "value_scale", "cost_a", "cost_c"),
    Column("lifeline_price_micro", BigInteger),  # null with the lifeline off
    *_required(BigInteger, "revenue_micro", "cost_micro"),
    *_required(PerSlot(), "offset_wh", "extra_wh", "allocation_extra_wh"),
    *_required(
        PerSlot(wide=True),
        "first_price_micro",
        "second_price_micro",
        "cost_b_nano",
        "expected_wh",
        "welfare_micro",
        "optimum_welfare_micro",
        "welfare_gap_micro",
        "efficiency_micro",
    ),
    **BY_MONTH,
)

consumer_days = Table(
    "consumer_days",
    metadata,
    _key("delivery_date", Date),
    _key("consumer_key", Integer),
    _key("content_id", BigInteger),
    *_required(Integer, "max_wh", "cold_mask", "served_mask", "allocated_mask"),
    *_required(PerSlot(), "reference_wh", "min_need_wh"),
    sa.Index("consumer_days_content", "content_id"),
    **BY_MONTH,
)

versions = Table(
    "zone_versions",
    metadata,
    _key("delivery_date", Date),
    _key("zone", Text),
    _key("version", Integer),
    *_required(BigInteger, "content_id"),
    Column("run_id", Integer, sa.ForeignKey("runs.run_id"), nullable=False),
    *_required(Text, "kind", "content_hash"),
    Column("reason", Text),
    *_required(UtcTime, "published_at"),
    sa.CheckConstraint("version >= 1", name="versions_count_from_one"),
    sa.CheckConstraint("kind IN ('computed', 'fallback', 'rollback')", name="known_kind"),
    sa.Index("zone_versions_content", "content_id"),
    **CLUSTERED,
)
