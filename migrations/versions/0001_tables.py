"""Create the tables."""

from alembic import op

revision = "0001"
down_revision = None

_TABLES = """
CREATE TABLE store_state (name TEXT NOT NULL PRIMARY KEY, value TEXT NOT NULL);

CREATE TABLE day_slots (
    delivery_date DATE NOT NULL, slot INTEGER NOT NULL,
    slot_start {time} NOT NULL, slot_end {time} NOT NULL,
    PRIMARY KEY (delivery_date, slot)
) {clustered};
CREATE UNIQUE INDEX day_slots_start ON day_slots (slot_start);

CREATE TABLE input_batches (
    batch_id INTEGER NOT NULL PRIMARY KEY,
    kind TEXT NOT NULL, origin TEXT NOT NULL, recorded_at {time} NOT NULL
);

CREATE TABLE consumer_keys (consumer_key INTEGER NOT NULL PRIMARY KEY, consumer_id TEXT NOT NULL);
CREATE UNIQUE INDEX consumer_keys_id ON consumer_keys (consumer_id);

CREATE TABLE zone_memberships (
    consumer_key INTEGER NOT NULL, batch_id INTEGER NOT NULL,
    valid_from DATE NOT NULL, valid_to DATE NOT NULL, zone TEXT NOT NULL,
    min_need_wh INTEGER, max_wh INTEGER, replaced_batch_id INTEGER,
    PRIMARY KEY (consumer_key, batch_id, valid_from)
) {clustered};

CREATE TABLE reading_days (
    delivery_date DATE NOT NULL, consumer_key INTEGER NOT NULL, batch_id INTEGER NOT NULL,
    hourly_mwh {wide} NOT NULL, intervals {blob},
    PRIMARY KEY (delivery_date, consumer_key, batch_id)
) {by_month};

CREATE TABLE reading_blocks (
    delivery_date DATE NOT NULL, block INTEGER NOT NULL, batch_id INTEGER NOT NULL,
    hours {blob} NOT NULL,
    PRIMARY KEY (delivery_date, block)
);

CREATE TABLE register_days (
    delivery_date DATE NOT NULL, consumer_key INTEGER NOT NULL, points {blob} NOT NULL,
    PRIMARY KEY (delivery_date, consumer_key)
);

CREATE TABLE quarantined_readings (
    quarantine_id INTEGER NOT NULL PRIMARY KEY, consumer_key INTEGER NOT NULL,
    minutes INTEGER NOT NULL, channel INTEGER NOT NULL, batch_id INTEGER NOT NULL,
    start_utc {time} NOT NULL, kwh {double} NOT NULL, estimated BOOLEAN NOT NULL,
    reason TEXT NOT NULL, origin TEXT NOT NULL, origin_row BIGINT NOT NULL, status TEXT NOT NULL
);
CREATE INDEX quarantined_readings_consumer ON quarantined_readings (consumer_key, start_utc);

CREATE TABLE price_intervals (
    start_utc {time} NOT NULL PRIMARY KEY, minutes INTEGER NOT NULL, price_nano BIGINT NOT NULL
);

CREATE TABLE price_hours (
    slot_start {time} NOT NULL, batch_id INTEGER NOT NULL, price_nano BIGINT,
    PRIMARY KEY (slot_start, batch_id)
) {clustered};

CREATE TABLE parameter_sets (digest TEXT NOT NULL PRIMARY KEY, settings TEXT NOT NULL);

CREATE TABLE runs (
    run_id {serial} NOT NULL PRIMARY KEY, delivery_date DATE NOT NULL,
    command TEXT NOT NULL, outcome TEXT NOT NULL, code_version TEXT NOT NULL,
    started_at {time} NOT NULL, finished_at {time}, cause TEXT, batch_id INTEGER,
    parameters TEXT REFERENCES parameter_sets (digest),
    basis_date DATE, published INTEGER, uncovered INTEGER, complete BOOLEAN
);
CREATE INDEX runs_day ON runs (delivery_date, run_id);

CREATE TABLE run_failures (
    run_id INTEGER NOT NULL REFERENCES runs (run_id), zone TEXT NOT NULL, cause TEXT NOT NULL,
    PRIMARY KEY (run_id, zone)
);

CREATE TABLE zone_days (
    delivery_date DATE NOT NULL, content_id BIGINT NOT NULL, currency TEXT NOT NULL,
    consumers INTEGER NOT NULL, limited_mask INTEGER NOT NULL, lifeline_cap_wh INTEGER NOT NULL,
    alpha {double} NOT NULL, loss_aversion {double} NOT NULL, value_scale {double} NOT NULL,
    cost_a {double} NOT NULL, cost_c {double} NOT NULL,
    lifeline_price_micro BIGINT, revenue_micro BIGINT NOT NULL, cost_micro BIGINT NOT NULL,
    offset_wh {narrow} NOT NULL, extra_wh {narrow} NOT NULL, allocation_extra_wh {narrow} NOT NULL,
    first_price_micro {wide} NOT NULL, second_price_micro {wide} NOT NULL,
    cost_b_nano {wide} NOT NULL, expected_wh {wide} NOT NULL, welfare_micro {wide} NOT NULL,
    optimum_welfare_micro {wide} NOT NULL, welfare_gap_micro {wide} NOT NULL,
    efficiency_micro {wide} NOT NULL,
    PRIMARY KEY (delivery_date, content_id)
) {by_month};

CREATE TABLE consumer_days (
    delivery_date DATE NOT NULL, consumer_key INTEGER NOT NULL, content_id BIGINT NOT NULL,
    max_wh INTEGER NOT NULL, cold_mask INTEGER NOT NULL, served_mask INTEGER NOT NULL,
    allocated_mask INTEGER NOT NULL, reference_wh {narrow} NOT NULL, min_need_wh {narrow} NOT NULL,
    PRIMARY KEY (delivery_date, consumer_key, content_id)
) {by_month};
CREATE INDEX consumer_days_content ON consumer_days (content_id);

CREATE TABLE zone_versions (
    delivery_date DATE NOT NULL, zone TEXT NOT NULL, version INTEGER NOT NULL,
    content_id BIGINT NOT NULL, run_id INTEGER NOT NULL REFERENCES runs (run_id),
    kind TEXT NOT NULL, content_hash TEXT NOT NULL, reason TEXT, published_at {time} NOT NULL,
    PRIMARY KEY (delivery_date, zone, version),
    CONSTRAINT versions_count_from_one CHECK (version >= 1),
    CONSTRAINT known_kind CHECK (kind IN ('computed', 'fallback', 'rollback'))
) {clustered};
CREATE INDEX zone_versions_content ON zone_versions (content_id)
"""

