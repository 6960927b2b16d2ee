"""One run of ``sesolve`` or ``mesolve``, averaged over noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import place
from ..control.parallel import Parallel
from ..control.protocol import Protocol
from ..control.signals import Signal
from ..models.model import Model
from ..models.states import as_state
from ..noise.modes import Noise
from ..noise.traces import checked_seed
from .engine.lanes import Conditions
from .jobs import QUTIP_TRAJECTORIES
from .ladder import Ladder, exact_ladder
from .problem import Problem, checked_operators
from .progress import timed, track
from .shots import Shots
from .solver import Evolution, Shot, Stretches, shots_of
from .statistics import MAX_TRAJECTORIES, Moments

METHODS = "trajectories", "heom"


@dataclass(frozen=True, eq=False)
class Result:
    """What :func:`simulate` returns. It reads like a QuTiP result.

    Attributes
    ----------
    times : ndarray
        In µs.
    expect, errors : list of ndarray
        For each operator, its mean at each time and the standard error of that mean. From the
        hierarchy, the error is what its last refinement changed, and what the fit may miss.
    states : list of qutip.Qobj
        At each time; under random noise, the mean density matrix.
    final_state : qutip.Qobj
        The last of ``states``.
    leakage : ndarray
        The population outside the qubit at each time, for a ``model`` with more levels.
    trajectories : int
        How many noise traces were averaged; 1 with no random noise.
    seed : int
        The seed that repeats this run.
    """

    times: Array = field(repr=False)
    expect: list[Array]
    errors: list[Array] = field(repr=False)
    states: list[qutip.Qobj] = field(repr=False)
    final_state: qutip.Qobj = field(repr=False)
    leakage: Array = field(repr=False)
    trajectories: int
    seed: int


class _Found(NamedTuple):
    """What a method gives: states, and each operator's errors at each time."""

    states: list[qutip.Qobj]
    errors: Array
    trajectories: int = 1


def _matrices(states: list[qutip.Qobj]) -> Array:
    rho = np.array([state.full() for state in states])
    return rho @ rho.conj().transpose(0, 2, 1) if states[0].isket else rho


def _expect(operators: Array, rho: Array) -> Array:
    return np.asarray(np.einsum("oij,tji->ot", operators, rho))


def _all_shots(problem: Problem, conditions: Conditions, seed: int) -> Iterator[Shot]:
    """For each trajectory in turn, one shot for each spin."""
    duration, point = problem.played.duration, problem.points[range(1)]
    shots = Shots(conditions.ensemble, duration, seed)
    trajectories = range(conditions.ensemble.trajectories)
    for first in trajectories[::QUTIP_TRAJECTORIES]:
        some = trajectories[first : first + QUTIP_TRAJECTORIES]
        yield from shots_of(shots.lanes(point, some), duration)


def _by_trajectories(
    problem: Problem,
    initial: qutip.Qobj,
    times: Array,
    operators: Array,
    traces: int,
    seed: int,
    progress: bool | None,
) -> _Found:
    played = problem.played
    conditions = problem.conditions(traces, times[times > 0].min(initial=played.duration))
    ensemble = conditions.ensemble
    kind: Any = Stretches if Stretches.accepts(played, conditions, times) else Evolution
    evolution = kind(played, conditions)
    shots = _all_shots(problem, conditions, seed)
    count, shares = ensemble.trajectories, ensemble.spins.shares
    if not ensemble.random and shares.size == 1:
        states = evolution.states(initial, times, next(shots), progress)
        return _Found(states, np.full((len(operators), times.size), ensemble.least_error))
    shots = iter(track(timed(shots, count * shares.size), count * shares.size, progress))
    total: Any = 0
    moments: Any = None
    for _ in range(count):
        each = (_matrices(evolution.states(initial, times, shot)) for shot in shots)
        mixed: Any = sum(share * rho for share, rho in zip(shares, each))
        own = Moments.of(_expect(operators, mixed)[..., None])
        total = total + mixed
        moments = moments + own if moments else own
    next(shots, None)  # closes the progress bar
    states = [qutip.Qobj(rho, dims=problem.system.static.dims) for rho in total / count]
    return _Found(states, moments.error(ensemble), count * ensemble.traces_each)


def _by_hierarchy(
    ladder: Ladder, initial: qutip.Qobj, times: Array, operators: Array, progress: bool | None
) -> _Found:
    model = ladder.problem.system
    outputs, changes = (each[:, 0] for each in ladder.climb(_matrices([initial]), times, progress))
    states, errors = [], []
    sizes = np.linalg.norm(operators, 2, axis=(1, 2))
    for i, (t, rho, change) in enumerate(zip(times, outputs, changes)):
        states.append(model.to_rotating(qutip.Qobj(rho, model.static.dims), t))
        change = model.to_rotating(qutip.Qobj(change, model.static.dims), t).full()
        errors.append(ladder.error(_expect(operators, change[None])[:, 0], change, sizes, i))
    return _Found(states, np.transpose(errors))


def _initial(problem: Problem, state: qutip.Qobj | None) -> qutip.Qobj:
    dims = problem.system.static.dims[0]
    if not problem.has_several:
        return problem.system.prepare(as_state(state, dims))
    state = as_state(qutip.basis(dims, [0] * len(dims)) if state is None else state, dims)
    if state.dims[0] != dims:
        raise ValueError(f"state must be one of all the qubits, with dims {dims}")
    return state


