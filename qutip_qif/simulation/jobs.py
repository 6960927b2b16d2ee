"""One protocol's share of a scan, as independent units of work."""

import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .._checks import Array
from ..control.parallel import Parallel
from ..control.protocol import Protocol
from ..control.resolved import Field
from ..control.signals import Signal
from ..models import probe
from ..models.model import PAULI, Model, qubit
from ..models.probe import Probe
from ..noise.base import Contribution, NoiseModel
from ..noise.sample import Sample
from ..noise.spread import MAX_LINES, Lines
from ..theory.ensemble import Ensemble
from .engine.lanes import DETUNING, Conditions, Limits
from .engine.system import System
from .engines import Shared, choose, maps_of
from .shots import Shots

_UNIT_TRACE_VALUES = 1 << 23
_UNIT_TRAJECTORIES = 1024
QUTIP_TRAJECTORIES = 8  # in one unit of a solver's work
#: Rows of a unit's values.
X, Y, Z, FIDELITY, LEAKAGE = range(5)


class Points:
    """Every combination of the five parameters. Only the axes travel to a worker."""

    def __init__(
        self,
        frequency: ArrayLike = 0,
        amplitude: ArrayLike = 0,
        phase: ArrayLike = 0,
        detuning: ArrayLike = 0,
        drive_scale: ArrayLike = 1,
    ) -> None:
        axes = frequency, amplitude, phase, detuning, drive_scale
        self._axes = [np.atleast_1d(np.asarray(axis, float)) for axis in axes]
        self.shape = tuple(axis.size for axis in self._axes)
        self.size = int(np.prod(self.shape))
        self.limits = Limits(*(float(np.abs(axis).max()) for axis in self._axes))

    def __getitem__(self, part: range) -> Array:
        """The parameters of some of the points, one column each."""
        places = np.unravel_index(np.arange(part.start, part.stop), self.shape)
        return np.array([axis[place] for axis, place in zip(self._axes, places)])


@dataclass(frozen=True)
class Request:
    """What is asked of each of some protocols.

    With ``mirrored``, each trajectory is the mean of a trace and of its negative. ``reading`` is
    "values" for those of a scan, "map" for the qubit's channel, or "whole" for the system's.
    """

    points: Points
    noise: tuple[NoiseModel, ...] = ()
    state: qutip.Qobj | None = None
    trajectories: int = 1
    seed: int = 0
    engine: str = "auto"
    mirrored: bool = False
    model: Model | None = None
    signal: Signal = None
    tolerance: float = 0.0
    reading: str = "values"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def initial(self) -> qutip.Qobj:
        """The state at the start."""
        return qutip.basis(2, 0) if self.state is None else self.state

    @cached_property
    def simplified(self) -> "Request":
        """The same work on the ideal qubit, if all that the model does is to shift its line."""
        model = self.model
        if model is None or self.engine == "qutip" or self.reading == "whole":
            return self
        parts = Contribution.of(self.noise)
        if parts.jumps or any(term.operator is not None for term in parts.terms):
            return self
        if self.initial.dims[0] != [2] or not model.is_separable or model.correlation[2].size:
            return self
        lines = Lines(*model.correlation[:2])
        if Sample.of(self.noise).listed * lines.fields.size > MAX_LINES:
            return self
        return replace(self, model=None, noise=(*self.noise, lines))

    @cached_property
    def probe(self) -> Probe:
        """What is sent through the system, and what is read."""
        model = self.model or qubit()
        return Probe.whole(model) if self.reading == "whole" else Probe.of(model, self.initial)

    def system(self, ensemble: Ensemble) -> System:
        """The model as its engine needs it. The ensembles of a request share their operators."""
        if "_system" not in vars(self):
            vars(self)["_system"] = System(self.probe, ensemble)
        system: System = vars(self)["_system"]
        return system

    @cached_property
    def readout(self) -> Array:
        """The matrix that takes a map to the values, but for what :meth:`Job.values` adds."""
        state = self.initial
        mixture = np.eye(probe.OWN + 1)[probe.OWN]
        if state.dims[0] == [2]:
            rho = (state.proj() if state.isket else state).full()
            mixture = np.append(np.einsum("kij,ji->k", PAULI, rho).real, 1)
        readout = np.zeros((LEAKAGE + 1, probe.ONE + 1, mixture.size))
        readout[X, probe.X] = readout[Y, probe.Y] = readout[Z, probe.Z] = mixture
        if self.model is None:  # the ideal qubit's map has no row for what stays in it
            return readout[:LEAKAGE, : probe.ONE]
        readout[LEAKAGE, probe.ONE] = -mixture
        readout[FIDELITY, probe.ONE, probe.ONE] = 0.25
        return readout


class Unit(NamedTuple):
    """A range of points and a range of trajectories."""

    points: range
    trajectories: range


