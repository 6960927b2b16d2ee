"""QuTiP's solvers, run from breakpoint to breakpoint so that no pulse is stepped over."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import qutip
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import place
from .._numerics.panels import merge, subdivide
from ..control.frame import nearest
from ..control.parallel import Parallel
from ..control.protocol import Protocol
from ..control.resolved import Field, operator_timings
from ..control.signals import Tone
from ..models.model import Model, qubit
from ..models.probe import Probe
from ..noise.traces import polynomial_of
from .engine.lanes import DETUNING, SCALE, Conditions, Engine, Lanes, Stop, check_stop
from .exponentials import Exponentials, Term
from .progress import track

_CYCLES_A_CALL = 2000  # so that progress shows and Ctrl-C is heard
#: Rough times, which only choose between methods: of one call of a solver, and of one of its steps.
CALL_SECONDS = 6e-4
_STEP_SECONDS = 4e-5


class Shot(NamedTuple):
    """One lane, with its traces as polynomials. The names are those of :class:`Lanes`."""

    detuning: float = 0.0
    scale: float = 1.0
    field: PPoly | None = None
    drive: PPoly | None = None
    coupled: tuple[PPoly, ...] = ()
    gains: tuple[PPoly | None, ...] = ()

    def errors(self, target: int) -> tuple[PPoly, ...]:
        """The relative errors of one qubit's drive."""
        return tuple(e for e in (self.drive, *self.gains[target : target + 1]) if e is not None)


def shots_of(lanes: Lanes, duration: float) -> Iterator[Shot]:
    """Each lane in turn."""
    for parameters, row in zip(lanes.parameters.T.tolist(), lanes.trace_of.tolist()):

        def curve(traces: Array, row: int = row) -> Any:
            return polynomial_of(traces[row], duration) if traces.size else None

        yield Shot(
            detuning=parameters[DETUNING],
            scale=parameters[SCALE],
            field=curve(lanes.field),
            drive=curve(lanes.drive),
            coupled=tuple(map(curve, lanes.coupled)),
            gains=tuple(map(curve, lanes.gains)),
        )


def _drives(played: Protocol | Parallel, model: Model) -> list[tuple[Protocol, Model]]:
    """Each protocol, with the model as that protocol drives it."""
    if not isinstance(played, Parallel):
        return [(played, model)]
    drives = []
    for target, protocol in enumerate(played.protocols):
        x, y, z = (place(qutip.jmat(0.5, axis), played.dims, target) for axis in "xyz")
        drives.append((protocol, replace(model, drive=(x, y, z))))
    return drives


def _apply(step: qutip.Qobj, state: qutip.Qobj, is_pure: bool) -> qutip.Qobj:
    """A unitary or a channel, on a ket, a unitary, a density matrix or a channel."""
    if state.issuper:
        return qutip.to_super(step) * state
    if step.issuper:
        return step(state)
    return step * state if is_pure else step * state * step.dag()


def held_within(operator: Any, start: float, stop: float) -> Any:
    """An operator that keeps its values from just inside an interval beyond its ends."""
    if isinstance(operator, qutip.Qobj) or operator.isconstant:
        return operator
    inset = min(1024 * np.spacing(stop), (stop - start) / 4)

    def held(function: Any) -> Any:
        return lambda t: function(min(max(t, start + inset), stop - inset))

    terms = operator.to_list()
    if any(isinstance(term, list) and not isinstance(term[0], qutip.Qobj) for term in terms):
        return qutip.QobjEvo(held(operator))
    return qutip.QobjEvo([[t[0], held(t[1])] if isinstance(t, list) else t for t in terms])


