"""What the engines are asked for, and how time is cut into their steps."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ..._numerics.panels import merge
from ...control.protocol import Protocol
from ...control.resolved import Field
from ...models.model import Model
from ...theory.ensemble import Ensemble

MAX_STEPS = 40_000_000
#: Rows of the parameters of points and of lanes.
FREQUENCY, AMPLITUDE, PHASE, DETUNING, SCALE = range(5)
NO_TRACES = np.empty((0, 0))
_NOISE_STEPS = 5.5  # to a cycle of the fastest noise, so that no spline image aliases to 0
STEP_SECONDS = 5e-9  # a coarse step of the ideal qubit and its two halves, without noise
_UNIT_STEPS = 1 << 21  # coarse lane-steps in a unit: tens of milliseconds
_UNIT_LANES = 1 << 13
Stop = threading.Event | None


class Limits(NamedTuple):
    """The largest magnitude of each parameter, in MHz, rad/µs and radians."""

    frequency: float = 0.0
    amplitude: float = 0.0
    phase: float = 0.0
    detuning: float = 0.0
    drive_scale: float = 1.0


class Lanes(NamedTuple):
    """Systems to propagate side by side, each with its own tone, errors and noise.

    ``parameters`` has a column for each lane. Lane i has the B-spline coefficients
    ``field[trace_of[i]]`` along z, and ``drive[trace_of[i]]`` in the drive's strength.
    Likewise it has ``coupled[k]`` on the ensemble's k-th operator, and ``gains[q]`` in the strength
    of the drive of qubit q alone.
    """

    parameters: Array
    trace_of: Array
    field: Array = NO_TRACES
    drive: Array = NO_TRACES
    coupled: tuple[Array, ...] = ()
    gains: tuple[Array, ...] = ()

    @property
    def has_traces(self) -> bool:
        """Whether the lanes differ by more than their parameters."""
        return bool(self.field.size or self.drive.size or self.coupled or self.gains)

    @classmethod
    def quiet(cls, parameters: Array) -> "Lanes":
        """Lanes with no noise traces."""
        return cls(np.ascontiguousarray(parameters), np.zeros(parameters.shape[1], np.uintp))

    def take(self, index: Array) -> "Lanes":
        """Some of the lanes."""
        parameters = np.ascontiguousarray(self.parameters[:, index])
        return self._replace(parameters=parameters, trace_of=self.trace_of[index])


class Conditions(NamedTuple):
    """What all lanes share: the kind of noise, the limits, and a signal beside their tones."""

    ensemble: Ensemble
    limits: Limits
    signal: Field | None = None
    #: An error that is good enough, where that is far above the engine's usual one.
    tolerance: float = 0.0
    #: None for the ideal qubit.
    model: Model | None = None

    @property
    def steady(self) -> bool:
        """Whether nothing but the drive depends on time, and lanes have no traces."""
        return not (self.limits.amplitude or self.ensemble.has_traces or self.signal)

    @property
    def largest_scale(self) -> float:
        """How strong the drive gets, roughly."""
        return self.limits.drive_scale * self.ensemble.largest_scale


class Engine(ABC):
    """Takes lanes through one protocol, and returns the channel of each."""

    #: The work of one lane at the coarsest level, in steps of the ideal qubit.
    steps: int
    #: Whether it leaves Python, so that threads can run it side by side.
    is_compiled = True

    @staticmethod
    @abstractmethod
    def refusal(protocol: Any, conditions: Conditions) -> str | None:
        """What in a problem it cannot take; None if it takes all of it."""

    @abstractmethod
    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """Each observable after each input, with shape (observables × inputs, lanes).

        The ideal qubit needs no row for what stays in it, so its map is three rows of four.
        """

    def lanes_at_once(self, detunings: int) -> tuple[int, int]:
        """How many lanes make one unit of work, and the fewest trajectories for vector code."""
        return min(max(_UNIT_STEPS // self.steps, 64), _UNIT_LANES), 16

    def lane_seconds(self, detunings: int) -> float:
        """Roughly how long one lane takes, in a sweep of so many detunings."""
        return self.steps * STEP_SECONDS

    def prepare(self) -> None:  # noqa: B027
        """Build what all units of work share."""

    def release(self) -> None:  # noqa: B027
        """Free that again."""


def has_repeats(protocol: Protocol) -> bool:
    """Whether any part of a protocol is a repetition."""
    parts = protocol.analysis.parts
    return any(n > 1 or (part is not protocol and has_repeats(part)) for part, n in parts)


def check_stop(stop: Stop) -> None:
    """Give up if the scan was interrupted."""
    if stop is not None and stop.is_set():
        raise CancelledError


class Loops:
    """A module of compiled loops, whose functions pass a Ctrl-C on as what it is.

    numba turns one that arrives while it hands back an array into a ``SystemError``.
    """

    def __init__(self, module: ModuleType) -> None:
        for name, value in vars(module).items():
            if not name.startswith("_"):
                setattr(self, name, self._heard(value) if hasattr(value, "py_func") else value)

    @staticmethod
    def _heard(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except SystemError as error:
                cause: BaseException | None = error
                while isinstance(cause, SystemError):
                    cause = cause.__cause__
                if isinstance(cause, KeyboardInterrupt):
                    raise cause from None
                raise

        return call


def check_steps(steps: float, duration: float) -> None:
    """Refuse a run that would take too many steps."""
    if not steps <= MAX_STEPS:
        raise ValueError(
            f"the job is too large: a duration of {duration:g} needs {steps:.3g} steps at these "
            f"fields and frequencies (the limit is {MAX_STEPS:,}). Check the units: use MHz and "
            "rad/µs with µs"
        )


def pieces(
    protocol: Protocol, conditions: Conditions, turn: float, speed: float = 0.0
) -> tuple[Array, Array]:
    """The edges that no step may cross, and the steps that each piece needs, not yet rounded.

    The fastest motion, with a further ``speed`` in rad/µs, makes ``turn`` radians in a step.
    """
    analysis, (ensemble, limits, signal, *_) = protocol.analysis, conditions
    edges, peaks, frequencies = analysis.edges, analysis.peaks, analysis.bandwidths
    tone = limits.frequency if limits.amplitude else 0.0
    check.cycles("the signal", tone, protocol.duration)
    speed += limits.amplitude + limits.detuning + ensemble.reach + 2 * ensemble.damping
    sizes = peaks * max(conditions.largest_scale, 1) + speed
    if signal is not None:
        tone, own = max(tone, signal.top), edges
        edges = merge(own, *(timing.knots for timing in signal.timings))
        piece = np.searchsorted(own, (edges[1:] + edges[:-1]) / 2) - 1
        sizes, frequencies = sizes[piece] + signal.sizes(edges), frequencies[piece]
    rates = np.hypot(sizes, (2 * math.pi) * (frequencies + tone))
    lengths = edges[1:] - edges[:-1]
    return edges, lengths * np.maximum(rates / turn, _NOISE_STEPS * ensemble.top)
