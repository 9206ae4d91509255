"""The unattended service. Private."""

__all__: list[str] = []
