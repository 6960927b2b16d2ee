"""A whole process, as QuTiP's superoperator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy.spatial.transform import Rotation

from .. import _checks as check
from .._checks import Array
from ..control.delivered import gate_of
from ..control.mixture import variants_of
from ..control.parallel import Parallel, protocols_of
from ..control.protocol import Protocol
from ..control.signals import Signal
from ..models.model import PAULI, Model, checked_model
from ..noise.base import Contribution
from ..noise.modes import Noise
from ..noise.traces import checked_seed
from ..theory.backaction import quantum_baths
from .driver import averages, mixed
from .jobs import Job, Request
from .ladder import Ladder, TooLarge, Unsupported, exact_ladder
from .problem import Problem
from .statistics import MAX_TRAJECTORIES, Moments

MAX_WHOLE_LEVELS = 16
_TRAJECTORIES = 400
#: Trajectories that reach an error of 1e-3. To do better than the usual number of them, "auto" may
#: spend so many estimated seconds on the hierarchy, or on more of them.
_AS_GOOD = 1_000_000
_PATIENCE = 20
_DRAWING_SECONDS = 2
_ENGINE_ERROR = 5e-7  # of an element, half that of an expectation value
#: A job's estimate is for its coarsest steps, which a model's fast levels halve several times.
_MODEL_REFINES = 20
_FIT_SECONDS = 0.05  # less than any hierarchy takes to set up


@dataclass(frozen=True, eq=False)
class Channel:
    """What :func:`channel` returns.

    Attributes
    ----------
    superoperator : qutip.Qobj
        It takes a state at the start to the mean state at the end, and is completely positive.
    fidelity, fidelity_error : float
        The process fidelity to ``target``, and its error.
    error : float
        The largest error of an element of the superoperator: a standard error from trajectories,
        or what the last refinement changed in the hierarchy. It includes those of steps and spins.
    target : qutip.Qobj
        The unitary of the undisturbed protocol. For several, it leaves out their coupling.
    method : str
        "trajectories" or "heom".
    trajectories, seed : int
        How many noise traces were averaged, and the seed that repeats them.
    """

    superoperator: qutip.Qobj = field(repr=False)
    fidelity: float
    fidelity_error: float
    error: float
    target: qutip.Qobj = field(repr=False)
    method: str
    trajectories: int
    seed: int


def _unitary(protocol: Protocol) -> qutip.Qobj:
    """The undisturbed protocol, from its Bloch rotation."""
    *vector, scalar = Rotation.from_matrix(np.array(protocol.analysis.rotation)).as_quat()
    return qutip.Qobj(scalar * np.eye(2) - 1j * np.tensordot(vector, PAULI, 1))


def _nearest_positive(matrix: Array, keeps_trace: bool) -> Array:
    """A superoperator without the small negative part of its Choi matrix that errors leave."""
    size = round(np.sqrt(len(matrix)))

    def reshuffled(each: Array) -> Array:
        return each.reshape((size,) * 4).transpose(3, 1, 2, 0).reshape(matrix.shape)

    def survival(choi: Array) -> Array:
        return np.asarray(np.einsum("aibi->ab", choi.reshape((size,) * 4)))

    choi = reshuffled(matrix)
    values, vectors = np.linalg.eigh((choi + choi.conj().T) / 2)
    kraus = vectors * np.sqrt(values.clip(0))
    # That adds a little population. Scale each input back, to 1 or to at most 1.
    kept, inputs = np.linalg.eigh(survival(kraus @ kraus.conj().T))
    back = (inputs / np.sqrt(kept if keeps_trace else np.maximum(kept, 1))) @ inputs.conj().T
    kraus = np.kron(back, np.eye(size)) @ kraus
    return reshuffled(kraus @ kraus.conj().T)


class _Reading:
    """From a probe's map to the elements of the superoperator, with the fidelity as a last one."""

    def __init__(self, problem: Problem) -> None:
        model = problem.system
        dims = model.static.dims[0]
        is_whole = isinstance(problem.played, Parallel) or (
            len(dims) > 1 and model.spectator is None
        )
        if is_whole and model.static.shape[0] > MAX_WHOLE_LEVELS:
            raise ValueError(
                f"the channel is too large: it has {model.static.shape[0]} levels (the limit is "
                f"{MAX_WHOLE_LEVELS}); use simulate(), or give the model a spectator"
            )
        self.request = Request(
            points=problem.points,
            noise=problem.noise,
            model=problem.model and checked_model(problem.model),
            signal=problem.signal,
            reading="whole" if is_whole else "map",
        )
        first: Any = problem.played
        if not isinstance(first, Parallel):
            first = gate_of(variants_of(first)[0][1])
        self.target = qutip.tensor([_unitary(each) for each in protocols_of(first)])
        basis = np.array([*PAULI, np.eye(2)]) / np.sqrt(2)
        if is_whole:
            basis = self.request.probe.observables
            if not isinstance(first, Parallel):
                self.target = model.embed(self.target) + 1 - model.projector
        self._basis = basis.swapaxes(1, 2).reshape(len(basis), -1).T  # QuTiP stacks by columns
        # A model's other levels, and a user's own superoperators, may take population away.
        takes = any(each.issuper for each in Contribution.of(problem.noise).jumps)
        self.keeps_trace = (is_whole or dims[0] == 2) and model.is_hermitian and not takes

    @cached_property
    def _overlap(self) -> Array:
        ideal = qutip.to_super(self.target).full()
        return np.asarray(ideal.conj().ravel() / len(ideal))

    def __call__(self, maps: Array) -> Array:
        """For maps with their entries along the first axis."""
        size = len(self._basis)
        if len(maps) < size**2:  # the ideal qubit loses nothing
            ones = np.multiply.outer([0, 0, 0, 1], np.ones(maps.shape[1:]))
            maps = np.concatenate([maps, ones])
        square = np.moveaxis(maps.reshape(size, size, -1), -1, 0)
        elements = (self._basis @ square @ self._basis.conj().T).reshape(len(square), -1).T
        return np.vstack([elements, self._overlap @ elements]).reshape(-1, *maps.shape[1:])

    def result(self, means: Array, errors: Array, **how: Any) -> Channel:
        """The channel with these mean elements."""
        size = len(self._basis)
        found = means[:-1].reshape(size, size)
        matrix = _nearest_positive(found, self.keeps_trace)
        return Channel(
            superoperator=qutip.Qobj(matrix, [self.target.dims] * 2, superrep="super"),
            fidelity=float((self._overlap @ matrix.ravel()).real),
            fidelity_error=float(errors[-1]),
            error=float(np.maximum(errors[:-1].max(), np.abs(matrix - found).max())),
            target=self.target,
            **how,
        )