class Stretches:
    """A closed system under constant pieces, read at their end: one exponential for each kind."""

    def __init__(self, protocol: Protocol, conditions: Conditions) -> None:
        check.cycles("the detuning", conditions.limits.detuning / (2 * np.pi), protocol.duration)
        self._model = conditions.model or qubit()
        stretches = cast(Array, protocol.analysis.stretches)
        kinds: dict[tuple[float, ...], int] = {}
        self._kinds = [
            kinds.setdefault(tuple(row), len(kinds)) for row in stretches[:, 1:].tolist()
        ]
        self._fields = np.array(list(kinds))
        self._lengths = stretches[:, 0]

    @staticmethod
    def accepts(played: Protocol | Parallel, conditions: Conditions, times: Array) -> bool:
        """Whether it can stand in for an :class:`Evolution`."""
        model = conditions.model or qubit()
        if isinstance(played, Parallel) or conditions.ensemble.is_open or not conditions.steady:
            return False
        ends_only = model.is_hermitian and not model.carrier and not (times % played.duration).any()
        return ends_only and played.analysis.stretches is not None

    def states(
        self, state: qutip.Qobj, times: Array, shot: Shot, progress: bool | None = False
    ) -> list[qutip.Qobj]:
        """The states at ``times``, each of which is 0 or the duration."""
        static, *drive, signal = self._model.matrices
        driven = np.tensordot(self._fields * [shot.scale, shot.scale, 1], drive, 1)
        energies, vectors = np.linalg.eigh(static + shot.detuning * signal + driven)
        phases = np.exp(-1j * energies[self._kinds] * self._lengths[:, None])[..., None]
        inverses = vectors.conj().swapaxes(1, 2)
        matrix = state.full()
        total = matrix if state.isket else np.eye(len(matrix))
        for kind, phase in zip(self._kinds, phases):
            total = vectors[kind] @ (phase * (inverses[kind] @ total))
        final = qutip.Qobj(total if state.isket else total @ matrix @ total.conj().T, state.dims)
        return [final if t else state for t in times]


class Timetable:
    """Where a solver starts afresh, how long its steps may be, and how accurate each must be."""

    def __init__(self, protocols: list[Protocol], conditions: Conditions, field: Field) -> None:
        ensemble, limits, model = (
            conditions.ensemble,
            conditions.limits,
            conditions.model or qubit(),
        )
        duration = protocols[0].duration
        speed = np.abs(model.static.full()).max() + limits.detuning / 2
        #: Roughly the angle by which the state turns in all.
        self.turn = (speed + ensemble.reach + ensemble.damping) * duration
        self.turn += sum(np.abs(curve.c[-1]) @ np.diff(curve.x) for curve in field.polynomials)
        scale = limits.drive_scale * np.abs(ensemble.spins.scales).max()
        self.turn += scale * sum(p.analysis.peaks @ np.diff(p.analysis.edges) for p in protocols)
        check.cycles("the field", self.turn / duration / (2 * np.pi), duration)

        timings = field.timings + operator_timings(ensemble.jumps, duration)
        stops = [timing.stops for timing in timings]
        self.cycles = 0.0
        for analysis in (protocol.analysis for protocol in protocols):
            frequencies = analysis.bandwidths + field.top + ensemble.top + model.carrier
            starts = np.searchsorted(analysis.edges, analysis.stops[:-1])
            cycles = np.add.reduceat(frequencies * np.diff(analysis.edges), starts)
            stops.append(subdivide(analysis.stops, cycles / _CYCLES_A_CALL))
            self.cycles = max(self.cycles, cycles.sum())
        stops = [each.clip(0, duration) for each in stops]
        self.edges = edges = merge(*stops, np.array([0, duration]))
        if edges.size > 2 and edges[-1] - edges[-2] < 2e-12 * duration * (len(protocols) > 1):
            self.edges = edges = np.delete(edges, -2)  # the durations differ by rounding

        steps = [timing.steps(edges) for timing in timings]
        for analysis in (protocol.analysis for protocol in protocols):
            piece = np.searchsorted(analysis.edges, (edges[1:] + edges[:-1]) / 2) - 1
            frequencies = analysis.bandwidths + field.top + ensemble.top
            steps.append(1 / np.maximum(frequencies, 1 / np.diff(analysis.edges))[piece])
        self.max_steps = np.min(steps, axis=0)

        # Errors add up over the turns of the state and the cycles of the fields.
        features = sum(each.analysis.edges.size for each in protocols)
        features += sum(timing.knots.size for timing in timings)
        self.tolerance = max(2e-6 / (self.turn + 3 * self.cycles + 2 * features + 10), 1e-13)

    def options(self, k: int, looser: float = 1.0) -> dict[str, Any]:
        """The solver's options for the k-th stretch."""
        step = min(self.max_steps[k], self.edges[k + 1] - self.edges[k])
        return {
            "method": "vern7",
            "interpolate": False,
            "atol": looser * self.tolerance,
            "rtol": looser * self.tolerance,
            "max_step": step,
            "first_step": step / 16,
            "min_step": 1e-18 * self.edges[-1],
            "nsteps": 2**31 - 1,
            "normalize_output": False,
        }


