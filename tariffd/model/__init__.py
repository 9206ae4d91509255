"""The mathematics."""

__all__: list[str] = []
