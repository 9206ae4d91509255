"""File readers and writers. Private."""

__all__: list[str] = []
