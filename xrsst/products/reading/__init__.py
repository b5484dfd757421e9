"""The second stage: what an open file holds, as one plain Dataset of velocities."""

__all__: list[str] = []
