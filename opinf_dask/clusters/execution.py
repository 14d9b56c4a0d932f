"""Running task graphs on the active Dask client, or on threads if there is none."""

from __future__ import annotations

import contextlib
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import dask
import dask.threaded
from dask.optimization import cull
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from opinf_dask.common.memory import memory_limit
from opinf_dask.common.threads import serial_blas
from opinf_dask.errors import ClusterError, silenced

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
Graph: TypeAlias = dict[Key, Any]
#: A graph, and the number of each task whose result is wanted.
_Part: TypeAlias = tuple[Graph, dict[Key, int]]
# A large job is sent in graphs of this many tasks, so that workers start before all are built.
_PART_TASKS = 500


def active_client() -> Client | None:
    """The current ``distributed.Client``, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client

    with contextlib.suppress(ValueError):
        return default_client()
    return None


def thread_count() -> int:
    """The threads that Dask uses where there is no client."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def worker_memory() -> int:
    """The bytes that one worker may use. Unbounded while a cluster has no worker to ask."""
    if (client := active_client()) is None:
        return memory_limit()
    workers = client.scheduler_info()["workers"].values()
    return max((w["memory_limit"] or memory_limit() for w in workers), default=sys.maxsize)


def token(name: str) -> str:
    """A task name that no other computation shares."""
    return f"{name}-{uuid.uuid4().hex}"


def share(value: object) -> Any:
    """Put an object in a graph once. Unlike scattered data, it outlives any worker."""
    return dask.delayed(value, name=token(type(value).__name__), traverse=False)


def large_graph() -> contextlib.AbstractContextManager[None]:
    """Silence Dask's warning where matrices enter the graph once and on purpose."""
    return silenced("Sending large graph")


def compute(*collections: object) -> tuple[Any, ...]:
    """`dask.compute`, for graphs that `share` large objects."""
    with large_graph():
        return dask.compute(*collections)


def run_tasks(
    function: Callable[..., T],
    shared: object,
    arguments: Sequence[tuple[object, ...]],
    finished: Callable[[int, T], None],
    *,
    inputs: Mapping[Any, object] | None = None,
    crashed: Callable[[int], None] | None = None,
    threads: int | None = None,
) -> None:
    """Call ``function(shared, *arguments[i])`` for every i, and report each result as it comes.

    Parameters
    ----------
    function
        Must be safe to repeat: Dask reruns a task whose worker was lost.
    finished
        Called in this thread with i and the result.
    inputs
        A graph whose keys the arguments refer to by `TaskRef`.
    crashed
        Called with i for a task that kills every worker it runs on. Without it that is an error.
    threads
        The most tasks to run at once when there is no client.
    """
    if not arguments:
        return
    common, prefix = token(type(shared).__name__), function.__name__.strip("_")
    base: Graph = {common: DataNode(common, shared)}

    def graph_of(indices: Sequence[int]) -> _Part:
        name = token(prefix)
        keys: dict[Key, int] = {(name, i): i for i in indices}
        graph: Graph = {**(inputs or {})}
        for key, i in keys.items():
            # Without _data_producer, Dask sends a small job's tasks to the shared object's worker.
            graph[key] = Task(key, function, TaskRef(common), *arguments[i], _data_producer=True)
        return (cull(graph, list(keys))[0] if inputs else graph), keys

    indices = range(len(arguments))
    if (client := active_client()) is None:
        graph, keys = graph_of(indices)
        _on_threads(base | graph, keys, finished, threads)
        return
    # Tasks that may share inputs must be in one graph.
    step = len(indices) if inputs else _PART_TASKS
    parts = (graph_of(indices[i : i + step]) for i in indices[::step])
    with large_graph():
        (held,) = client.get(base, [common], sync=False)
    try:
        # Dask also blames the tasks that were queued behind a fatal one, so each is retried alone.
        for suspect in _on_cluster(client, parts, finished):
            if _on_cluster(client, [graph_of([suspect])], finished):
                if crashed is None:
                    raise ClusterError(
                        "Workers died repeatedly on one task, most likely for lack of memory. "
                        "Give them more, then run again to resume."
                    )
                crashed(suspect)
    finally:
        held.release()


def _on_threads(
    graph: Graph,
    keys: dict[Key, int],
    finished: Callable[[int, T], None],
    threads: int | None,
) -> None:
    def after_task(key: Key, result: T, *_: object) -> None:
        if key in keys:
            finished(keys[key], result)

    count = max(1, min(thread_count(), threads or len(keys), len(keys)))
    # Leaving our own pool waits for the running tasks, so none writes after an error is raised.
    with (
        serial_blas() if count > 1 else contextlib.nullcontext(),
        ThreadPoolExecutor(count) as pool,
    ):
        callbacks = [(None, None, None, after_task, None)]
        dask.threaded.get(graph, list(keys), pool=pool, callbacks=callbacks)


def _on_cluster(
    client: Client, parts: Iterable[_Part], finished: Callable[[int, T], None]
) -> list[int]:
    """Run graphs, and return the tasks that Dask gave up on because workers died."""
    from distributed import KilledWorker, as_completed

    futures, keys, killed = [], dict[Key, int](), []
    try:
        with large_graph():
            for graph, own in parts:
                futures += client.get(graph, list(own), sync=False, fifo_timeout=0)
                keys |= own
        for future, result in as_completed(futures, with_results=True, raise_errors=False):
            if future.status == "error":
                if not isinstance(result[1], KilledWorker):
                    raise result[1].with_traceback(result[2])
                killed.append(keys[future.key])
            elif isinstance(result, BaseException):
                raise ClusterError(
                    f"The cluster cancelled the work ({result}). Run again to resume."
                )
            else:
                finished(keys[future.key], result)
            future.release()
    finally:
        for future in futures:
            future.release()
    return sorted(killed)
