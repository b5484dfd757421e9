"""What a check found, as text, JSON and a page. Private."""

__all__: list[str] = []