class Evolution:
    """One problem, to be solved once for each shot of the noise."""

    def __init__(self, played: Protocol | Parallel, conditions: Conditions) -> None:
        self.model = model = conditions.model or qubit()
        model.require_physical()
        self.duration = played.duration
        self._operators = conditions.ensemble.operators
        self.c_ops = conditions.ensemble.collapse_operators(model)
        self._exponentials = Exponentials(model.static.shape[0], self.c_ops)
        self._static = 0.0, model.static

        drives = _drives(played, model)
        field = conditions.signal or Field.of(None, self.duration)
        self.timetable = Timetable([protocol for protocol, _ in drives], conditions, field)
        self._along = [Term(model.signal, curve) for curve in field.polynomials]
        self._transverse: list[tuple[int, qutip.Qobj, PPoly]] = []
        self._kicks: dict[int, list[tuple[int, Model, Array]]] = {}
        for target, (protocol, driven) in enumerate(drives):
            transverse, along = driven.drive_terms(protocol, 1.0)
            self._transverse += [(target, *term) for term in transverse]
            self._along += [Term(*term) for term in along]
            pulses = protocol.ideal_pulses
            for edge, pulse in zip(nearest(self.timetable.edges, pulses[:, 0]).tolist(), pulses):
                self._kicks.setdefault(edge, []).append((target, driven, pulse))

    def _terms(self, shot: Shot) -> tuple[qutip.Qobj, list[Term]]:
        """One shot's Hamiltonian: the static part, and each operator with its source."""
        model = self.model
        if self._static[0] != shot.detuning:  # the same object lets exponentials be remembered
            self._static = shot.detuning, model.static + shot.detuning * model.signal
        terms = [
            Term(operator, curve, shot.scale, shot.errors(target))
            for target, operator, curve in self._transverse
        ]
        terms += self._along
        if shot.field is not None:
            terms.append(Term(model.signal, shot.field))
        return self._static[1], terms + list(map(Term, self._operators, shot.coupled))

    def _turn(self, unitary: qutip.Qobj, state: qutip.Qobj, is_pure: bool) -> qutip.Qobj:
        return _apply(unitary, state, is_pure)

    def _kick(self, state: qutip.Qobj, edge: int, shot: Shot, is_pure: bool) -> qutip.Qobj:
        for target, driven, (time, *vector) in self._kicks.get(edge, ()):
            scale = shot.scale * np.prod([1 + error(time) for error in shot.errors(target)])
            generator: qutip.Qobj = sum(angle * kick for angle, kick in zip(vector, driven.kicks))
            state = self._turn((-1j * float(scale) * generator).expm(), state, is_pure)
        return state

    def _stretch(
        self,
        k: int,
        static: qutip.Qobj,
        terms: list[Term],
        state: qutip.Qobj,
        grid: Array,
        is_pure: bool,
    ) -> list[qutip.Qobj]:
        """The states at all but the first of ``grid``, which spans the k-th stretch."""
        span = start, stop = grid[0], grid[-1]
        if (exact := self._exponentials.across(static, terms, grid)) is not None:
            states = [state]
            for step in exact:
                states.append(_apply(step, states[-1], is_pure))
            return states[1:]
        hamiltonian = qutip.QobjEvo([static, *(term.on(span) for term in terms)], compress=False)
        options = self.timetable.options(k)
        if is_pure:
            return qutip.sesolve(hamiltonian, state, grid, options=options).states[1:]
        if not self.c_ops:
            one = qutip.qeye(static.dims[0], dtype="dense")
            unitaries = qutip.sesolve(hamiltonian, one, grid, options=options).states[1:]
            return [_apply(unitary, state, False) for unitary in unitaries]
        # A user's operator may jump at an edge, so it too sees one side at a time.
        c_ops = [held_within(operator, start, stop) for operator in self.c_ops]
        return qutip.mesolve(hamiltonian, state, grid, c_ops, options=options).states[1:]

    def _solve(
        self,
        state: qutip.Qobj,
        times: Array,
        shot: Shot,
        is_pure: bool,
        progress: bool | None = False,
    ) -> list[qutip.Qobj]:
        """The states at ``times``. One that ``is_pure`` is only multiplied from the left."""
        static, terms = self._terms(shot)
        edges, rounding = self.timetable.edges, 1e-14 * self.duration
        # A time on an edge is recorded before the ideal pulse there, but the last after it.
        owner = np.searchsorted(edges, times - rounding)
        bounds = np.searchsorted(owner, np.arange(edges.size + 1))
        states = [state] * bounds[1]
        for k in track(range(edges.size - 1), edges.size - 1, progress):
            start, stop = edges[k : k + 2]
            state = self._kick(state, k, shot, is_pure)
            wanted = times[bounds[k + 1] : bounds[k + 2]]
            inner = wanted[wanted < stop - rounding]
            grid = np.concatenate([[start], inner, [stop]])
            *on_the_way, state = self._stretch(k, static, terms, state, grid, is_pure)
            states += on_the_way + [state] * (wanted.size - inner.size)
        if times[-1] >= self.duration - rounding:
            states[-1] = self._kick(state, edges.size - 1, shot, is_pure)
        return states

    def states(
        self, state: qutip.Qobj, times: Array, shot: Shot, progress: bool | None = False
    ) -> list[qutip.Qobj]:
        """The states at ``times``, in the rotating frame."""
        if self.c_ops and state.isket:
            state = state.proj()
        states = self._solve(state, times, shot, state.isket, progress)
        return [self.model.to_rotating(state, t) for state, t in zip(states, times)]

    def outputs(self, inputs: Array, shot: Shot) -> Array:
        """What each of some matrices has become at the end, in the model's own frame."""
        end = np.array([self.duration])
        one = qutip.qeye(self.model.static.dims[0], dtype="dense")
        if not self.c_ops:
            unitary = self._solve(one, end, shot, is_pure=True)[0].full()
            return np.asarray(unitary @ inputs @ unitary.conj().T)
        if len(inputs) < inputs[0].size:
            each = (qutip.Qobj(matrix, one.dims) for matrix in inputs)
            return np.array([self._solve(rho, end, shot, is_pure=False)[0].full() for rho in each])
        channel = self._solve(qutip.to_super(one), end, shot, is_pure=False)[0].full()
        columns = inputs.swapaxes(1, 2).reshape(len(inputs), -1)  # QuTiP stacks by columns
        return (columns @ channel.T).reshape(inputs.shape).swapaxes(1, 2)


