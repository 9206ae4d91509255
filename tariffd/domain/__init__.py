"""Slots, readings, versions and money, without I/O. Private."""

__all__: list[str] = []
