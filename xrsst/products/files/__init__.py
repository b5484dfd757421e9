"""The first stage: from paths to files that are open, but not yet understood."""

__all__: list[str] = []
