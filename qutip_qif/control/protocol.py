"""The Protocol: anything that drives the qubit."""

from __future__ import annotations

import dataclasses
import inspect
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._display import Pictured
from .._numerics.coefficients import coefficient, place
from .._value import Value, brief
from .analysis import Analysis, SurveyedAnalysis
from .resolved import Field, signal_coefficients
from .signals import Signal

_MANY_STEPS = 1e8
_INSTANT = 1e-24  # a duration in which nothing happens, in any unit

if TYPE_CHECKING:
    _default = property
else:

    class _default:
        """A property that a subclass may also set as a plain attribute."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function, self.__doc__ = function, function.__doc__

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else self._function(instance)


def _refuse_derived(cls: type, name: str) -> None:
    if name in ("analysis", "peak_rabi", "time_scale"):
        raise TypeError(
            f"{cls.__name__}.{name} is derived from the field; give your attribute another name"
        )


class Protocol(Value, Pictured, ABC):
    """A drive ``H(t) = h(t)·σ/2`` on [0, duration]: QIF, a pulse sequence or a waveform.

    Simulation, theory, plots and export take any Protocol. It is immutable and picklable.

    To make your own, give a subclass a ``duration`` and a :meth:`field`. Its ``breakpoints`` and
    ``bandwidth`` are optional: jumps and frequencies are also searched for, down to
    ``duration / 130,000``. All else is derived from those four, in ``analysis``.

    Attributes
    ----------
    duration : float
        Length in µs.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> H = drive.hamiltonian(signal=qif.Tone(1.35, amplitude=0.5))
    >>> out = qutip.sesolve(H, qutip.basis(2, 0), [0, 4.0], options=drive.solver_options())
    >>> round(qutip.expect(qutip.sigmaz(), out.final_state), 5)
    0.92871

    >>> class Chirp(qif.Protocol):
    ...     duration = 20.0
    ...
    ...     def field(self, t):
    ...         return [6 * np.sin(np.pi * t / 20) ** 2, 0, 2 * (t - 10)]
    >>> round(float(qif.scan(Chirp()).z), 2)
    -1.0
    """

    duration: float

    @abstractmethod
    def field(self, t: Array) -> Array:
        """Return (hx, hy, hz) in rad/µs, with shape (3, len(t)), for times inside the protocol.

        This is what a subclass states. Callers use :meth:`fields`, which takes any times.
        """

    @_default
    def breakpoints(self) -> Array:
        """Times in µs, from 0 to ``duration``, between which the field is smooth."""
        return np.array([0, self.duration])

    @_default
    def bandwidth(self) -> float | Array:
        """The highest frequency in the field, in MHz: in all, or between each two breakpoints."""
        return 0.0

    @_default
    def readout_axes(self) -> str:
        """Where a weak signal is read: "x", "z", or "xy" for the transverse axis that is best."""
        return "xy"

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field: its polynomials, its frame, its rotation."""
        return SurveyedAnalysis(self)

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            _refuse_derived(cls, name)
            if name in ("breakpoints", "bandwidth") and name not in vars(cls):
                setattr(cls, name, dataclasses.field())  # or ours would be a dataclass's default

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_derived(type(self), name)
        self.__dict__.pop("analysis", None)
        super().__setattr__(name, value)

    def _current(self) -> Analysis:
        """The analysis, made anew if a user's class has changed in place since the last one."""
        kept = self.__dict__.get("analysis")
        if type(kept) is SurveyedAnalysis and kept.is_outdated():
            del self.__dict__["analysis"]
        return self.analysis

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
            return brief(value.ravel()) if numeric else reprlib.repr(value)

        stated = ", ".join(f"{name}={short(value)}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({stated})"

    @_default
    def ideal_pulses(self) -> Array:
        """One row for each instantaneous pulse: its time (µs) and rotation vector (rad)."""
        return np.empty((0, 4))

    @property
    def time_scale(self) -> float:
        """The shortest feature of the drive, in µs."""
        lengths = np.diff(self._current().edges)
        driven = self.analysis.peaks > 0
        spans = lengths / np.maximum(1, 2 * self.analysis.bandwidths * lengths)
        return float(np.min(spans[driven], initial=self.duration))

    @property
    def peak_rabi(self) -> float:
        """The largest Rabi frequency ``|hx + i hy| / 2π`` in MHz; inf with ideal pulses."""
        return self._current().peak_rabi

    def fields(self, t: ArrayLike) -> Array:
        """Return the field h(t). Ideal pulses are not in it: see ``ideal_pulses``.

        Parameters
        ----------
        t : array_like
            Times in µs.

        Returns
        -------
        ndarray
            (hx, hy, hz) in rad/µs, with shape ``(3, len(t))``; zero outside the protocol.
        """
        times = check.vector("t", t, 0)
        clipped = np.clip(times, 0, self.duration)
        return np.where(times == clipped, self.analysis.field(clipped), 0.0)

    def hamiltonian(
        self, signal: Signal = None, *, dims: Sequence[Any] | None = None, target: int = 0
    ) -> qutip.QobjEvo:
        """Return the drive, and a signal, as a plain and picklable ``QobjEvo``.

        Solve it with :meth:`solver_options`, or short pulses may be stepped over.

        Parameters
        ----------
        signal : Tone, SampledSignal, callable or a list of them, optional
            A field b(t) in rad/µs, added as ``b σz/2``. A ``qutip.Coefficient`` follows the
            solver's ``args``.
        dims : sequence of int, optional
            The dimensions of a larger system, such as ``[2, 5]``, or an operator's ``dims``.
        target : int
            Which subsystem holds the qubit, as its lowest two levels.

        Returns
        -------
        qutip.QobjEvo
            In rad/µs; zero outside [0, duration].

        Raises
        ------
        ValueError
            If the protocol has ideal pulses, which have no Hamiltonian.
        """
        self._current().require_finite("a Hamiltonian")
        spin = [place(qutip.jmat(0.5, axis), dims, target) for axis in "xyz"]
        terms = [[spin[i], coefficient(self.analysis.polynomial(i))] for i in self.analysis.axes]
        terms += [[spin[2], each] for each in signal_coefficients(signal, self.duration)]
        return qutip.QobjEvo(terms or 0 * spin[2])

    def solver_options(self, signal: Signal = None) -> dict[str, Any]:
        """Return options with which QuTiP's solvers skip no pulse and err below 1e-6.

        Parameters
        ----------
        signal : optional
            The signal, if it has features shorter than the drive's.

        Returns
        -------
        dict
            For the ``options`` of ``sesolve``, ``mesolve``, ``mcsolve``, ``brmesolve``,
            ``propagator`` and ``HEOMSolver``.

        Notes
        -----
        ``ssesolve`` and ``smesolve`` take fixed steps, and none of these options. Give them
        ``{"dt": options["max_step"] / 200}``, and halve that to check it. For another ``method``,
        keep only ``max_step``, ``nsteps``, ``atol`` and ``rtol``.

        ``fsesolve`` and ``fmmesolve`` do not pass options on to their basis, which then skips
        pulses. Give them ``qutip.FloquetBasis(H, T, options=options)`` in place of ``H``.
        """
        if not self.duration:
            self.analysis.require_finite("options for a solver")
        signal_peak, briefest = Field.of(signal, self.duration).outline()
        step = min(self.time_scale, briefest) / 2
        if self.duration > _MANY_STEPS * step:
            check.warn(
                f"to skip nothing, a solver needs {self.duration / step:.1g} steps for the whole "
                "protocol; simulate() takes short steps only where they are needed"
            )
        # No step can place a jump better than the spacing of floating-point times.
        blur = 4 * np.spacing(self.duration) * (self.analysis.peaks.max() + signal_peak)
        tolerance = float(max(1e-11, blur))
        return {
            # A multistep method errs, or gives up, at the edges of square pulses.
            "method": "vern7",
            "max_step": float(step),
            "first_step": float(step / 16),
            "min_step": 1e-18 * self.duration,  # QuTiP's default is an absolute time
            "nsteps": 2**31 - 1,
            "atol": tolerance,
            "rtol": tolerance,
            "store_final_state": True,
        }


def as_protocol(value: Any, name: str = "protocol") -> Protocol:
    """Return ``value`` if it is a Protocol. One that takes no time gets an instant to act in."""
    several = isinstance(value, list | tuple | dict)
    hint = "give one at a time" if several else "make one with synthesize(kernel) or cpmg()"
    if hasattr(value, "protocols"):
        hint = "several qubits in parallel go to simulate() and channel()"
    protocol: Protocol = check.instance(name, value, Protocol, hint)
    if not hasattr(protocol, "duration"):
        raise TypeError(f"{type(protocol).__name__} must have a duration, in µs")
    if protocol.duration == 0 and protocol.ideal_pulses.size:
        return _Instant(protocol.ideal_pulses)
    check.positive("duration", protocol.duration)
    if "analysis" in vars(protocol):
        protocol._current()
    return protocol


def rough_rabi(protocol: Protocol) -> float:
    """About the largest field in MHz, without ideal pulses, and without writing repeats out."""
    parts = [part for part, _ in protocol.analysis.parts if part.duration]
    if parts[0] is not protocol:
        return max(map(rough_rabi, {id(part): part for part in parts}.values()))
    stretches = protocol.analysis.stretches
    fields = protocol.analysis.peaks if stretches is None else np.hypot(*stretches.T[1:3])
    return float(fields.max()) / (2 * np.pi)


def check_microseconds(user: str, protocol: Protocol) -> None:
    """Warn if a protocol seems to be in seconds, where ``user`` needs µs."""
    duration = protocol.duration if protocol.duration > _INSTANT else np.inf
    check.microseconds(user, duration, rough_rabi(protocol))


class _Instant(Protocol):
    duration = _INSTANT

    def __init__(self, pulses: Array) -> None:
        self.pulses = pulses

    @property
    def ideal_pulses(self) -> Array:
        return self.pulses

    def field(self, t: Array) -> Array:
        return np.zeros((3, t.size))

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self)
