"""Computing many things from the same blocks, with one task for all the work on each block.

Left to itself, a cluster keeps each block until several tasks have read it, and meanwhile sends it
to other workers or to disk. That costs more than the work does.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from xrsst.engine.lazy import Array, is_lazy

Graph = dict[Any, Any]
#: The owner of a task that needs several blocks.
_SEVERAL = object()


def compute(wanted: Iterable[Any], read: Array) -> tuple[Any, ...]:
    """``dask.compute(*wanted)``, where these come from the blocks of ``read``."""
    import dask
    from dask.base import get_scheduler

    # Threads, the default, share their memory.
    if not is_lazy(read) or read.npartitions == 1 or (get := get_scheduler()) is None:
        return tuple(dask.compute(*wanted))
    return tuple(dask.compute(*wanted, scheduler=partial(_get, get, read.name)))


def _get(get: Callable[..., Any], name: str, given: Any, keys: list[Any], **options: Any) -> Any:
    from dask.task_spec import Alias, DataNode, Task

    graph = dict(given if isinstance(given, Mapping) else given.__dask_graph__())
    # Dask leaves tasks in their older form where a user has turned its own fusion off.
    if not all(isinstance(task, Task | Alias | DataNode) for task in graph.values()):
        return get(given, keys, **options)
    blocks = [key for key in graph if isinstance(key, tuple) and key[0] == name]
    blocks = [graph[key].target if isinstance(graph[key], Alias) else key for key in blocks]
    return get(_fused(graph, set(blocks), keys), keys, **options)


def _fused(graph: Graph, blocks: set[Any], wanted: list[Any]) -> Graph:
    """With each block, and all that needs no other block, as one task."""
    from dask.base import tokenize
    from dask.core import flatten, toposort
    from dask.task_spec import Task, TaskRef

    owners: dict[Any, Any] = {}
    groups, needed = defaultdict[Any, Graph](dict), set(flatten(wanted))
    for key in toposort(graph):
        earlier = {owners[other] for other in graph[key].dependencies if other in owners}
        if len(earlier) > 1 or _SEVERAL in earlier:
            owners[key] = _SEVERAL
            needed.update(graph[key].dependencies)
        elif earlier or key in blocks:
            owners[key] = earlier.pop() if earlier else key
            groups[owners[key]][key] = graph.pop(key)
    for tasks in groups.values():
        inputs = list({other for task in tasks.values() for other in task.dependencies} - {*tasks})
        outputs = [key for key in tasks if key in needed]
        whole = f"block-{tokenize(outputs)}"
        graph[whole] = Task(whole, partial(_run, tasks, inputs, outputs), *map(TaskRef, inputs))
        for place, key in enumerate(outputs):
            graph[key] = Task(key, operator.getitem, TaskRef(whole), place)
    return graph


def _run(tasks: Graph, inputs: list[Any], outputs: list[Any], *values: Any) -> list[Any]:
    """The tasks are in order. Each value is let go after its last use."""
    found = dict(zip(inputs, values, strict=True))
    last = {other: key for key, task in tasks.items() for other in task.dependencies}
    for key, task in tasks.items():
        found[key] = task(found)
        for other in task.dependencies:
            if last[other] == key and other not in outputs:
                del found[other]
    return [found[key] for key in outputs]
