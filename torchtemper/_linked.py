"""Public names of one family of methods."""

__all__: list[str] = []
