"""Which of several models fits best, and which of them the data cannot tell apart."""

__all__: list[str] = []
