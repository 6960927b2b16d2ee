"""``distort``: what a real microwave line delivers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import interpolate, powers_at
from .._numerics.panels import INTEGRATE, ORDER, Panels, chunks, merge
from .delivered import Delivered, window_of
from .function_drive import FunctionDrive
from .protocol import Protocol, as_protocol
from .waveform import MAX_SAMPLES, Waveform

_RING_DOWN = 16  # time constants, which leave 1e-7
_TRANSIENT = np.array([1.5, 4.5, 10, 20])  # panels after a jump, in time constants
_LOST_ANGLE = 1e-4  # radians that may be cut off a measured response's tails
_MOST_LOST = 0.02  # the same, where the table is noisy
_UNRESOLVED = 0.2  # the share of the power below the table that draws a warning
_UNMEASURED = 0.02  # the share of the drive's power beyond the table that draws a warning


class Folded:
    """The drive as I + iQ, with its z field folded into the phase, ``lead`` later."""

    def __init__(self, protocol: Protocol, lead: float = 0.0) -> None:
        self._protocol, self._lead = protocol, lead
        self._phase = protocol.analysis.polynomial(2).antiderivative()
        self.turn = float(self._phase(protocol.duration))

    def phase(self, t: Array) -> Array:
        """The turn about z so far, in radians."""
        return self._phase((t - self._lead).clip(0, self._protocol.duration))

    def __call__(self, t: Array) -> Array:
        """I, Q and the z field."""
        x, y, z = self._protocol.fields(t - self._lead)
        wave = (x + 1j * y) * np.exp(-1j * self.phase(t))
        return np.stack([wave.real, wave.imag, z])


def _one_pole(protocol: Protocol, bandwidth: float) -> Protocol:
    """Solve ``τ y' = u - y`` by collocation, which is exact for polynomials however short τ is."""
    tau, analysis = 1 / (2 * np.pi * bandwidth), protocol.analysis
    lead = _RING_DOWN * tau
    if not 1e-9 < tau / protocol.duration < 1e3:
        raise ValueError(
            f"a bandwidth of {bandwidth:g} is out of all proportion to a duration of "
            f"{protocol.duration:g}; use MHz with µs, or Hz with s"
        )
    stops, end = lead + analysis.stops, protocol.duration + 2 * lead
    transients = stops[:, None] + tau * _TRANSIENT
    transients = transients[transients < np.append(stops[1:], end)[:, None] - tau / 2]
    edges = merge(np.array([0, end]), lead + analysis.mesh(0), transients)
    folded = Folded(protocol, lead)
    panels = Panels.sample(folded, edges)
    wanted, steps = panels.values[0] + 1j * panels.values[1], np.diff(edges) / tau
    # On each panel, the answer to the drive and to a unit value at its start.
    forced, free = np.empty_like(wanted), np.empty(wanted.shape)
    for part in chunks(steps.size):
        pull = steps[part, None, None] * INTEGRATE.T
        inverse = np.linalg.inv(np.eye(ORDER) + pull)
        forced[part], free[part] = (
            (inverse @ pull @ wanted[part, :, None])[..., 0],
            inverse.sum(axis=2),
        )
    starts, value = [], 0j
    for push, kept in zip(*Panels(edges, np.stack([forced, free])).ends()[..., 1].tolist()):
        starts.append(value)
        value = push + kept * value
    delivered = forced + free * np.array(starts)[:, None]
    # Once it has settled, a constant stretch is constant again.
    settled = np.abs(delivered - wanted).max(axis=1) < 1e-8 * np.abs(wanted).max()
    delivered[settled] = wanted[settled]
    delivered *= np.exp(1j * folded.phase(panels.nodes))
    values = np.stack([delivered.real, delivered.imag, panels.values[2]])
    drive = FunctionDrive(edges, values, merge(np.array([0, end]), stops))
    return Delivered(drive, lead + tau + window_of(protocol))


