"""ITS_LIVE's cubes, found in their catalogue and read where they lie."""

__all__: list[str] = []
