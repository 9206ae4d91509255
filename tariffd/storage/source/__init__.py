"""Read-only access to the operator's own database. Private."""

__all__: list[str] = []
