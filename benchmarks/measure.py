"""Timing, memory and printing, shared by the benchmarks."""

import math
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def side_by_side(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each, taken in turns, so that a slow spell of the machine hits them all."""
    rounds = [[seconds(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def in_new_process(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    """The function's value, and the peak memory in GB of a process that ran only it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    value = function(*arguments)
    # Not ru_maxrss, which a new process inherits from its parent.
    status = Path("/proc/self/status").read_text()
    return value, int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def row(case: str, figure: str, target: str = "", met: bool | None = None) -> None:
    mark = "" if met is None else "met" if met else "MISSED"
    print(f"{case:<62} {figure:<46} {target:<12} {mark}".rstrip(), flush=True)


def rate(hits: Any) -> str:
    """A share of runs, with its Monte Carlo standard error."""
    share = float(hits.mean())
    return f"{share:.3f} ± {math.sqrt(share * (1 - share) / hits.size):.3f}"
