"""Refusing work at once whose tables could not fit in memory."""

import os
import sys
from pathlib import Path

from xrsst._errors import InputError


def available() -> float:
    """Return the bytes that this process may use: the machine's, or less under a job's limit."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    group = Path("/sys/fs/cgroup/memory.max")
    if group.is_file() and (text := group.read_text().strip()).isdigit():
        limits.append(int(text))
    return float(min(limit for limit in limits if limit > 0))


def fits(size: float) -> bool:
    """Tell whether tables of so many bytes leave room for the libraries and for the blocks."""
    return size <= available() / 2


def check_fits(size: float, what: str, mend: str) -> None:
    if not fits(size):
        raise InputError(
            f"{what} are too many: their tables take about {size / 1e9:,.1f} GB, and the limit is "
            f"half of the memory, {available() / 2e9:,.1f} GB here. {mend}"
        )
