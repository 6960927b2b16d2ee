"""QuTiP's solvers, run from breakpoint to breakpoint so that no pulse is stepped over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient
from .._numerics.panels import merge, subdivide
from ..control.frame import nearest
from ..control.protocol import Protocol
from ..control.resolved import Field, operator_timings
from ..models.model import Model
from ..noise.modes import QUIET, Modes, as_models
from .progress import track

_STATE_TOLERANCE = 1e-5
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def as_state(state: Any, dims: Sequence[int] = (2,)) -> qutip.Qobj:
    """Return a checked state of the qubit, or of a system with dimensions ``dims``."""
    if state is None:
        return qutip.basis(2, 0)
    state = check.instance("state", state, qutip.Qobj, "use qutip.basis(2, 0) or a density matrix")
    if state.dims[0] not in ([2], list(dims)) or not (state.isket or state.isoper):
        raise ValueError(
            f"state must be a ket or a density matrix with dimensions {list(dims)}, "
            f"got dims={state.dims}"
        )
    matrix = check.array("state", state.full(), complex_ok=True)
    size = np.sum(np.abs(matrix) ** 2) if state.isket else np.trace(matrix).real
    # A solver's own result is a state only to the solver's accuracy.
    if abs(size - 1) > _STATE_TOLERANCE:
        raise ValueError(f"state must be normalised, got a norm of {size:.9g}; use .unit()")
    if state.isket:
        return state / np.sqrt(size)
    skew = np.abs(matrix - matrix.conj().T).max()
    if skew > _STATE_TOLERANCE or np.linalg.eigvalsh(matrix)[0] < -_STATE_TOLERANCE:
        raise ValueError("state must be Hermitian with no negative eigenvalue")
    return (state + state.dag()) / (2 * size)


def noise_modes(protocol: Protocol, noise: Any, field: float = 0, scale: float = 1) -> Modes:
    """Reduce noise for a protocol whose pass band a static field or a drive scale may move."""
    if not (noise := as_models(noise)):
        return QUIET
    band = max(protocol.analysis.noise_band * max(1, scale / 2), 4 * field / (2 * np.pi))
    return Modes.of(noise, protocol.duration, band)


def _within(operator: Any, start: float, stop: float) -> Any:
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


class Evolution:
    """One deterministic problem, to be solved once for each noise trace."""

    def __init__(
        self,
        protocol: Protocol,
        model: Model,
        field: Field,
        modes: Modes,
        detuning: float,
        drive_scale: float,
        c_ops: Sequence[Any] = (),
    ) -> None:
        self.model, self.duration = model, protocol.duration
        self.static = model.static + detuning * model.signal if detuning else model.static
        self.terms = model.drive_terms(protocol, drive_scale)
        self.terms += [(model.signal, curve) for curve in field.polynomials]
        self.c_ops = list(c_ops)
        if any(modes.rates):
            self.c_ops += modes.rates.operators(model.lowering, 2 * model.signal)
        analysis = protocol.analysis
        pieces, stops = analysis.edges, analysis.stops
        lengths, starts = np.diff(pieces), np.searchsorted(pieces, stops[:-1])
        timings = field.timings + operator_timings(c_ops, self.duration)
        # Long stretches are cut too, so that progress shows and Ctrl-C is heard.
        frequencies = analysis.bandwidths + field.top + modes.top + model.carrier
        cycles = np.add.reduceat(frequencies * lengths, starts)
        self.edges = merge(subdivide(stops, cycles / 2000), *(each.stops for each in timings))
        piece = np.searchsorted(pieces, (self.edges[1:] + self.edges[:-1]) / 2) - 1
        pace = np.maximum(analysis.bandwidths + field.top + modes.top, 1 / lengths)
        self.max_steps = np.min(
            [1 / pace[piece], *(each.steps(self.edges) for each in timings)], axis=0
        )
        self.kicks: dict[int, list[qutip.Qobj]] = {}
        pulses = protocol.ideal_pulses
        for edge, vector in zip(nearest(self.edges, pulses[:, 0]).tolist(), pulses[:, 1:]):
            generator = model.embed(qutip.Qobj(np.tensordot(vector, PAULI, 1)))
            self.kicks.setdefault(edge, []).append((-0.5j * drive_scale * generator).expm())

        speed = np.abs(self.static.full()).max() + modes.rms + sum(modes.rates)
        turn = speed * self.duration + sum(
            np.abs(p.c[-1]) @ np.diff(p.x) for p in field.polynomials
        )
        turn += abs(drive_scale) * protocol.analysis.peaks @ lengths
        check.cycles("the field", turn / self.duration / (2 * np.pi), self.duration)
        # Errors add up over the turns of the state and the cycles of the fields.
        features = (
            pieces.size + field.top * self.duration + sum(each.knots.size for each in timings)
        )
        tolerance = max(2e-6 / (turn + cycles.sum() + 2 * features + 10), 1e-13)
        self.options = {
            "method": "vern7",
            "interpolate": False,
            "atol": tolerance,
            "rtol": tolerance,
            "min_step": 1e-18 * self.duration,
            "nsteps": 2**31 - 1,
            "normalize_output": False,
        }

    def _kick(self, state: qutip.Qobj, edge: int, propagator: bool) -> qutip.Qobj:
        for kick in self.kicks.get(edge, ()):
            if state.issuper:
                state = qutip.to_super(kick) * state
            else:
                state = kick * state if propagator or state.isket else kick * state * kick.dag()
        return state

    def _solve(
        self,
        state: qutip.Qobj,
        times: Array,
        trace: PPoly | None,
        propagator: bool,
        progress: bool | None = False,
    ) -> list[qutip.Qobj]:
        terms = self.terms + ([] if trace is None else [(self.model.signal, trace)])
        open_system = self.c_ops or not (state.isket or propagator)
        # A time on an edge is recorded before the ideal pulse there, but the last after it.
        owner = np.searchsorted(self.edges, times - 1e-14 * self.duration)
        bounds = np.searchsorted(owner, np.arange(self.edges.size + 1))
        states = [state] * bounds[1]
        for k in track(range(self.edges.size - 1), self.edges.size - 1, progress):
            start, stop = self.edges[k : k + 2]
            state = self._kick(state, k, propagator)
            wanted = times[bounds[k + 1] : bounds[k + 2]]
            inner = wanted[wanted < stop - 1e-14 * self.duration]
            parts = [[op, coefficient(curve, (start, stop))] for op, curve in terms]
            hamiltonian = qutip.QobjEvo([self.static, *parts], compress=False)
            grid = np.concatenate([[start], inner, [stop]])
            step = min(self.max_steps[k], stop - start)
            options = self.options | {"max_step": step, "first_step": step / 16}
            if open_system:
                # A user's operator may jump at an edge, so it too sees one side at a time.
                c_ops = [_within(op, start, stop) for op in self.c_ops]
                result = qutip.mesolve(hamiltonian, state, grid, c_ops, options=options)
            else:
                result = qutip.sesolve(hamiltonian, state, grid, options=options)
            state = result.states[-1]
            states += result.states[1:-1] + [state] * (wanted.size - inner.size)
        if times[-1] >= self.duration * (1 - 1e-14):
            states[-1] = self._kick(state, self.edges.size - 1, propagator)
        return states

    def states(
        self,
        state: qutip.Qobj,
        times: Array,
        trace: PPoly | None,
        progress: bool | None = False,
    ) -> list[qutip.Qobj]:
        """The states at ``times``, in the rotating frame."""
        if self.c_ops and state.isket:
            state = state.proj()
        states = self._solve(state, times, trace, False, progress)
        return [self.model.to_rotating(state, t) for state, t in zip(states, times)]

    def bloch_map(self, trace: PPoly | None) -> Array:
        """The qubit's affine map, with shape (3, 4): r → map[:, :3] r + map[:, 3]."""
        one = qutip.qeye(2, dtype="dense")
        start = qutip.to_super(one) if self.c_ops else one
        (final,) = self._solve(start, np.array([self.duration]), trace, propagator=True)
        matrix = final.full()
        matrix = matrix if self.c_ops else np.kron(matrix.conj(), matrix)
        basis = np.array([op.ravel("F") for op in (*PAULI, np.eye(2))])
        return (basis[:3].conj() @ matrix @ basis.T).real / 2
