"""A scan as independent units of work, and running them here or on an executor."""

import collections
import os
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..control.protocol import Protocol
from ..control.resolved import Field
from ..control.signals import Tone
from ..models.model import qubit
from ..noise.traces import Sampler
from .engine.batch import Batch, Team, Work, complete
from .solver import Evolution, noise_modes
from .statistics import Moments

_UNIT_STEPS = 1 << 21  # coarse lane-steps in a unit: tens of milliseconds
_UNIT_LANES = 1 << 13
_UNIT_TRACE_VALUES = 1 << 23
_TASK_STEPS = 360_000
_IN_FLIGHT = 512


class Points:
    """Every combination of the five parameters. Only the axes travel to a worker."""

    def __init__(self, axes: list[Array]) -> None:
        self._axes = axes
        #: One row for each parameter, and the largest magnitude in each.
        self.rows = np.array(np.meshgrid(*axes, indexing="ij")).reshape(5, -1)
        self.limits = [float(np.abs(axis).max()) for axis in axes]

    def __reduce__(self) -> tuple[Any, ...]:
        return Points, (self._axes,)


class Unit(NamedTuple):
    """A range of points and a range of trajectories."""

    points: range
    trajectories: range


class Job:
    """All the work for one protocol. ``bloch`` is (x, y, z, 1) at the start."""

    def __init__(
        self,
        protocol: Protocol,
        grid: Points,
        noise: tuple[Any, ...],
        bloch: Array,
        trajectories: int,
        seed: int,
        engine: str,
    ) -> None:
        self._arguments = protocol, grid, noise, bloch, trajectories, seed, engine
        points, limits = grid.rows, grid.limits
        self._token = ""
        self.protocol, self.points, self.seed, self.engine = protocol, points, seed, engine
        self._bloch = bloch
        self.modes = noise_modes(protocol, noise, limits[3], limits[4])
        self.random = bool(self.modes.variances.size)
        self.trajectories = trajectories if self.random else 1
        self.batch = Batch(protocol, self.modes, limits)
        if engine == "qutip":
            self.shape = 1, min(self.trajectories, 8)
        else:
            # Whole blocks of the random generator, and enough lanes for vector code.
            cells = 4 * self.modes.top * protocol.duration + 1
            lanes = min(max(_UNIT_STEPS // self.batch.steps, 64), _UNIT_LANES)
            size = max(min(lanes, 1024, int(_UNIT_TRACE_VALUES / cells)), 16)
            size = min(1 << (size.bit_length() - 1), self.trajectories)
            self.shape = max(lanes // size, 1), size
        #: The coarse lane-steps in a unit; QuTiP's units are never small.
        self.cost = (
            min(self.shape[0], points.shape[1]) * self.shape[1] * self.batch.steps
            if engine == "batch"
            else _TASK_STEPS
        )
        self.size = -(-points.shape[1] // self.shape[0]) * -(-self.trajectories // self.shape[1])

    def __reduce__(self) -> tuple[Any, ...]:
        self._token = self._token or uuid.uuid4().hex
        return _restore, (self._token, self._arguments)

    @cached_property
    def sampler(self) -> Sampler:
        """The source of the noise traces."""
        return Sampler(self.modes, self.protocol.duration, self.seed)

    def units(self) -> Iterator[Unit]:
        """The units, whose bounds depend on the job alone and never on who runs it."""
        points, trajectories = range(self.points.shape[1]), range(self.trajectories)
        for i in points[:: self.shape[0]]:
            for k in trajectories[:: self.shape[1]]:
                yield Unit(points[i : i + self.shape[0]], trajectories[k : k + self.shape[1]])

    def _qutip_maps(self, point: Array, trajectories: range) -> Array:
        frequency, amplitude, phase, detuning, scale = point
        tone = Tone(frequency, amplitude, phase) if amplitude else None
        field = Field.of(tone, self.protocol.duration)
        evolution = Evolution(self.protocol, qubit(), field, self.modes, detuning, scale)
        traces: Iterable[Any] = [None]
        if self.random:
            traces = self.sampler.polynomials(trajectories.start, len(trajectories))
        return np.stack([evolution.bloch_map(trace) for trace in traces], axis=-1)[:, :, None]

    def run(self, unit: Unit) -> Work[Moments]:
        """x, y, z and the fidelity at the unit's points, over its trajectories."""
        points = self.points[:, unit.points.start : unit.points.stop]
        first, count = unit.trajectories.start, len(unit.trajectories)
        if self.engine == "qutip":
            maps = self._qutip_maps(points[:, 0], unit.trajectories)
        else:
            traces = self.sampler.draw(first, count) if self.random else None
            maps = yield from self.batch.maps(points, traces)
        # x, y, z and the fidelity are linear in the twelve entries of a Bloch map.
        readout = np.zeros((4, 3, 4))
        readout[0, 0] = readout[1, 1] = readout[2, 2] = self._bloch
        readout[3, :, :3] = self.protocol.analysis.rotation / 4
        values = (readout.reshape(4, 12) @ maps.reshape(12, -1)).reshape(4, *maps.shape[2:])
        values[3] += 0.25
        return Moments.of(values)

    def prepare(self) -> None:
        """Build what the units share, so that threads neither repeat it nor queue for it."""
        self.batch.prepare()
        if self.random:
            _ = self.sampler

    def release(self) -> None:
        """Free the tables, once every unit has run."""
        self.batch._tables.clear()
        self.__dict__.pop("sampler", None)


_restored: dict[str, Job] = {}


def _restore(token: str, arguments: tuple[Any, ...]) -> Job:
    """Unpickle a job. A worker keeps the last one, so that its tables are built once."""
    if (job := _restored.get(token)) is None:
        job = Job(*arguments)
        job._token = token
        _restored.clear()
        _restored[token] = job
    return job


Task = list[tuple[int, Job, Unit]]
Outcome = tuple[int, Unit, Moments]


def _run(task: Task, team: Team | None = None) -> list[Outcome]:
    results = complete([job.run(unit) for _, job, unit in task], team)
    return [(i, unit, result) for (i, _, unit), result in zip(task, results)]


def _tasks(jobs: list[Job]) -> Iterator[Task]:
    """Bundle small units, since handing each to another thread costs as much as running it."""
    task, cost = [], 0.0
    for i, job in enumerate(jobs):
        for unit in job.units():
            task.append((i, job, unit))
            cost += job.cost
            if cost >= _TASK_STEPS:
                yield task
                task, cost = [], 0
    if task:
        yield task


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(jobs: list[Job], executor: Executor | None) -> Generator[Outcome, None, None]:
    """Yield each unit's result, with its job's index, always in the same order."""
    compiled = sum(job.size * job.cost for job in jobs if job.engine == "batch")
    threads = min(_cores(), int(compiled / _TASK_STEPS), sum(job.size for job in jobs))
    if executor is None and threads < 2:
        for task in _tasks(jobs):
            yield from _run(task)
        return
    team = Team() if executor is None else None
    pool = ThreadPoolExecutor(threads) if executor is None else executor
    window = 4 * threads if executor is None else _IN_FLIGHT
    pending: collections.deque[Future[list[Outcome]]] = collections.deque()
    try:
        for task in _tasks(jobs):
            for _, job, _ in task:
                if team and job.size > 1:
                    job.prepare()
            pending.append(pool.submit(_run, task, team))
            if len(pending) >= window:
                yield from pending[0].result()
                pending.popleft()
        while pending:
            yield from pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
        if team:
            team.stop.set()
            pool.shutdown()
