"""The figures of a whole experiment, from |0⟩ to ⟨σz⟩, for any protocol on a sample.

Let N_i(f) be the Fourier transform of a spin's n_i(t). A weak tone of amplitude a and random phase
takes a² P/4 from ⟨σz⟩, with

    P(f) = |N_x|² + |N_y|².

For a known phase the drive ends on the equator, and P is the squared transform of ∂⟨σz⟩/∂b(t).
A sample shows the mean of that slope, so there the mean is taken before the square.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft

from .._checks import Array
from .._numerics.panels import Panels, merge
from ..control.delivered import window_of
from ..control.line import Folded
from ..control.mixture import variants_of
from ..control.protocol import Protocol
from ..design.aims import GUARD, Aims
from ..noise.sample import Spins
from ..simulation.adjoint import at_rest, readout_row, run, table_of
from ..theory.hearing import resolution_of
from .design_sample import DesignSample, Scales

_TOP = 40  # MHz, or 2.56 times a Rabi limit above 15.625 MHz
_TURN = 0.6  # radians in one step, at most
_VALUES_AT_ONCE = 1 << 22
_BUDGET = 6e6  # spins times steps, for the quadrature of the mean
_RESOLVED = 600  # radians of the Rabi limit, up to which the grid of spins grows with the duration


def ideal_power(duration: float) -> float:
    """P at the centre for ideal π pulses, whose square wave has the fundamental 4/π; in µs²."""
    return (2 * duration / np.pi) ** 2


def decibels(ratio: float) -> float:
    """Of a ratio of powers."""
    return float(10 * np.log10(max(ratio, 1e-30)))


@dataclass(frozen=True)
class Figures:
    """How a protocol does as a whole experiment, without random noise.

    Attributes
    ----------
    power, worst_power : float
        P at the centre over that of ideal pulses, for the sample's mean and for its worst spin. Of
        several centres, the weakest counts. For a known phase it is the squared slope at that
        phase. The worst spin is sought among lines that have a thousandth of the strongest's
        weight.
    leak_db, worst_leak_db : float
        The largest P beyond the guard, over that at the centre; for the mean and the worst spin.
    leak_frequency : float
        Where the mean leaks most, in MHz.
    rejection_db : float
        The mean's largest P in the rejected bands, over that at the centre; NaN if there are none.
    idle : float
        The worst error of ⟨σz⟩ with no signal. No worst figure is better than the sample's mean.
    energy : float
        ``∫ (hx² + hy²) dt`` in rad²/µs.
    frequencies, response : ndarray
        The mean's P over that of ideal pulses, against MHz.
    outside : float
        The share of the mean's ``∫ P df`` that lies beyond the guard. The leak says what the
        worst-placed line does, and this what broad noise does.
    """

    power: float
    worst_power: float
    leak_db: float
    worst_leak_db: float
    leak_frequency: float
    rejection_db: float
    idle: float
    energy: float
    frequencies: Array = field(repr=False, compare=False)
    response: Array = field(repr=False, compare=False)
    outside: float = field(default=np.nan, kw_only=True, compare=False)

    def summary(self) -> str:
        """Power, leak and idle error in a line."""
        return (
            f"power {self.power:.2f} ({self.worst_power:.2f}), leak {self.leak_db:.1f} dB "
            f"({self.worst_leak_db:.1f}), idle {self.idle:.3f}"
        )


def _even_steps(protocol: Protocol, count: int) -> Array:
    """Even steps that keep the area and the first moment of I + iQ, also across an edge."""
    cells = np.linspace(0, protocol.duration, count + 1)
    panels = Panels.sample(Folded(protocol), merge(cells, protocol.analysis.mesh(0)))
    cell = np.searchsorted(cells, (panels.edges[1:] + panels.edges[:-1]) / 2).clip(1, count) - 1
    offsets, pushes = (
        panels.nodes / cells[1] - cell[:, None] - 0.5,
        panels.values[:2] * panels.weights,
    )
    areas, moments = (
        np.array([np.bincount(cell, row, count) for row in each.sum(axis=2)])
        for each in (pushes, pushes * offsets)
    )
    # A straight line with these moments has such values at the Gauss nodes.
    return table_of(areas - 12**0.5 * moments, areas + 12**0.5 * moments, cells[1])


class _Powers:
    """Each spin's P for a protocol: at frequencies of one's own, and then on a ``grid``."""

    def __init__(self, protocol: Protocol, own: Array, max_rabi: float, known_phase: bool) -> None:
        top = float(np.clip(_TOP, 2.56 * max_rabi, 20 * max_rabi))
        self.count = int(protocol.duration * max(4 * top, 1.2 * 2 * np.pi * max_rabi / _TURN)) + 1
        self.step, self._known = protocol.duration / self.count, known_phase
        self.size = fft.next_fast_len((8 if self.count < 4000 else 5) * self.count, real=True)
        self.grid = np.arange(int(top * self.size * self.step) + 1) / (self.size * self.step)
        self._tables = [(share, _even_steps(p, self.count)) for share, p in variants_of(protocol)]
        angles = (
            2
            * np.pi
            * np.outer(own, self.step * np.arange(1, self.count + 1) - protocol.duration / 2)
        )
        self._waves = np.array([np.cos(angles), np.sin(angles)], np.float32)

    def squared_transform(self, signals: Array) -> Array:
        """Of signals with shape (components, steps, spins), summed over the components."""
        signals = (signals * self.step).astype(np.float32)
        spectra = fft.rfft(np.ascontiguousarray(signals.swapaxes(1, 2)), self.size)
        on_grid = np.sum(np.abs(spectra[..., : self.grid.size]) ** 2, axis=0).T
        return np.vstack([np.sum((self._waves[:, None] @ signals) ** 2, axis=(0, 1)), on_grid])

    def __call__(self, spins: Spins) -> tuple[Array, Array, Array]:
        """P as (frequencies, spins); ⟨σz⟩ with no signal; and ∂⟨σz⟩/∂b(t) as (steps, spins)."""
        z: Any = 0
        power: Any = 0
        slopes: Any = 0  # over shots, signed slopes add for a known phase, and powers otherwise
        for share, table in self._tables:
            final, axes = run(table, self.step, spins, at_rest(spins), 2)
            row = readout_row(final, 2)
            z += share * row[2]
            if self._known:
                slopes += share * (row[0] * axes[1] - row[1] * axes[0])
            else:
                power += share * self.squared_transform(axes)
        return self.squared_transform(slopes[None]) if self._known else power, z, slopes

    def gains(self, slopes: Array) -> Array:
        """A tone of phase φ at one of the own frequencies has the gain Re(gains · exp(iφ))."""
        cosine, sine = self._waves @ (self.step * slopes)
        return cosine + 1j * sine


def figures_of(
    protocol: Protocol,
    centers: Array,
    sample: DesignSample,
    *,
    max_rabi: float,
    known_phase: bool = False,
    phase: float | None = None,
    guard: float | None = None,
    reject: Array | None = None,
    duration: float | None = None,
) -> Figures:
    """Run spins that no search has seen through a protocol, and take each one's P to frequency.

    Frequencies are in MHz, and ``reject`` has rows (low, high). The power is counted against ideal
    pulses of ``duration``, which by default is that of the drive as it was sent. A known
    ``phase`` is by default the one at which the sample's mean responds most.
    """
    variants = variants_of(protocol)
    variants[0][1].analysis.require_finite("the figures of an experiment")
    duration = duration or float(np.ptp(window_of(protocol)))
    guard, rabi = guard or GUARD / duration, 2 * np.pi * max_rabi
    reject = np.empty((0, 2)) if reject is None else reject
    aims = Aims(centers, guard, reject)
    own = np.concatenate([centers, aims.edges])  # which the FFT's grid misses
    powers = _Powers(protocol, own, max_rabi, known_phase)
    f = np.append(own, powers.grid)
    leaks, rejected = aims.is_beyond_guard(f), aims.is_rejected(f)

    scales, most = (
        Scales(min(duration, _RESOLVED / rabi), rabi),
        _BUDGET / powers.count / len(variants),
    )
    spins, inside = sample.judged(scales, resolution_of(variants[0][1]), most, drawn=400)
    mean, own_peaks, own_leaks, own_z, slopes = np.zeros(f.size), [], [], [], []
    mean_slope = np.zeros(powers.count)
    pieces = min(len(spins) * powers.size // _VALUES_AT_ONCE + 1, len(spins))
    for some in np.array_split(np.arange(len(spins)), pieces):
        power, z, slope = powers(spins[some])
        mean += power @ spins.shares[some].astype(np.float32)
        own_peaks.append(power[: centers.size].astype(float))
        own_leaks.append(power[leaks].max(axis=0))
        own_z.append(z)
        if known_phase:
            slopes.append(powers.gains(slope)[: centers.size])
            mean_slope += slope @ spins.shares[some]

    peaks, mean_peaks = np.hstack(own_peaks), mean[: centers.size]
    if known_phase:  # at a centre, only the part that is in phase is read
        mean = powers.squared_transform(mean_slope[None, :, None])[:, 0].astype(float)
        phases = -np.angle(np.hstack(slopes) @ spins.shares)[:, None] if phase is None else phase
        gains = (np.hstack(slopes) * np.exp(1j * phases)).real
        peaks, mean_peaks = gains.clip(0) ** 2, (gains @ spins.shares).clip(0) ** 2
    weakest = peaks.min(axis=0)[inside] + 1e-30 * duration**2
    worst_power, worst_leak = weakest.min(), (np.hstack(own_leaks)[inside] / weakest).max()
    errors = np.hstack(own_z) - (not known_phase)
    at_center, response = max(mean_peaks.min(), 1e-30 * duration**2), mean[own.size :]
    leak = mean[leaks].max() / at_center
    # Heavy tails lie beyond the spins that count for the worst case, and show in the mean.
    idle = max(np.abs(errors[inside]).max(), abs(errors @ spins.shares))
    worst_power, worst_leak = min(worst_power, at_center), max(worst_leak, leak)
    return Figures(
        power=float(at_center / ideal_power(duration)),
        worst_power=float(worst_power / ideal_power(duration)),
        leak_db=decibels(leak),
        worst_leak_db=decibels(worst_leak),
        leak_frequency=float(f[leaks][mean[leaks].argmax()]),
        rejection_db=decibels(mean[rejected].max() / at_center) if reject.size else np.nan,
        idle=float(idle),
        energy=sum(share * each.analysis.energy for share, each in variants),
        frequencies=powers.grid,
        response=response / ideal_power(duration),
        outside=float(response[leaks[own.size :]].sum() / (response.sum() + 1e-300)),
    )
