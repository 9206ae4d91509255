"""Make the database itself refuse changes to versions and to the inputs behind them."""

from alembic import op

revision = "0002"
down_revision = "0001"

_APPEND_ONLY = {
    "zone_versions": ("delivery_date", "zone", "version"),
    "day_slots": ("delivery_date", "slot"),
    "consumer_keys": ("consumer_key",),
    "input_batches": ("batch_id",),
    "parameter_sets": ("digest",),
    "price_hours": ("slot_start", "batch_id"),
    "reading_days": ("delivery_date", "consumer_key", "batch_id"),
}
_CONTENT = ("zone_days", "consumer_days")
_MESSAGE = "'tariffd: published versions and their inputs never change; publish a new version'"
_PUBLISHED = "EXISTS (SELECT 1 FROM zone_versions v WHERE v.content_id = {row}.content_id)"
_OUT_OF_SEQUENCE = """
NEW.version > 1 AND NOT EXISTS (
    SELECT 1 FROM zone_versions v
    WHERE v.delivery_date = NEW.delivery_date AND v.zone = NEW.zone
      AND v.version = NEW.version - 1 AND v.published_at < NEW.published_at)
"""
_MEMBERSHIP = "consumer_key, batch_id, valid_from, valid_to, zone, min_need_wh, max_wh"


def upgrade() -> None:
    if op.get_bind().dialect.name == "sqlite":
        _guard_sqlite()
    else:
        _guard_postgresql()


def _guard_sqlite() -> None:
    def refuse(table: str, event: str, when: str = "1") -> None:
        op.execute(
            f"CREATE TRIGGER {table}_{event.split()[0].lower()} BEFORE {event} ON {table} "
            f"WHEN {when} BEGIN SELECT RAISE(ABORT, {_MESSAGE}); END"
        )

    for table, key in _APPEND_ONLY.items():
        refuse(table, "UPDATE")
        refuse(table, "DELETE")
        # INSERT OR REPLACE deletes the old row without firing the delete trigger.
        same = " AND ".join(f"{column} = NEW.{column}" for column in key)
        taken = f"EXISTS (SELECT 1 FROM {table} WHERE {same})"
        refuse(table, "INSERT", taken + (f" OR {_OUT_OF_SEQUENCE}" * (table == "zone_versions")))
    for table in _CONTENT:
        refuse(table, "UPDATE")
        refuse(table, "DELETE", _PUBLISHED.format(row="OLD"))
        refuse(table, "INSERT", _PUBLISHED.format(row="NEW"))
    refuse("runs", "UPDATE", "OLD.published > 0")
    refuse("zone_memberships", f"UPDATE OF {_MEMBERSHIP}")
    refuse("zone_memberships", "DELETE")


def _guard_postgresql() -> None:
    def function(name: str, when: str, result: str) -> None:
        op.execute(
            f"CREATE FUNCTION tariffd_{name}() RETURNS trigger LANGUAGE plpgsql "
            f"SET search_path FROM CURRENT AS $$ BEGIN IF {when} THEN RAISE {_MESSAGE} "
            f"USING ERRCODE = 'integrity_constraint_violation'; END IF; RETURN {result}; END $$"
        )

    def trigger(name: str, event: str, table: str, rest: str) -> None:
        op.execute(f"CREATE TRIGGER {name} BEFORE {event} ON {table} FOR EACH {rest}()")

    function("refuse", "true", "NULL")
    function("keep_published", _PUBLISHED.format(row="OLD"), "OLD")
    function("keep_sequence", _OUT_OF_SEQUENCE, "NEW")
    function(
        "keep_closed",
        "EXISTS (SELECT 1 FROM (SELECT DISTINCT content_id FROM added) a, LATERAL ("
        "SELECT 1 FROM zone_versions v WHERE v.content_id = a.content_id LIMIT 1) p)",
        "NULL",
    )
    # A partition inherits row triggers but not statement triggers, so each one gets these too.
    op.execute("""
        CREATE FUNCTION tariffd_guard(target text, parent text) RETURNS void
        LANGUAGE plpgsql SET search_path FROM CURRENT AS $$ BEGIN
            EXECUTE 'CREATE TRIGGER no_truncate BEFORE TRUNCATE ON ' || quote_ident(target)
                || ' EXECUTE FUNCTION tariffd_refuse()';
            IF parent IN ('zone_days', 'consumer_days') THEN
                EXECUTE 'CREATE TRIGGER no_addition AFTER INSERT ON ' || quote_ident(target)
                    || ' REFERENCING NEW TABLE AS added EXECUTE FUNCTION tariffd_keep_closed()';
            END IF;
        END $$
    """)
    refuse = "ROW EXECUTE FUNCTION tariffd_refuse"
    for table in _APPEND_ONLY:
        trigger("no_change", "UPDATE OR DELETE", table, refuse)
    for table in _CONTENT:
        trigger("no_change", "UPDATE", table, refuse)
        trigger("no_delete", "DELETE", table, "ROW EXECUTE FUNCTION tariffd_keep_published")
    trigger(
        "in_sequence",
        "INSERT",
        "zone_versions",
        "ROW WHEN (NEW.version > 1) EXECUTE FUNCTION tariffd_keep_sequence",
    )
    trigger(
        "no_change",
        "UPDATE",
        "runs",
        "ROW WHEN (OLD.published > 0) EXECUTE FUNCTION tariffd_refuse",
    )
    trigger("no_change", f"UPDATE OF {_MEMBERSHIP} OR DELETE", "zone_memberships", refuse)
    for table in (*_APPEND_ONLY, *_CONTENT, "zone_memberships"):
        op.execute(f"SELECT tariffd_guard('{table}', '{table}')")
