"""From an ensemble and a seed to lanes. Every engine gets its noise from here."""

import numpy as np

from .._checks import Array
from ..noise.sources import FIRST_STREAM, Grid
from ..noise.traces import Sampler, cells_for
from ..theory.ensemble import Ensemble
from .engine.lanes import DETUNING, NO_TRACES, SCALE, Lanes


def _plus(total: Array, rows: Array) -> Array:
    return total + rows if total.size else rows


def _times(total: Array, rows: Array) -> Array:
    """Two relative errors in turn. At most one changes in time, so their B-splines multiply."""
    return (1 + total) * (1 + rows) - 1 if total.size else rows


class Shots:
    """The shots of one ensemble. With ``mirrored``, each also comes with its traces negated."""

    def __init__(
        self, ensemble: Ensemble, duration: float, seed: int, mirrored: bool = False
    ) -> None:
        self._ensemble = ensemble
        self._seed = seed
        self._mirrored = mirrored
        # Traces that are added to each other must share their cells.
        self._grid = grid = Grid(duration, cells_for(ensemble.top, duration))
        cells = grid.cells if ensemble.terms else None
        self._samplers = [
            Sampler(modes, duration, seed, stream, cells) if modes.rms else None
            for stream, modes in enumerate([ensemble.field, ensemble.drive])
        ]
        self._draws = [
            term.process.on(grid, seed, stream)
            for stream, term in enumerate(ensemble.terms, FIRST_STREAM)
        ]

    def lanes(self, points: Array, trajectories: range) -> Lanes:
        """A lane for each of the points' columns, trajectory and spin; the last runs fastest."""
        ensemble = self._ensemble
        if not (ensemble.random or ensemble.sample.parts or ensemble.terms):
            return Lanes.quiet(points)
        own = self._shots(trajectories)
        if self._mirrored:
            own = _with_mirror_images(own, len(trajectories))
        count = points.shape[1]
        parameters = np.repeat(points, own.trace_of.size, axis=1)
        parameters[DETUNING] += np.tile(own.parameters[0], count)
        parameters[SCALE] *= np.tile(own.parameters[1], count)
        trace_of = np.tile(own.trace_of.astype(np.uintp), count)
        lanes = own._replace(parameters=parameters, trace_of=trace_of)
        # Noise that is constant in a shot is a parameter like any other.
        if lanes.field.size and not (ensemble.top if ensemble.terms else ensemble.field.top):
            parameters[DETUNING] += lanes.field[trace_of, 0]
            lanes = lanes._replace(field=NO_TRACES)
        if lanes.drive.size and not (ensemble.top if ensemble.terms else ensemble.drive.top):
            parameters[SCALE] *= 1 + lanes.drive[trace_of, 0]
            lanes = lanes._replace(drive=NO_TRACES)
        return lanes

    def _shots(self, trajectories: range) -> Lanes:
        """The shots as lanes whose only parameters are a detuning and a drive scale."""
        ensemble = self._ensemble
        spins, sample, each = ensemble.spins, ensemble.sample, ensemble.traces_each
        trajectory, spin = np.divmod(np.arange(len(trajectories) * len(spins)), len(spins))
        detunings, scales = spins.detunings[spin], spins.scales[spin]
        if sample.is_drawn:
            strata = spin // ensemble.nodes % len(sample.strata())
            index = trajectories.start + trajectory
            shifts, factors = sample.drawn(index, self._seed, strata, ensemble.resolution)
            detunings, scales = detunings + shifts, scales * factors
        traces = np.arange(trajectories.start * each, trajectories.stop * each)
        field, drive = (
            NO_TRACES if sampler is None else sampler.draw(int(traces[0]), traces.size)
            for sampler in self._samplers
        )
        shots = Lanes(np.array([detunings, scales]), trajectory * each + spin % each, field, drive)
        return self._with_terms(shots, traces, spin % ensemble.nodes) if ensemble.terms else shots

    def _with_terms(self, shots: Lanes, traces: Array, node_of: Array) -> Lanes:
        """Add the terms, with a row for each pair of a trace and a node that some shot has."""
        ensemble = self._ensemble
        pairs, row_of = np.unique(shots.trace_of * ensemble.nodes + node_of, return_inverse=True)
        trace, node = np.divmod(pairs, ensemble.nodes)
        field, drive = (each[trace] if each.size else each for each in (shots.field, shots.drive))
        zeros = np.zeros((pairs.size, self._grid.centres.size))
        coupled = [zeros] * len(ensemble.operators)
        qubits = max(
            (term.qubit + 1 for term in ensemble.terms if term.qubit is not None), default=0
        )
        gains = [NO_TRACES] * qubits
        later = ensemble.nodes
        for (process, column, qubit, _), draw in zip(ensemble.terms, self._draws):
            if process.weights is None:
                rows, index = draw(traces), trace
            else:
                later //= process.weights.size
                used, index = np.unique(node // later % process.weights.size, return_inverse=True)
                rows = draw(used)
            if rows.field is not None and column is None:
                field = _plus(field, rows.field[index])
            elif rows.field is not None and column is not None:
                coupled[column] = coupled[column] + rows.field[index]
            if rows.drive is not None and qubit is None:
                drive = _times(drive, rows.drive[index])
            elif rows.drive is not None and qubit is not None:
                gains[qubit] = _times(gains[qubit], rows.drive[index])
        return Lanes(shots.parameters, row_of, field, drive, tuple(coupled), tuple(gains))


def _with_mirror_images(shots: Lanes, trajectories: int) -> Lanes:
    """After each trajectory's spins, the same spins under the negative of their traces."""
    traces = max(len(shots.field), len(shots.drive))
    parameters = np.tile(shots.parameters.reshape(2, trajectories, -1), 2).reshape(2, -1)
    trace_of = shots.trace_of.reshape(trajectories, -1)
    return Lanes(
        parameters=parameters,
        trace_of=np.hstack([trace_of, trace_of + traces]).ravel(),
        field=np.vstack([shots.field, -shots.field]),
        drive=np.vstack([shots.drive, -shots.drive]),
    )
