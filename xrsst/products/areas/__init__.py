"""Masks, outlines and regions, on the observations' own places."""

__all__: list[str] = []