def _observed(problem: Problem, e_ops: Any) -> list[qutip.Qobj]:
    model, dims = problem.system, problem.system.static.dims[0]
    if e_ops is not None:
        return checked_operators("e_ops", e_ops, model, (qutip.Qobj,), problem.has_several)
    if not problem.has_several:
        return model.paulis
    paulis = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()
    return [place(pauli, dims, target) for target in range(len(dims)) for pauli in paulis]


def simulate(
    protocol: Protocol | Parallel,
    *,
    signal: Signal = None,
    noise: Noise = (),
    state: qutip.Qobj | None = None,
    times: ArrayLike | None = None,
    e_ops: Sequence[qutip.Qobj] | qutip.Qobj | None = None,
    c_ops: Sequence[qutip.Qobj | qutip.QobjEvo] = (),
    detuning: float = 0,
    drive_scale: float = 1,
    model: Model | None = None,
    trajectories: int = 400,
    seed: int | None = None,
    progress: bool | None = None,
    method: str = "trajectories",
) -> Result:
    """Simulate a protocol with ``qutip.sesolve``, or ``qutip.mesolve`` for an open system.

    Parameters
    ----------
    protocol : Protocol
        The drive, or several in :func:`parallel`.
    signal : Tone, SampledSignal, callable or a list of them, optional
        A field b(t) in rad/µs, added as ``b σz/2``. A callable is searched for features down
        to about ``duration / 130,000``; give anything briefer as a ``SampledSignal``.
    noise : noise model or list of them
        Spectra are averaged over random traces; ``Relaxation``, ``White``, ``Lines`` and
        ``Spread`` are exact. So are a ``RandomTone``, and up to six ``Telegraph`` where nothing
        else must be drawn.
    state : qutip.Qobj, optional
        The initial ket or density matrix; ``basis(2, 0)`` by default.
    times : array_like, optional
        Increasing times in µs at which to record; 0 and the duration by default. The run
        always starts at 0. An ideal pulse acts just after its time, the closing one just
        before.
    e_ops : list of qutip.Qobj, optional
        The operators to record; σx, σy and σz by default, of each qubit in turn.
    c_ops : list of qutip.Qobj or qutip.QobjEvo
        Your own collapse operators, in 1/√µs. Those that depend on time are searched for
        brief features as signals are.
    detuning : float
        A static field along z, in rad/µs.
    drive_scale : float
        Multiplies the x and y fields, and the angle of ideal pulses.
    model : Model, optional
        The system to drive in place of the ideal qubit. States and operators may be given
        for the qubit or for the whole system.
    trajectories : int
        How many traces to average under random noise.
    seed : int, optional
        Fixes the traces. They are the ones that :func:`scan` uses.
    progress : bool, optional
        Whether to show a progress bar; by default, once a run has taken two seconds.
    method : {"trajectories", "heom"}
        "heom" draws nothing. It gives Gaussian noise to QuTiP's hierarchical equations of motion,
        and treats a QuTiP environment as the quantum bath that it is.

    Returns
    -------
    Result
        With ``times``, ``expect``, ``errors``, ``states`` and ``final_state``.

    Warns
    -----
    QIFWarning
        If the hierarchy has not converged, or if a cold bath is drawn as a classical field.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> round(float(qif.simulate(drive, signal=qif.Tone(1.35, 0.5)).expect[2][-1]), 5)
    0.92871
    >>> noise = [qif.Lorentzian(1, 2), qif.Relaxation(40, excited_population=0)]
    >>> round(float(qif.simulate(drive, noise=noise, method="heom").expect[2][-1]), 5)
    0.9951
    """
    problem = Problem.of(
        protocol,
        signal=signal,
        noise=noise,
        c_ops=c_ops,
        detuning=detuning,
        drive_scale=drive_scale,
        model=model,
    )
    duration, system = problem.played.duration, problem.system
    initial = _initial(problem, state)
    grid = check.increasing("times", [0, duration] if times is None else times, 1)
    if grid[0] < 0 or grid[-1] > duration * (1 + 1e-14):
        raise ValueError(
            f"times must lie between 0 and {duration:g}, got {grid[0]:g} to {grid[-1]:g}"
        )
    trajectories = check.count("trajectories", trajectories, 1, MAX_TRAJECTORIES)
    seed = checked_seed(seed)
    observed = _observed(problem, e_ops)
    operators = np.array([each.full() for each in observed]).reshape(-1, *system.static.shape)
    is_heom = check.choice("method", method, METHODS) == "heom"
    if ladder := Ladder(problem, grid) if is_heom else exact_ladder(problem, grid):
        found = _by_hierarchy(ladder, initial, grid, operators, progress)
    else:
        found = _by_trajectories(problem, initial, grid, operators, trajectories, seed, progress)
    rho = _matrices(found.states)
    populations = np.einsum("tii->ti", rho).real.reshape(grid.size, system.static.dims[0][0], -1)
    return Result(
        times=grid,
        expect=[
            mean.real if op.isherm else mean for op, mean in zip(observed, _expect(operators, rho))
        ],
        errors=list(found.errors),
        states=found.states,
        final_state=found.states[-1],
        leakage=populations[:, 2:].sum(axis=(1, 2)),
        trajectories=found.trajectories,
        seed=seed,
    )
