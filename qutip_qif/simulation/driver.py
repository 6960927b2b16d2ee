"""The one driver: it runs jobs, and gives their trajectories or their averages."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from .._checks import Array
from ..control.mixture import Draws, variants_of
from ..control.protocol import Protocol
from .jobs import Job, Unit, run_together
from .progress import track
from .scheduler import run_all, shares_lanes
from .statistics import Moments

_LANES_AT_ONCE = 200_000


def averages(
    jobs: list[Job],
    executor: Executor | None = None,
    progress: bool | None = False,
    summarise: Callable[[Array], Moments] = Moments.of,
) -> Iterator[tuple[int, slice, Array, Array]]:
    """Yield a job's index, some of its points, and their means and standard errors."""
    total = None
    with contextlib.closing(run_all(jobs, summarise, executor)) as results:
        for i, unit, moments in track(results, sum(job.size for job in jobs), progress):
            total = total + moments if total and unit.trajectories.start else moments
            if total.count == jobs[i].trajectories:
                points = slice(unit.points.start, unit.points.stop)
                yield i, points, total.mean, total.error(jobs[i].ensemble)
                if points.stop == jobs[i].request.points.size:
                    jobs[i].release()


def mixed(protocol: Protocol, means: Array, errors: Array) -> tuple[Array, Array]:
    """The mean over a protocol's variants, which run along the first axis, and its error."""
    weights = np.array([weight for weight, _ in variants_of(protocol)])
    # The variants meet the same traces, so their errors are added as if they were in step.
    error = np.tensordot(weights, errors, 1)
    if isinstance(protocol, Draws):
        error = np.hypot(error, protocol.error_of(means))
    return np.tensordot(weights, means, 1), error


def each_trajectory(job: Job) -> Array:
    """A job's values before they are averaged, with shape (rows, points, trajectories)."""
    values = np.empty((len(job.request.readout), job.request.points.size, job.trajectories))
    with contextlib.closing(run_all([job], np.asarray)) as results:
        for _, (points, traces), found in results:
            values[:, points.start : points.stop, traces.start : traces.stop] = found
    return values


def at_points(jobs: list[Job], points: Array) -> list[Array]:
    """As :func:`each_trajectory`, at any columns of parameters within the request's limits.

    The jobs keep their tables, so a fit can call this many times.
    """
    together = not jobs[0].ensemble.random and all(shares_lanes(jobs[0], job) for job in jobs)
    found = []
    for group in [jobs] if together else [[job] for job in jobs]:
        trajectories = range(group[0].trajectories)
        lanes = points.shape[1] * len(trajectories) * len(group[0].ensemble.spins) * len(group)
        pieces = min(lanes // _LANES_AT_ONCE + 1, points.shape[1])
        parts = [
            run_together(group, Unit(range(part.shape[1]), trajectories), points=part)
            for part in np.array_split(points, pieces, axis=1)
        ]
        found += [np.concatenate(own, axis=1) for own in zip(*parts)]
    return found