def _gain_curve(
    response: ArrayLike, carrier: float | None, inverted: bool
) -> tuple[Callable[[Array], Array], Array]:
    """The gain against the offset from the carrier, and the offsets at which it was measured."""
    if not isinstance(response, tuple | list) or len(response) != 2:
        raise TypeError("response must be a pair (frequencies, gains), as io.read_response returns")
    f = check.vector("the frequencies of response", response[0], 2)
    gains = check.vector("the gains of response", response[1], 2, complex_ok=True)
    check.same_length(frequencies=f, gains=gains)
    f = check.increasing(
        "the frequencies of response", f + np.append(0, np.diff(f) == 0) * 1e-12 * np.ptp(f)
    )
    sizes, phases = np.abs(gains), np.unwrap(np.angle(gains))
    if carrier is not None:
        if not f[0] < check.positive("carrier", carrier) < f[-1]:
            raise ValueError(f"carrier must lie inside the response, from {f[0]:g} to {f[-1]:g}")
        f = f - carrier
        # A Rabi calibration takes out the gain and the phase at the carrier.
        sizes, phases = (
            sizes / check.positive("the gain at the carrier", np.interp(0, f, sizes)),
            phases - np.interp(0, f, phases),
        )
        if not inverted:  # with |0⟩ below |1⟩, a field that turns forwards is a lower sideband
            f, sizes, phases = -f[::-1], sizes[::-1], -phases[::-1]
    elif f[0] > 0.2 * f[-1]:
        raise ValueError(
            f"the response starts at {f[0]:g}, far above the drive's own frequencies. If it was "
            "measured around the microwave's frequency, give that as carrier"
        )
    elif f[0] >= 0:
        # I and Q each pass through it, so the gain at -f is the conjugate.
        first = slice(max(np.searchsorted(f, 2 * f[0]), 2))
        at_zero = np.polyfit(f[first], phases[first], 1)[1]  # a cable has turned the first phase
        mirror, centre = np.s_[: 0 if f[0] == 0 else None : -1], np.pi * np.round(at_zero / np.pi)
        f, sizes = np.append(-f[mirror], f), np.append(sizes[mirror], sizes)
        phases = np.append(2 * centre - phases[mirror], phases)
    # Corners between the points would come back as echoes in time.
    curve = (
        Akima1DInterpolator(f, np.column_stack([sizes, phases]), method="makima")
        if f.size > 2
        else make_interp_spline(f, np.column_stack([sizes, phases]), 1)
    )

    def gain(offsets: Array) -> Array:
        size, phase = curve(offsets.clip(f[0], f[-1])).T
        return size * np.exp(1j * phase)

    return gain, f


