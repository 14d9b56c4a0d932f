"""How much work goes into one task. No result may depend on it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from opinf_dask.clusters.execution import active_client, thread_count

T = TypeVar("T")

#: The scheduler's note of how many workers were asked for, since a queue starts them one by one.
PLANNED = "opinf-dask-workers"
# A task costs the driver a few milliseconds. Tasks of 0.03 s for each worker therefore hold the
# driver to 33 tasks a second on any cluster.
_LEAST_SECONDS, _SECONDS_PER_WORKER = 8.0, 0.03
# With several tasks each, workers end at nearly the same time, even if tasks are unequal.
_TASKS_PER_WORKER, _FEWEST_TASKS = 8, 64


@dataclass(frozen=True)
class Sizing:
    """Tasks for this many workers: long enough to spare the scheduler, and enough for them all."""

    workers: int

    @classmethod
    def now(cls) -> Sizing:
        """For the active client, or for Dask's threads."""
        if (client := active_client()) is None:
            return cls(thread_count())
        return cls(max(sum(client.nthreads().values()), client.get_metadata(PLANNED, 1)))

    @property
    def seconds(self) -> float:
        """The time of a task in a large job."""
        return max(_LEAST_SECONDS, _SECONDS_PER_WORKER * self.workers)

    def count(self, items: int, seconds: float) -> int:
        """The most items in a task, out of `items` that take about `seconds` each."""
        fewest = max(_FEWEST_TASKS, _TASKS_PER_WORKER * self.workers)
        return max(1, min(items // fewest, int(self.seconds / seconds)))

    def split(self, items: Sequence[T], seconds: float) -> list[Sequence[T]]:
        """The items in runs, one for each task, in rounds of one task for each worker.

        On many workers the last rounds are shorter, so that they end together with few tasks.
        """
        total, workers = len(items), self.workers
        fewest = max(_FEWEST_TASKS, _TASKS_PER_WORKER // 2 * workers)
        most = max(1, min(total // fewest, int(self.seconds / seconds)))
        least, edges = -(-total // (_TASKS_PER_WORKER * workers)), [0]
        while left := total - (start := edges[-1]):
            taken = min(left, workers * min(most, max(least, -(-left // (2 * workers)))))
            tasks = min(workers, taken)
            edges += [start + taken * i // tasks for i in range(1, tasks + 1)]
        return [items[start:stop] for start, stop in itertools.pairwise(edges)]
