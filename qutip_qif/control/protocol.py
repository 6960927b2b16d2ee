"""The Protocol: anything that drives the qubit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient, place
from .._numerics.panels import maximum
from .._value import Value
from .analysis import Analysis
from .resolved import Field
from .signals import Signal

_MANY_STEPS = 1e8


class Protocol(Value, ABC):
    """A drive ``H(t) = h(t)·σ/2`` on [0, duration]: QIF, a pulse sequence or a waveform.

    Simulation, theory, plots and export take any Protocol. It is immutable and picklable.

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
    """

    duration: float

    @abstractmethod
    def field(self, t: Array) -> Array:
        """Return (hx, hy, hz) in rad/µs, with shape (3, len(t)), for times inside the protocol.

        This is what a subclass states. Callers use :meth:`fields`, which takes any times.
        """

    @property
    def breakpoints(self) -> Array:
        """Times in µs, from 0 to ``duration``, between which the field is smooth."""
        return np.array([0, self.duration])

    @property
    def bandwidth(self) -> float | Array:
        """The highest frequency in the field, in MHz: in all, or between each two breakpoints."""
        return 0.0

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field: its polynomials, its frame, its rotation."""
        return Analysis(self)

    @property
    def ideal_pulses(self) -> Array:
        """One row for each instantaneous pulse: its time (µs) and rotation vector (rad)."""
        return np.empty((0, 4))

    @property
    def time_scale(self) -> float:
        """The shortest feature of the drive, in µs."""
        lengths = np.diff(self.analysis.edges)
        driven = self.analysis.peaks > 0
        spans = lengths / np.maximum(1, 2 * self.analysis.bandwidths * lengths)
        return float(np.min(spans[driven], initial=self.duration))

    @cached_property
    def peak_rabi(self) -> float:
        """The largest Rabi frequency ``|hx + i hy| / 2π`` in MHz; inf with ideal pulses."""
        if self.ideal_pulses.size:
            return np.inf
        grid = self.analysis.panels.nodes.ravel()
        grid = np.concatenate([[0], grid, [self.duration]])
        return maximum(lambda t: np.hypot(*self.analysis.field(t)[:2]), grid) / (2 * np.pi)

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
        self, signal: Signal = None, *, dims: Sequence[int] | None = None, target: int = 0
    ) -> qutip.QobjEvo:
        """Return the drive, and a signal, as a plain and picklable ``QobjEvo``.

        Solve it with :meth:`solver_options`, or short pulses may be stepped over.

        Parameters
        ----------
        signal : Tone, SampledSignal, callable or a list of them, optional
            A field b(t) in rad/µs, added as ``b σz/2``.
        dims : sequence of int, optional
            The dimensions of a larger system, such as ``[2, 5]``.
        target : int
            Which subsystem is the qubit.

        Returns
        -------
        qutip.QobjEvo
            In rad/µs; zero outside [0, duration].

        Raises
        ------
        ValueError
            If the protocol has ideal pulses, which have no Hamiltonian.
        """
        self.analysis.require_finite("a Hamiltonian")
        spin = [place(qutip.jmat(0.5, axis), dims, target) for axis in "xyz"]
        terms = [(spin[i], self.analysis.polynomial(i)) for i in self.analysis.axes]
        terms += [(spin[2], curve) for curve in Field.of(signal, self.duration).polynomials]
        return qutip.QobjEvo([[op, coefficient(curve)] for op, curve in terms] or 0 * spin[2])

    def solver_options(self, signal: Signal = None) -> dict[str, Any]:
        """Return options with which QuTiP's solvers skip no pulse and err below 1e-6.

        Parameters
        ----------
        signal : optional
            The signal, if it has features shorter than the drive's.

        Returns
        -------
        dict
            For the ``options`` of :func:`qutip.sesolve` or :func:`qutip.mesolve`.
        """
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
    """Return ``value`` if it is a Protocol."""
    return check.instance(name, value, Protocol, "make one with synthesize(kernel) or cpmg()")