class Job:
    """All the work for one protocol. A unit has up to ``width`` points and ``depth`` traces."""

    def __init__(self, protocol: Protocol | Parallel, request: Request) -> None:
        self.protocol: Any = protocol
        self.request = request = request.simplified
        self._token = ""
        limits = request.points.limits
        self._signal = None
        if request.signal is not None:
            self._signal = Field.of(request.signal, protocol.duration)
        self.ensemble = ensemble = Ensemble.of(
            protocol,
            request.noise,
            limits.detuning,
            limits.drive_scale,
            request.trajectories,
            model=request.model,
            signal=limits.amplitude + (self._signal.peak if self._signal and request.noise else 0),
        )
        self.trajectories = ensemble.trajectories
        self._mirrored = request.mirrored and not ensemble.terms  # those need not be symmetric
        conditions = Conditions(ensemble, limits, self._signal, request.tolerance, request.model)
        shared = Shared(lambda: request.probe, lambda: request.system(ensemble))
        self.engine = choose(request.engine, protocol, conditions, shared)

        self._copies = len(ensemble.spins) * (1 + self._mirrored)
        self.width, self.depth = self._unit_shape()
        points = request.points.size
        #: The coarse lane-steps in a unit, and the number of units.
        self.cost = min(self.width, points) * self.depth * self._copies * self.engine.steps
        self.size = -(-points // self.width) * -(-self.trajectories // self.depth)

    def _unit_shape(self) -> tuple[int, int]:
        """Whole blocks of the random generator, and enough lanes for vector code."""
        ensemble = self.ensemble
        if not self.engine.is_compiled:
            return 1, min(self.trajectories, QUTIP_TRAJECTORIES)
        lanes, fewest = self.engine.lanes_at_once(self.request.points.shape[DETUNING])
        if self._copies >= 16:
            fewest = 1
        lanes = max(lanes // self._copies, 1)
        rows = ensemble.traces_each * ensemble.nodes * (1 + 3 * len(ensemble.operators))
        values = (4 * ensemble.top * self.protocol.duration + 1) * rows
        depth = max(min(lanes, _UNIT_TRAJECTORIES, int(_UNIT_TRACE_VALUES / values)), fewest)
        depth = min(1 << (depth.bit_length() - 1), self.trajectories)
        return max(lanes // depth, 1), depth

    @property
    def seconds(self) -> float:
        """Roughly how long it will take, on one core."""
        points = self.request.points
        lanes = points.size * self.trajectories * self._copies
        return lanes * self.engine.lane_seconds(points.shape[DETUNING])

    def __reduce__(self) -> tuple[Any, ...]:
        self._token = self._token or uuid.uuid4().hex
        # A signal travels as its polynomials, since a user's function may not pickle.
        return _restore, (self._token, self.protocol, replace(self.request, signal=self._signal))

    @cached_property
    def shots(self) -> Shots:
        """The source of its lanes."""
        return Shots(self.ensemble, self.protocol.duration, self.request.seed, self._mirrored)

    def units(self) -> Iterator[Unit]:
        """The units, whose bounds depend on the job alone and never on who runs it."""
        points, trajectories = range(self.request.points.size), range(self.trajectories)
        for i in points[:: self.width]:
            for k in trajectories[:: self.depth]:
                yield Unit(points[i : i + self.width], trajectories[k : k + self.depth])

    def prepare(self) -> None:
        """Build what the units share, so that threads neither repeat it nor queue for it."""
        self.engine.prepare()
        if self.request.reading == "values":
            _ = self.protocol.analysis.rotation
        if self.ensemble.random:
            _ = self.shots

    def release(self) -> None:
        """Free the tables, once every unit has run."""
        self.engine.release()
        self.__dict__.pop("shots", None)

    def values(self, unit: Unit, maps: Array) -> Array:
        """What the request reads, with shape (rows, points, trajectories)."""
        values = self.ensemble.average(maps)
        if self.request.reading == "values":
            values = self._read(values)
        values = values.reshape(len(values), len(unit.points), len(unit.trajectories), -1)
        return values.mean(axis=-1) if self._mirrored else values[..., 0]

    def _read(self, maps: Array) -> Array:
        """x, y, z, the fidelity and a model's leakage, all linear in the entries of a map."""
        readout = self.request.readout.copy()
        readout[FIDELITY, : probe.ONE, : probe.ONE] = self.protocol.analysis.rotation / 4
        values = readout.reshape(len(readout), -1) @ maps[: readout[0].size]
        if self.request.model is None:
            values[FIDELITY] += 0.25
        else:
            values[LEAKAGE] = (1 + values[LEAKAGE]).clip(0)
        return np.asarray(values)


def run_together(
    jobs: list[Job], unit: Unit, stop: threading.Event | None = None, points: Array | None = None
) -> list[Array]:
    """The values of one unit in each of several jobs that have the same lanes.

    Other ``points`` within the request's limits may take the place of the unit's own.
    """
    points = jobs[0].request.points[unit.points] if points is None else points
    lanes = jobs[0].shots.lanes(points, unit.trajectories)
    maps = maps_of([job.engine for job in jobs], lanes, stop)
    return [job.values(unit, each) for job, each in zip(jobs, maps)]


_restored: dict[str, Job] = {}


def _restore(token: str, protocol: Protocol, request: Request) -> Job:
    """Unpickle a job. A worker keeps the last one, so that its tables are built once."""
    if (job := _restored.get(token)) is None:
        job = Job(protocol, request)
        job._token = token
        _restored.clear()
        _restored[token] = job
    return job
