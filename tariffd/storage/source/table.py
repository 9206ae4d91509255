"""A table or view of the operator's, found by name. Names are quoted, never spliced."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql
from sqlalchemy.exc import NoSuchTableError, SAWarning
from sqlalchemy.sql import quoted_name
from sqlalchemy.types import NullType, TypeEngine

from tariffd.domain.errors import UsageError
from tariffd.storage.bulk import AnySelect
from tariffd.storage.source.connection import Source

Expression = sa.ColumnElement[Any]
_PART = r'("[^"]+"|`[^`]+`|[^."`]+)'


class SourceTable:
    """The columns and keys of a table; ``section`` is where the configuration names it."""

    def __init__(self, source: Source, name: str, section: str) -> None:
        self.source, self.name, self.section = source, name, section
        with source.asking() as connection, warnings.catch_warnings():
            warnings.simplefilter("ignore", SAWarning)  # about types and indexes we do not use
            inspector = sa.inspect(connection)
            schema, table, columns = self._find(inspector)
            self._primary = inspector.get_pk_constraint(table, schema)["constrained_columns"]
            hidden = {"include_auto_indexes": True} if source.kind == "sqlite" else {}
            self._indexes = inspector.get_indexes(table, schema, **hidden)
            self._is_view = table in inspector.get_view_names(schema)
        self._has_rowid = source.kind == "sqlite" and not self._is_view and not self._primary
        self._columns = {column["name"]: column for column in columns}
        # Untyped, so that SQLAlchemy neither casts the parameters nor converts the results.
        self._from = sa.table(
            quoted_name(table, True),
            *(sa.column(quoted_name(name, True)) for name in self._columns),
            schema=None if schema is None else quoted_name(schema, True),
        )

    def _find(self, inspector: sa.Inspector) -> tuple[str | None, str, Sequence[Any]]:
        readings: list[tuple[str | None, str]] = [(None, self.name)]
        if match := re.fullmatch(rf"(?:{_PART}\.)?{_PART}", self.name):
            readings.insert(0, (match[1] and match[1].strip('"`'), match[2].strip('"`')))
        lower = [(schema and schema.lower(), table.lower()) for schema, table in readings]
        for schema, table in dict.fromkeys(readings + lower):
            if schema and self.source.kind == "sqlite" and schema != "main":
                continue
            try:
                if inspector.has_table(table, schema):
                    return schema, table, inspector.get_columns(table, schema)
            except NoSuchTableError:
                continue
        known = sorted(inspector.get_table_names() + inspector.get_view_names())
        raise UsageError(
            f"{self.section}.table: {self.source.name} has no table or view {self.name!r}. Write "
            f"its name, or schema.table; those in sight are: {_listing(known) or 'none'}."
        )

    def optional(self, name: str) -> Expression | None:
        """Find a column by its exact name, else in any letter case."""
        alike = [known for known in self._columns if known.casefold() == name.casefold()]
        found = [name] if name in self._columns else alike
        return self._from.c[found[0]] if len(found) == 1 else None

    def column(self, name: str, key: str) -> Expression:
        """Find the column that the setting ``key`` names."""
        column = self.optional(name)
        if column is None:
            raise UsageError(
                f"{self.section}.{key}: {self.name} has no column {name!r}. "
                f"Name one of: {_listing(list(self._columns))}."
            )
        return column

    def named(self, name: str | None, key: str) -> Expression | None:
        return None if name is None else self.column(name, key)

    def type_of(self, column: Expression) -> TypeEngine[Any]:
        kind: TypeEngine[Any] = self._columns[column.name]["type"]
        while isinstance(kind, postgresql.DOMAIN):
            kind = kind.data_type
        return kind

    def is_numeric(self, column: Expression) -> bool:
        return isinstance(self.type_of(column), sa.Integer | sa.Numeric | sa.Float)

    def may_be_null(self, column: Expression) -> bool:
        return bool(self._columns[column.name]["nullable"])

    def lacks_index(self, column: Expression) -> bool:
        """Tell whether no index starts with the column. A view's indexes cannot be seen."""
        keys = [self._primary, *(index["column_names"] for index in self._indexes)]
        return not self._is_view and not any(key and key[0] == column.name for key in keys)

    def is_unique(self, columns: Sequence[Expression]) -> bool:
        """Tell whether a key rules out two rows that agree in all these columns."""
        keys = [self._primary] + [
            index["column_names"]
            for index in self._indexes
            if index["unique"] and not any("where" in o for o in index.get("dialect_options", {}))
        ]
        return any(key and set(key) <= {column.name for column in columns} for key in keys)

    def row_order(
        self, named: str | None, descending: bool, beside: Sequence[Expression]
    ) -> list[Expression]:
        """Give what orders rows that agree in the columns ``beside``; nothing if nothing does."""
        if named is not None:
            column = self.column(named, "order_column")
            return [column.desc() if descending else column]
        taken = {column.name for column in beside}
        key: list[Expression] = [self._from.c[name] for name in self._primary if name not in taken]
        if self._has_rowid:
            return [sa.literal_column("_rowid_")]
        counts = all(self.is_numeric(column) for column in key)  # a random UUID orders nothing
        return key if counts else []

    def select(self, **columns: Expression | None) -> AnySelect:
        """Start a query whose result columns carry the given names."""
        labelled = (column.label(name) for name, column in columns.items() if column is not None)
        return sa.select(*labelled).select_from(self._from)

    def text(self, column: Expression) -> Expression:
        """Have MariaDB spell a stamp, which spares the driver making an object of it."""
        return sa.cast(column, sa.CHAR) if self.source.kind == "mysql" else column

    def number(self, column: Expression) -> Expression:
        """Mark a column for fetching as numbers."""
        kind = self.type_of(column)
        if self.source.kind != "postgresql":
            return self.text(column) if self.is_numeric(column) else column
        if isinstance(kind, postgresql.MONEY):
            return sa.cast(column, sa.Numeric)
        return sa.type_coerce(column, sa.Double) if self.is_numeric(column) else column

    def checksum(self, columns: Sequence[Expression]) -> Expression | None:
        """Sum a 32-bit hash of each row on the server; ``None`` where it has no such function."""
        if self.source.kind == "sqlite":
            return sa.func.sum(sa.func.tariffd_hash(*columns))
        if self.source.kind == "mysql":
            cells = (sa.func.coalesce(sa.cast(column, sa.BINARY), "~") for column in columns)
            digits = sa.func.left(sa.func.md5(sa.func.concat_ws("|", *cells)), 8)
            return sa.func.sum(sa.cast(sa.func.conv(digits, 16, 10), sa.BigInteger))
        if self.source.kind != "postgresql":
            return None
        if (self.source.dialect.server_version_info or ()) < (14,):
            return sa.func.sum(sa.func.hashtext(sa.cast(sa.func.row(*columns), sa.Text)))
        parts: list[Expression] = []
        for column in columns:
            kind = self.type_of(column)
            if isinstance(kind, sa.Numeric) and not isinstance(kind, sa.Float):
                parts += [column, column < sa.literal_column("0")]  # its hash leaves out the sign
            elif isinstance(kind, sa.Integer | sa.Float | sa.String | sa.DateTime):
                parts.append(column)
            else:
                parts.append(sa.cast(column, sa.Text))
        # A record's hash is linear in its parts; hashing it again notices swapped values.
        return sa.func.sum(sa.func.hashint4(sa.func.hash_record(sa.func.row(*parts))))

    def fingerprint(self, columns: Sequence[Expression], where: Expression) -> str | None:
        """Give a text that changes with these rows, if the server can work one out."""
        checksum = self.checksum(columns)
        if checksum is None:
            return None
        (row,) = self.source.fetch(self.select(n=sa.func.count(), total=checksum).where(where))
        return f"{row['n']}:{row['total']}"


def plain(value: object) -> Expression:
    """Bind a value with no cast, so that the server reads it in the type of the column."""
    return sa.bindparam(None, value, type_=NullType())


def _listing(names: list[str]) -> str:
    return ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
