"""Reading and checking the configuration file. Private."""

__all__: list[str] = []