# Each placeholder on SQLite and on PostgreSQL.
_WORDS = {
    "time": ("TEXT", "TIMESTAMPTZ"),
    "narrow": ("TEXT", "INTEGER[]"),
    "wide": ("TEXT", "BIGINT[]"),
    "blob": ("BLOB", "BYTEA"),
    "double": ("DOUBLE", "DOUBLE PRECISION"),
    "serial": ("INTEGER", "SERIAL"),
    "clustered": ("WITHOUT ROWID", ""),
    "by_month": ("", "PARTITION BY RANGE (delivery_date)"),
}

# A partition is attached rather than created in place, which would lock readers out. Its rows
# are a little over 2 kB at most, and compressing them would cost more time than it saves space.
_ADD_PARTITION = """
CREATE FUNCTION tariffd_add_partition(parent text, day date) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    month date := date_trunc('month', day::timestamp);
    part text := parent || to_char(month, '"_"YYYY"_"MM');
BEGIN
    IF parent NOT IN ('reading_days', 'zone_days', 'consumer_days') THEN
        RAISE 'not a partitioned tariffd table';
    END IF;
    IF to_regclass(part) IS NOT NULL THEN RETURN; END IF;
    EXECUTE 'LOCK TABLE ONLY ' || parent || ' IN SHARE UPDATE EXCLUSIVE MODE';
    IF to_regclass(part) IS NOT NULL THEN RETURN; END IF;
    EXECUTE 'CREATE TABLE ' || part || ' (LIKE ' || parent || ') WITH (toast_tuple_target = 8160)';
    EXECUTE 'ALTER TABLE ' || part || ' ALTER delivery_date SET STATISTICS 0';
    EXECUTE 'ALTER TABLE ' || parent || ' ATTACH PARTITION ' || part || ' FOR VALUES FROM ('
        || quote_literal(to_char(month, 'YYYY-MM-DD')) || ') TO ('
        || quote_literal(to_char(month + interval '1 month', 'YYYY-MM-DD')) || ')';
    PERFORM tariffd_guard(part, parent);
END $$
"""

# The day that everybody asks about is the newest, which statistics do not know yet. PostgreSQL
# would expect one row of it in each table and join them by brute force, for minutes on end.
# Without statistics on the date it expects a fixed share of each table, whatever the day.
_NO_DATE_STATISTICS = ("day_slots", "reading_days", "zone_days", "consumer_days", "zone_versions")


def upgrade() -> None:
    postgresql = op.get_bind().dialect.name == "postgresql"
    script = _TABLES.format(**{name: words[postgresql] for name, words in _WORDS.items()})
    for statement in script.split(";"):
        op.execute(statement)
    if postgresql:
        op.execute("ALTER TABLE reading_blocks ALTER hours SET STORAGE EXTERNAL")
        for table in _NO_DATE_STATISTICS:
            op.execute(f"ALTER TABLE {table} ALTER delivery_date SET STATISTICS 0")
        op.execute(_ADD_PARTITION)
        op.execute("REVOKE ALL ON FUNCTION tariffd_add_partition FROM PUBLIC")
