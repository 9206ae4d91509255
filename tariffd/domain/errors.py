"""Failures that are reported to the operator as a message, never as a traceback.

A message names the file, row or key at fault and says what to do next.
"""


class TariffdError(Exception):
    """The work failed or was only partly done."""

    exit_status = 1


class UsageError(TariffdError):
    """The command or the configuration is wrong; repeating it cannot help."""

    exit_status = 2


class InputError(TariffdError):
    """A file or a source table cannot be understood."""


class StoreError(TariffdError):
    """The store refused the work or cannot be reached."""


class SchemaError(StoreError):
    """The store answers, but its schema is missing or of another revision."""


class SourceError(TariffdError):
    """The operator's own database refused the query or cannot be reached."""


class NotReadyError(TariffdError):
    """A day's inputs are missing or stale, and may yet arrive."""


class StaleReadingsError(NotReadyError):
    """A day could be computed, but the latest of its readings have not arrived."""
