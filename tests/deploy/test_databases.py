"""The billing role, and the manual's backup commands."""

import os
import re
import uuid
from contextlib import closing, nullcontext

import pytest
import sqlalchemy as sa

from tests.daemon.world import configure, populate
from tests.deploy.tools import DEPLOY, MANUAL, run, tool
from tests.site import Site


def publish(site):
    configure(site)
    populate(site, "2025-06-01", "2025-06-08")
    site.load("prices", "start_utc,price_per_kwh\n2025-06-09T00:00Z,0.1\n2025-06-09T01:00Z,0.2\n")
    site.cli("run", "--date", "2025-06-09")


def libpq(url):
    return url.replace("+psycopg", "")


@pytest.fixture
def role(postgresql_site):
    """Roles belong to the whole server, so the script is run under a name of this test's own."""
    name, site = f"billing_{uuid.uuid4().hex[:12]}", postgresql_site
    script = (DEPLOY / "billing_role.sql").read_text().replace("tariffd_billing", name)
    path = site.folder / "role.sql"
    path.write_text(script)
    for _ in range(2):
        run([tool("psql"), "-v", "ON_ERROR_STOP=1", "-f", path, libpq(site.url)])
    yield name
    with site.store.engine.begin() as connection:
        connection.exec_driver_sql(f"DROP OWNED BY {name}; DROP ROLE {name}")


def test_the_billing_role_reads_every_view_and_can_touch_nothing_else(postgresql_site, role):
    site = postgresql_site
    publish(site)  # partitions made after the grant are covered too
    schema = sa.inspect(site.store.engine)

    def as_billing(statement):
        with site.store.engine.connect() as connection:
            connection.exec_driver_sql(f"SET LOCAL ROLE {role}")
            return connection.exec_driver_sql(statement).scalar()

    assert as_billing("SELECT count(*) FROM tariff_slots") == 4 * 24
    for view in schema.get_view_names():
        assert as_billing(f"SELECT count(*) FROM {view}") > 0
    refused = [
        "DELETE FROM price_slots",
        "UPDATE price_slots SET slot_start = now()",
        "SELECT tariffd_add_partition('zone_days', '2030-01-01')",
        "CREATE TABLE notes (text text)",
    ]
    for table in schema.get_table_names():
        refused += [f"SELECT 1 FROM {table}", f"DELETE FROM {table}", f"TRUNCATE {table}"]
    for statement in refused:
        with pytest.raises(sa.exc.ProgrammingError, match="permission denied"):
            as_billing(statement)


@pytest.mark.slow
def test_a_restored_backup_verifies_keeps_its_guards_and_goes_on(site, new_database, tmp_path):
    publish(site)
    sqlite = site.store.is_sqlite
    program = "sqlite3" if sqlite else "pg_dump"
    tool(program)
    (commands,) = re.findall(f"```sh\n({program} .*?)```", MANUAL.read_text(), re.DOTALL)
    file = tmp_path / "restored.db"

    with nullcontext(f"sqlite:///{file}") if sqlite else new_database("postgresql") as url:
        places = [site.store.url.database, str(file)] if sqlite else map(libpq, [site.url, url])
        variables = dict(zip(["STORE", "RESTORED"], places, strict=True))
        run(["sh", "-ec", commands], tmp_path, os.environ | variables)

        with closing(Site(tmp_path / "restored", url)) as restored:
            configure(restored)
            assert restored.hashes() == site.hashes()
            restored.cli("verify", "--from", "2025-06-09", "--to", "2025-06-09")
            with pytest.raises(sa.exc.DBAPIError, match="never change"):
                restored.sql("DELETE FROM zone_versions")
            for each in (site, restored):
                each.cli("run", "--date", "2025-06-10")
            assert restored.hashes() == site.hashes()
