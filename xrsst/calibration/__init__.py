"""Which values of a model's parameters fit the observations, and whether any do."""

__all__: list[str] = []
