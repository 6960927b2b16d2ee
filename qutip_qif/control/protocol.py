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
from .._numerics.panels import Panels, maximum, merge, subdivide
from .._value import Value
from .frame import MAX_TURN, Frame, integrate_frame
from .signals import Field, Signal

IDENTITY = check.array("identity", np.eye(3))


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
    def _fields(self, t: Array) -> Array:
        """The field at times inside [0, duration], with shape (3, len(t))."""

    @property
    @abstractmethod
    def _bandwidths(self) -> Array:
        """The highest frequency in the field between breakpoints; 0 where it is constant."""

    @property
    def breakpoints(self) -> Array:
        """Times in µs, from 0 to ``duration``, between which the field is smooth."""
        return np.array([0, self.duration])

    @property
    def _stops(self) -> Array:
        """The breakpoints at which an adaptive solver must start afresh."""
        return self.breakpoints

    @property
    def ideal_pulses(self) -> Array:
        """One row for each instantaneous pulse: its time (µs) and rotation vector (rad)."""
        return np.empty((0, 4))

    @property
    def time_scale(self) -> float:
        """The shortest feature of the drive, in µs."""
        lengths = np.diff(self.breakpoints)
        driven = self._peaks > 0
        spans = lengths / np.maximum(1, 2 * self._bandwidths * lengths)
        return float(np.min(spans[driven], initial=self.duration))

    @cached_property
    def peak_rabi(self) -> float:
        """The largest Rabi frequency ``|hx + i hy| / 2π`` in MHz; inf with ideal pulses."""
        if self.ideal_pulses.size:
            return np.inf
        grid = self._panels.nodes.ravel()
        grid = np.concatenate([[0], grid, [self.duration]])
        return maximum(lambda t: np.hypot(*self._fields(t)[:2]), grid) / (2 * np.pi)

    @cached_property
    def _panels(self) -> Panels:
        edges = self.breakpoints
        return Panels.resolve(
            self._fields, subdivide(edges, 1.5 * np.diff(edges) * self._bandwidths)
        )

    @cached_property
    def _peaks(self) -> Array:
        """The size of the field between breakpoints, roughly."""
        sizes = np.linalg.norm(self._panels.values, axis=0).max(axis=1)
        middles = self._panels.nodes[:, 0]
        return np.maximum.reduceat(sizes, np.searchsorted(middles, self.breakpoints[:-1]))

    @property
    def _noise_band(self) -> float:
        """The frequency above which the filter function has nearly no weight left."""
        return float(max(64 / self.duration, 4 * np.max(self._peaks) / (2 * np.pi), self._pace))

    @property
    def _pace(self) -> float:
        """Four times the highest frequency at which the drive is modulated."""
        return 4 * float(self._bandwidths.max())

    def _mesh(self, speed: float) -> Array:
        """Panels on which the drive and a further ``speed`` (rad/µs) turn the qubit little."""
        panels = self._panels
        speeds = np.linalg.norm(panels.values, axis=0).max(axis=1) + speed
        return subdivide(panels.edges, np.diff(panels.edges) * speeds / MAX_TURN)

    def _frame(self, detuning: float = 0.0, edges: Array | None = None) -> Frame:
        """The toggling frame, with a static detuning, on panels that include ``edges``."""
        mesh = self._mesh(abs(detuning))
        offset = np.array([[0], [0], [detuning]])
        return integrate_frame(
            lambda t: self._fields(t) + offset,
            mesh if edges is None else merge(mesh, edges),
            self.ideal_pulses,
        )

    @cached_property
    def _rotation(self) -> Array:
        """The Bloch rotation that the undisturbed protocol makes."""
        return self._frame().rotation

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
        return np.where(times == clipped, self._fields(clipped), 0.0)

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
        self._require_finite("a Hamiltonian")
        spin = [place(qutip.jmat(0.5, axis), dims, target) for axis in "xyz"]
        terms = [(spin[i], self._panels.polynomial(i)) for i in self._axes]
        terms += [(spin[2], curve) for curve in Field.of(signal, self.duration).polynomials]
        return qutip.QobjEvo([[op, coefficient(curve)] for op, curve in terms] or 0 * spin[2])

    @property
    def _axes(self) -> Array:
        """The components of the field that are in use."""
        return np.flatnonzero(self._panels.values.any(axis=(1, 2)))

    def _require_finite(self, purpose: str) -> None:
        if self.ideal_pulses.size:
            raise ValueError(
                f"ideal pulses (pi_duration=0) take no time and cannot give {purpose}; use "
                "pi_duration > 0, or simulate() and scan(), which apply them exactly"
            )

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
        field = Field.of(signal, self.duration)
        step = min(self.time_scale / 2, field.max_step, np.diff(field.breaks).min())
        return {
            # A multistep method errs, or gives up, at the edges of square pulses.
            "method": "vern7",
            "max_step": float(max(step, 1e-7 * self.duration)),
            "min_step": 1e-18 * self.duration,  # QuTiP's default is an absolute time
            "nsteps": 2**31 - 1,
            "atol": 1e-11,
            "rtol": 1e-11,
            "store_final_state": True,
        }


def as_protocol(value: Any, name: str = "protocol") -> Protocol:
    """Return ``value`` if it is a Protocol."""
    return check.instance(name, value, Protocol, "make one with synthesize(kernel) or cpmg()")
