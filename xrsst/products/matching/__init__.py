"""The third stage: models at the observations, and the scenes that can be tested together."""

__all__: list[str] = []
