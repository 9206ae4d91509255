"""Tables, queries and transactions. Private."""

__all__: list[str] = []