def _by_hierarchy(ladder: Ladder, reading: _Reading, progress: bool | None) -> tuple[Array, Array]:
    probe, duration = reading.request.probe, ladder.problem.played.duration
    outputs, changes = ladder.climb(probe.inputs, np.array([duration]), progress)
    means, own = (reading(probe.read(each[0], duration).ravel()) for each in (outputs, changes))
    return means, ladder.error(own, changes)


def _by_trajectories(job: Job, reading: _Reading, progress: bool | None) -> tuple[Array, Array]:
    ((_, _, means, errors),) = averages([job], None, progress, lambda x: Moments.of(reading(x)))
    return means[:, 0], np.hypot(errors[:, 0], job.ensemble.quadrature_error + _ENGINE_ERROR)


def _seconds(job: Job) -> float:
    return job.seconds * (1 if job.request.model is None else _MODEL_REFINES)


def _sooner(problem: Problem, request: Request, is_stated: bool) -> Ladder | Job:
    """The hierarchy, if it is expected to be sooner than the trajectories that it stands for."""
    end, inputs = np.array([problem.played.duration]), len(request.probe.inputs)
    # Trajectories cannot stand for a quantum bath, so they serve only if nothing else does.
    job = None if quantum_baths(Contribution.of(problem.noise)) else Job(problem.played, request)
    if job and not job.ensemble.random:
        return job
    allowed = np.inf if job is None else _seconds(job)
    if job and not is_stated:
        allowed = max(allowed, min(allowed * _AS_GOOD / request.trajectories, _PATIENCE))
    try:
        if (
            allowed > _FIT_SECONDS
            and 3 * (ladder := Ladder(problem, end)).seconds(inputs) < allowed
        ):
            return ladder
    except (TooLarge, Unsupported):
        pass
    job = job or Job(problem.played, request)
    if is_stated or _seconds(job) > _DRAWING_SECONDS / 2:
        return job
    count = min(int(request.trajectories * _DRAWING_SECONDS / _seconds(job)), _AS_GOOD)
    return Job(problem.played, replace(request, trajectories=count))


