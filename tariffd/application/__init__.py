"""Use cases shared by the command line and the daemon. Private."""

__all__: list[str] = []
