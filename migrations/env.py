"""Alembic's entry point. `tariffd db upgrade` hands it a connection inside a transaction."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"],
    version_table="tariffd_schema",
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