def channel(
    protocol: Protocol | Parallel,
    *,
    signal: Signal = None,
    noise: Noise = (),
    c_ops: Sequence[qutip.Qobj | qutip.QobjEvo] = (),
    detuning: float = 0,
    drive_scale: float = 1,
    model: Model | None = None,
    method: str = "auto",
    trajectories: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Channel:
    """Compute what a protocol does to every state, as QuTiP's superoperator.

    It is the channel of the qubit, so what leaks to a model's other levels is lost from the trace,
    and a spectator is traced out. For qubits in :func:`parallel`, and for a model of several
    subsystems with no spectator, it is that of the whole system, of at most 16 levels.

    Parameters
    ----------
    protocol, signal, noise, c_ops, detuning, drive_scale, model, seed, progress
        As for :func:`simulate`, in µs and rad/µs.
    method : {"auto", "trajectories", "heom"}
        "auto" takes the hierarchy if it expects that to finish before the ``trajectories``. If none
        are stated, that is before as many as reach an error of 1e-3, and within 20 s. For a QuTiP
        environment it takes the hierarchy whenever that fits.
    trajectories : int, optional
        How many traces to average; by default 400, or with "auto" as many as take a few seconds.
        They are the ones that :func:`scan` uses.

    Returns
    -------
    Channel
        With ``superoperator``, ``fidelity`` and ``error``, and the ``method`` that was used.

    Examples
    --------
    >>> noise = [qif.Lorentzian(1, 2), qif.Relaxation(40, excited_population=0)]
    >>> process = qif.channel(qif.cpmg(8, 4.0), noise=noise, method="heom")
    >>> round(process.fidelity, 5), process.superoperator.iscptp
    (0.93199, True)
    >>> round(float(qutip.process_fidelity(process.superoperator, process.target)), 5)
    0.93199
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
    check.choice("method", method, ("auto", "trajectories", "heom"))
    count = _TRAJECTORIES if trajectories is None else trajectories
    count = check.count("trajectories", count, 1, MAX_TRAJECTORIES)
    reading, end = _Reading(problem), np.array([problem.played.duration])
    request = replace(reading.request, trajectories=count, seed=checked_seed(seed))
    whole: Any = problem.played
    variants = (
        [whole] if isinstance(whole, Parallel) else [gate_of(p) for _, p in variants_of(whole)]
    )
    found, drawn = [], 0
    for own in (replace(problem, played=each) for each in variants):
        work: Ladder | Job | None = Ladder(own, end) if method == "heom" else exact_ladder(own, end)
        if work is None and method == "auto":
            work = _sooner(own, request, is_stated=trajectories is not None)
        if isinstance(work, Ladder):
            found.append(_by_hierarchy(work, reading, progress))
        else:
            work = work or Job(own.played, request)
            found.append(_by_trajectories(work, reading, progress))
            drawn = work.trajectories * work.ensemble.traces_each
    means, errors = (np.array(each) for each in zip(*found))
    means, errors = (
        (means[0], errors[0]) if isinstance(whole, Parallel) else mixed(whole, means, errors)
    )
    how = {"method": "trajectories" if drawn else "heom", "trajectories": max(drawn, 1)}
    return reading.result(means, errors, seed=request.seed, **how)