def _measured(
    protocol: Protocol, gain: Callable[[Array], Array], table: Array, has_carrier: bool
) -> Protocol:
    """Filter by FFT, with room for the response's tails on either side."""
    analysis, duration, folded = protocol.analysis, protocol.duration, Folded(protocol)
    rate = max(16 * analysis.noise_band, min(4 * np.abs(table).max(), 64 / protocol.time_scale))
    count = int(np.ceil(rate * duration))
    if count > MAX_SAMPLES:
        raise ValueError(
            f"the job is too large: this drive needs {count:,} samples (the limit is "
            f"{MAX_SAMPLES:,}); give a bandwidth in place of the response"
        )
    step = duration / count
    room = int(np.clip(2 / np.median(np.diff(table)) / step, count, MAX_SAMPLES))
    # The mean over each step keeps the area of every pulse.
    cells = np.linspace(0, duration, count + 1)
    panels = Panels.sample(folded, analysis.mesh(0))
    i, q = (np.diff(panels.polynomial(axis).antiderivative()(cells)) / step for axis in range(2))
    spectrum = fft.fft(np.pad(i + 1j * q, room), fft.next_fast_len(count + 2 * room))
    f, power = fft.fftfreq(spectrum.size, step), np.abs(spectrum) ** 2
    if (outside := power[(f < table[0]) | (f > table[-1])].sum()) > _UNMEASURED * power.sum():
        check.warn(
            f"{outside / power.sum():.0%} of the drive's power lies beyond the response, whose "
            "last gain is used there; measure it over a wider range"
        )
    nearest, spacing = np.abs(table).min(), np.median(np.diff(table))
    if nearest > 2 * spacing and power[np.abs(f) < nearest].sum() > _UNRESOLVED * power.sum():
        check.warn(
            f"much of the drive lies within {nearest:g} of the carrier, where the response has no "
            "point; measure it more closely there"
            if has_carrier
            else f"much of the drive lies below {nearest:g}, where the response starts; measure it "
            "further down, or give carrier if it is that of the microwave"
        )
    delivered = fft.ifft(spectrum * gain(f) / np.sinc(f * step))[: count + 2 * room]
    # What turns the qubit is the area of a tail, in which ringing cancels.
    early, late = (np.abs(np.cumsum(side[:room])) * step for side in (delivered, delivered[::-1]))
    # Far from the drive, what is left comes from the table's noise and its spacing.
    tails = np.maximum(early, late)
    floor = tails[: max(room - int(0.25 / spacing / step), 1)].max()
    matters = np.flatnonzero(tails > np.clip(3 * floor, _LOST_ANGLE, _MOST_LOST))
    lead = min(room - (matters[0] if matters.size else room) + 4, room)
    kept = delivered[room - lead : room + count + lead]
    end = duration + 2 * lead * step
    middles = (np.arange(kept.size) + 0.5) * step
    curve = interpolate(middles, np.column_stack([kept.real, kept.imag, 0 * kept.real]), "cubic")
    # The spline's own knots lie mid-way, with half a step to go at either end.
    starts = np.append(0, middles)
    drive = Waveform(np.append(starts, end), powers_at(curve, starts), folded.turn)
    # The group delay, -dφ/dω, as a mean over the power that arrives.
    nudge = 0.01 * spacing
    delays = -np.angle(gain(f + nudge) * gain(f - nudge).conj()) / (4 * np.pi * nudge)
    arriving = power * np.abs(gain(f)) ** 2 * (f >= table[0]) * (f <= table[-1])
    delay = arriving @ delays / max(arriving.sum(), 1e-300)
    return Delivered(drive, lead * step + delay + window_of(protocol))


def distort(
    protocol: Protocol,
    *,
    bandwidth: float | None = None,
    response: tuple[ArrayLike, ArrayLike] | None = None,
    carrier: float | None = None,
    inverted: bool = False,
) -> Protocol:
    """Make the protocol that a line with a limited bandwidth or a measured response delivers.

    The line acts on I + iQ, after any z field has been folded into the phase, as hardware plays
    it. The result is longer by the ring-down, and by as much silence before it, so that a tone's
    phase still refers to the middle of the protocol that was sent. Other signals start with that
    silence, and a detuning acts during it. The fidelity of :func:`scan` leaves both margins out,
    unless the result is joined to others. So join and repeat first, and distort last.

    Parameters
    ----------
    protocol : Protocol
        What is sent; it has no ideal pulses.
    bandwidth : float, optional
        Of one pole, in MHz: the gain is ``1 / (1 + i f / bandwidth)``, at an offset f from the
        carrier. A resonator of full width W has a bandwidth of W/2.
    response : (frequencies, gains), optional
        In place of that, what :func:`io.read_response` returns, in MHz. The gains are applied
        as they are, to I and to Q. Beyond the table, its last gain holds.
    carrier : float, optional
        The microwave's frequency in MHz, if the response was measured around it. The gain there
        is then taken as calibrated to 1.
    inverted : bool
        Whether |0⟩ is the upper level, as in ``nv.lab_frame``, which exchanges the two sidebands
        of the carrier. In an NV centre and a transmon it is the lower.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> drive = qif.protect(qif.bandpass(1.35, 0.25, 4.0), park=5)
    >>> data = qif.scan(qif.distort(drive, bandwidth=30))
    >>> round(float(np.hypot(data.x, data.y)), 2)  # a false signal
    0.15
    """
    as_protocol(protocol).analysis.require_finite("a waveform for a line")
    if (bandwidth is None) == (response is None):
        raise ValueError("give either bandwidth or response")
    if response is not None:
        gain, table = _gain_curve(response, carrier, inverted)  # type: ignore[arg-type]
        return _measured(protocol, gain, table, has_carrier=carrier is not None)
    if carrier is not None:
        raise ValueError("carrier goes with response; a bandwidth is already about the carrier")
    return _one_pole(protocol, check.positive("bandwidth", bandwidth))
