import json
import re
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from click.testing import CliRunner

from tariffd.cli import main
from tariffd.storage import schema, tables
from tariffd.storage.store import Store
from tests.site import ROOT


def tariffd(url, *arguments):
    return CliRunner().invoke(
        main, arguments, env={"TARIFFD_DATABASE_URL": url}, catch_exceptions=False
    )


@pytest.fixture(params=["sqlite", "postgresql"])
def empty_url(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "sqlite":
        return "sqlite:///store.db"
    return request.getfixturevalue("postgresql_url")


def test_the_migrations_give_the_declared_tables(site):
    with site.store.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": "tariffd_schema"})
        assert compare_metadata(context, tables.metadata) == []


def test_the_data_dictionary_lists_every_view_and_column(site):
    page = (ROOT / "docs" / "views.md").read_text("utf-8")
    documented = {}
    for name, body in re.findall(r"^## `(\w+)`\n(.*?)(?=^## |\Z)", page, re.M | re.S):
        cells = " ".join(re.findall(r"^\| (`.*?) \|", body, re.M))
        documented[name] = set(re.findall(r"`(\w+)`", cells))
    documented["tariff_slot_history"] |= documented["tariff_slots"]
    inspector = sa.inspect(site.store.engine)
    assert documented == {
        view: {column["name"] for column in inspector.get_columns(view)}
        for view in inspector.get_view_names()
    }


def test_a_missing_or_older_schema_says_how_to_get_the_current_one(empty_url):
    result = tariffd(empty_url, "run")
    assert (result.exit_code, "tariffd db upgrade" in result.stderr) == (1, True)
    with closing(Store(empty_url)) as store:
        schema.upgrade(store, "0001")
    assert f"needs upgrading from 0001 to {schema.HEAD}" in tariffd(empty_url, "run").stderr
    assert tariffd(empty_url, "db", "status").exit_code == 1
    assert "Upgraded" in tariffd(empty_url, "db", "upgrade").stdout
    assert json.loads(tariffd(empty_url, "db", "status", "--json").stdout)["up_to_date"]


def test_a_newer_schema_is_left_alone(site):
    with site.store.write() as connection:
        connection.exec_driver_sql("UPDATE tariffd_schema SET version_num = '9999'")
    for command in (["run"], ["db", "upgrade"]):
        assert "newer tariffd" in site.cli(*command, status=1).stderr


def test_init_creates_the_schema_and_never_overwrites_the_configuration(empty_url, tmp_path):
    assert tariffd(empty_url, "init").exit_code == 0
    assert "# " in (tmp_path / "tariffd.toml").read_text()
    (tmp_path / "tariffd.toml").write_text('currency = "EUR"')
    assert tariffd(empty_url, "init").exit_code == 0
    assert (tmp_path / "tariffd.toml").read_text() == 'currency = "EUR"'
    assert tariffd(empty_url, "db", "status").exit_code == 0


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://someone:hunter2@/nowhere?host={folder}",
        "postgresql://someone@/nowhere?host={folder}&password=hunter2",
        "postgresql://someone:a@hunter2@/nowhere?host={folder}",
        "postgresql:/someone:hunter2@/nowhere",
        "oracle://someone:hunter2@/nowhere",
    ],
)
def test_no_message_about_the_store_carries_its_password(url, tmp_path):
    result = tariffd(url.format(folder=tmp_path), "db", "status")
    assert result.exit_code in (1, 2)
    assert "database.url" in result.output
    assert "hunter2" not in result.output


def test_a_file_that_is_no_database_is_named(tmp_path):
    (tmp_path / "notes.db").write_text("not a database, but long enough to be read as one" * 9)
    result = tariffd(f"sqlite:///{tmp_path}/notes.db", "db", "upgrade")
    assert (result.exit_code, "notes.db" in result.stderr) == (1, True)