class SolverEngine(Engine):
    """Gives each lane to ``sesolve`` or ``mesolve``. All the lanes of a call have one tone."""

    is_compiled = False
    steps = 0

    def __init__(self, played: Protocol | Parallel, conditions: Conditions, probe: Probe) -> None:
        self._played = played
        self._conditions = conditions
        self._probe = probe

    @staticmethod
    def refusal(protocol: Any, conditions: Conditions) -> None:
        """It takes everything."""

    def lane_seconds(self, detunings: int) -> float:
        """From the number of calls and of steps."""
        times = Evolution(self._played, self._conditions).timetable
        steps = (times.turn + 8 * times.cycles) * (1 + self._probe.inputs.size / 100)
        return times.edges.size * 2 * CALL_SECONDS + steps * _STEP_SECONDS

    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """Each observable after each input, with shape (observables × inputs, lanes)."""
        duration, probe = self._played.duration, self._probe
        frequency, amplitude, phase = lanes.parameters[:DETUNING, 0]
        tone = Tone(frequency, amplitude, phase) if amplitude else None
        signal = Field.of([tone, self._conditions.signal], duration)
        evolution = Evolution(self._played, self._conditions._replace(signal=signal))
        maps = []
        for shot in shots_of(lanes, duration):
            check_stop(stop)
            maps.append(probe.read(evolution.outputs(probe.inputs, shot), duration).ravel())
        return np.transpose(maps)
