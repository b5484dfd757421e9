"""Where a model is wrong, and by how much. Private: ``by_region`` is public as ``xrsst``'s."""

__all__: list[str] = []
