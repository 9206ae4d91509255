"""Create the public views."""

from alembic import op

revision = "0003"
down_revision = "0002"

_SUCCESSOR = (
    "FROM zone_versions n WHERE n.delivery_date = v.delivery_date AND n.zone = v.zone "
    "AND n.version = v.version + 1"
)
_CURRENT = f"NOT EXISTS (SELECT 1 {_SUCCESSOR})"
_LIFETIME = f"v.published_at, (SELECT n.published_at {_SUCCESSOR}) AS superseded_at"
_SLOT = "v.zone, v.delivery_date, s.slot_start, s.slot_end, v.version"
_ZONE_DAYS = """
    zone_versions v
    JOIN zone_days z ON z.delivery_date = v.delivery_date AND z.content_id = v.content_id"""
_ZONE_SLOTS = f"{_ZONE_DAYS} JOIN day_slots s ON s.delivery_date = v.delivery_date"
_CONSUMER_SLOTS = f"""{_ZONE_SLOTS}
    JOIN consumer_days d ON d.delivery_date = v.delivery_date AND d.content_id = v.content_id
    JOIN consumer_keys c ON c.consumer_key = d.consumer_key"""


def upgrade() -> None:
    sqlite = op.get_bind().dialect.name == "sqlite"
    for name, query in _views(sqlite).items():
        op.execute(f"CREATE VIEW {name} AS {query}")


def _views(sqlite: bool) -> dict[str, str]:
    least, greatest = ("min", "max") if sqlite else ("least", "greatest")

    def at(array: str) -> str:
        return f"json_extract({array}, '$[' || s.slot || ']')" if sqlite else f"{array}[s.slot + 1]"

    def scaled(value: str, digits: int) -> str:
        if sqlite:
            return f"({value}) / 1{'0' * digits}.0"
        return f"({value}) * 0.{'0' * (digits - 1)}1"

    def bit(mask: str) -> str:
        return f"(({mask} >> s.slot) & 1) = 1"

    reference, need = at("d.reference_wh"), at("d.min_need_wh")
    first, second = at("z.first_price_micro"), at("z.second_price_micro")
    prices = f"{scaled(first, 6)} AS first_block_price, {scaled(second, 6)} AS second_block_price"

    def taken(mask: str, extra: str) -> str:
        served = f"{least}(CAST({reference} AS BIGINT) + {at(extra)}, d.max_wh)"
        return scaled(f"CASE WHEN {bit(mask)} THEN {served} ELSE {need} END", 3)

    tariff = f"""
        c.consumer_id, {_SLOT}, z.currency,
        {scaled(reference, 3)} AS reference_kwh,
        CASE WHEN {bit("d.cold_mask")} THEN 'cold_start' ELSE 'history' END AS reference_source,
        {scaled(need, 3)} AS min_need_kwh,
        {scaled(f"{least}({need}, z.lifeline_cap_wh)", 3)} AS lifeline_kwh,
        {scaled(f"{greatest}({need}, {reference} - {at('z.offset_wh')})", 3)} AS threshold_kwh,
        {scaled(f"coalesce(z.lifeline_price_micro, {first})", 6)} AS lifeline_price,
        {prices},
        {taken("d.served_mask", "z.extra_wh")} AS expected_kwh"""
    return {
        "tariff_slots": f"SELECT {tariff} FROM {_CONSUMER_SLOTS} WHERE {_CURRENT}",
        "tariff_slot_history": f"SELECT {tariff}, {_LIFETIME} FROM {_CONSUMER_SLOTS}",
        "allocation_slots": f"""
            SELECT c.consumer_id, {_SLOT}, {scaled(need, 3)} AS min_need_kwh,
                {taken("d.allocated_mask", "z.allocation_extra_wh")} AS allocation_kwh
            FROM {_CONSUMER_SLOTS} WHERE {_CURRENT}""",
        "zone_slots": f"""
            SELECT {_SLOT}, z.consumers, z.alpha, z.loss_aversion, z.value_scale, z.cost_a,
                {scaled(at("z.cost_b_nano"), 9)} AS cost_b, z.cost_c, {prices},
                {scaled(at("z.expected_wh"), 3)} AS expected_kwh,
                {scaled(at("z.welfare_micro"), 6)} AS welfare,
                {scaled(at("z.optimum_welfare_micro"), 6)} AS optimum_welfare,
                {scaled(at("z.efficiency_micro"), 6)} AS energy_efficiency,
                {bit("z.limited_mask")} AS limited,
                {scaled(at("z.welfare_gap_micro"), 6)} AS welfare_gap
            FROM {_ZONE_SLOTS} WHERE z.consumers > 0 AND {_CURRENT}""",
        "tariff_versions": f"""
            SELECT v.zone, v.delivery_date, v.version, v.run_id, v.kind, v.reason, v.content_hash,
                {_LIFETIME}, z.consumers, z.currency,
                {scaled("z.revenue_micro", 6)} AS expected_revenue,
                {scaled("z.cost_micro", 6)} AS expected_cost,
                {scaled("z.revenue_micro - z.cost_micro", 6)} AS expected_remainder
            FROM {_ZONE_DAYS}""",
        "reading_slots": f"""
            SELECT c.consumer_id, s.slot_start, {scaled(at("r.hourly_mwh"), 6)} AS kwh,
                r.delivery_date
            FROM reading_days r
            JOIN consumer_keys c ON c.consumer_key = r.consumer_key
            JOIN day_slots s ON s.delivery_date = r.delivery_date
            WHERE {at("r.hourly_mwh")} >= 0 AND NOT EXISTS (
                SELECT 1 FROM reading_days n WHERE n.delivery_date = r.delivery_date
                AND n.consumer_key = r.consumer_key AND n.batch_id > r.batch_id)""",
        "price_slots": f"""
            SELECT p.slot_start, {scaled("p.price_nano", 9)} AS price_per_kwh FROM price_hours p
            WHERE p.price_nano IS NOT NULL AND NOT EXISTS (
                SELECT 1 FROM price_hours n
                WHERE n.slot_start = p.slot_start AND n.batch_id > p.batch_id)""",
    }
