"""Running the units of a scan on this machine's cores, or on an executor."""

import collections
import os
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from .._checks import Array
from .jobs import Job, Unit, run_together
from .progress import announce, timed

_TASK_STEPS = 200_000  # coarse lane-steps that are worth handing to another thread
_IN_FLIGHT = 512


class Task(NamedTuple):
    """One unit of one or several neighbouring jobs; ``first`` is the index of the first."""

    first: int
    jobs: list[Job]
    unit: Unit


class Outcome(NamedTuple):
    """The summary of one unit of the job with the index ``job``."""

    job: int
    unit: Unit
    summary: Any


def _run(
    task: Task, summarise: Callable[[Array], Any], stop: threading.Event | None = None
) -> list[Outcome]:
    results = enumerate(run_together(task.jobs, task.unit, stop), task.first)
    return [Outcome(i, task.unit, summarise(values)) for i, values in results]


def _tasks(jobs: list[Job]) -> Iterator[Task]:
    """Bundle small jobs with the same lanes, since a task for each would cost more than it."""
    first = 0
    while first < len(jobs):
        last, cost = first + 1, jobs[first].cost
        while cost < _TASK_STEPS and last < len(jobs) and shares_lanes(jobs[first], jobs[last]):
            last, cost = last + 1, cost + jobs[last].cost
        for unit in jobs[first].units():
            yield Task(first, jobs[first:last], unit)
        first = last


def shares_lanes(job: Job, other: Job) -> bool:
    """Whether two small jobs of one request can run on the same lanes."""
    # Traces and quadratures are made for one protocol.
    return all(
        each.size == 1
        and each.engine.is_compiled
        and not (each.ensemble.has_traces or each.ensemble.sample.has_spread)
        for each in (job, other)
    )


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    jobs: list[Job], summarise: Callable[[Array], Any], executor: Executor | None = None
) -> Generator[Outcome, None, None]:
    """Yield the summary of each unit's values, always in the same order."""
    compiled = sum(job.size * job.cost for job in jobs)
    threads = min(cores(), compiled // _TASK_STEPS, sum(job.size for job in jobs))
    if executor is None and compiled > 1e9:
        announce(sum(job.seconds for job in jobs) / max(threads, 1), "this scan")
    if executor is None and threads < 2:  # the engines return to Python often enough for Ctrl-C
        for task in _tasks(jobs) if compiled else timed(_tasks(jobs), sum(j.size for j in jobs)):
            yield from _run(task, summarise)
        return
    stop = threading.Event() if executor is None else None
    pool = ThreadPoolExecutor(threads) if executor is None else executor
    window = 8 * threads if executor is None else _IN_FLIGHT
    pending: collections.deque[Future[list[Outcome]]] = collections.deque()
    try:
        for task in _tasks(jobs):
            # This thread does the Python, and the others little but the compiled loops.
            for job in task.jobs if stop else ():
                job.prepare()
            pending.append(pool.submit(_run, task, summarise, stop))
            if len(pending) >= window:
                yield from pending[0].result()
                pending.popleft()
        while pending:
            yield from pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
        if stop:
            stop.set()
            pool.shutdown()
