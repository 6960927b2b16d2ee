"""One protocol's figures of merit, for the comparison."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..control.protocol import Protocol
from ..design.report import measure_bands
from ..simulation.scan import scan
from ..theory.filters import best_gain

PHASES = np.array([0, np.pi / 2])
_KEPT = 0.99  # what a tolerance keeps
_PROBE = 0.02  # radians that a probing tone could turn the qubit at most


def _tolerance(offsets: Array, good: Array) -> float:
    """The largest offset up to which every point, on either side, is good."""
    first_bad = np.min(np.abs(offsets)[~good], initial=np.inf)
    return float(
        np.max(np.abs(offsets)[np.abs(offsets) < first_bad - 1e-12 * np.ptp(offsets)], initial=0)
    )


def figures_of(protocol: Protocol, center: float, top: float) -> dict[str, float]:
    """The figures of merit that need no noise."""
    axis = protocol.analysis.frame().axis
    figures = dict.fromkeys(
        ("sidelobe_db", "harmonic_db", "linear_stopband_db", "detuning_tolerance"), np.nan
    )
    figures["peak_rabi"] = protocol.peak_rabi
    figures["energy"] = protocol.analysis.energy
    figures["gain"] = gain = float(best_gain(axis.fourier(np.array([center])))[0])
    errors = np.linspace(-0.5, 0.5, 1001)
    scaled = scan(protocol, drive_scale=1 + errors, progress=False)
    figures["drive_tolerance"] = _tolerance(errors, scaled.z.values >= _KEPT)
    figures["drive_tolerance_fidelity"] = _tolerance(errors, scaled.fidelity.values >= _KEPT)
    if not gain:
        return figures
    reach = 2 * center - 8 / protocol.duration  # the search adds this much
    figures["sidelobe_db"] = measure_bands(
        lambda f: best_gain(axis.fourier(f)), reach, protocol.duration, np.array([center])
    )[1]
    figures["linear_stopband_db"] = measure_bands(
        lambda f: np.abs(axis.fourier(f)[1]), top, protocol.duration, np.array([center])
    )[1]
    above = np.arange(2 * center, top, 1 / (16 * protocol.duration))
    figures["harmonic_db"] = float(20 * np.log10(best_gain(axis.fourier(above)).max() / gain))
    # The readout is fixed at no detuning: the best phase of the tone, and the best axis.
    shifts = 2 * np.pi * center * np.sinh(np.linspace(-5, 5, 401)) / np.sinh(5) * 4
    tones: dict[str, Any] = {
        "frequency": center,
        "amplitude": [-1e-2 / gain, 1e-2 / gain],
        "phase": PHASES,
    }
    data = scan(protocol, detuning=shifts, progress=False, **tones)
    slopes = np.diff([data.x.values, data.y.values], axis=1)[:, 0]
    left, sizes, right = np.linalg.svd(slopes[..., shifts.size // 2])
    kept = np.einsum("i,ijd,j->d", left[:, 0], slopes, right[0]) / sizes[0]
    figures["detuning_tolerance"] = _tolerance(shifts, kept >= 0.9)
    return figures


class Readout(NamedTuple):
    """The transverse ``axis`` and the tone's ``phase`` that respond most, as unit vectors."""

    axis: Array
    phase: Array

    @classmethod
    def of(cls, protocol: Protocol, center: float) -> "Readout":
        """Choose them on a spin with no error. A drive with a kernel realises it in ⟨σx⟩ alone."""
        slopes = slopes_of(protocol, center)
        left, _, right = np.linalg.svd(slopes * [[1], [not hasattr(protocol, "kernel")]])
        return cls(left[:, 0], right[0])


def slopes_of(protocol: Protocol, frequency: Any, **run: Any) -> Array:
    """The slopes in µs of ⟨σx⟩ and ⟨σy⟩, by a cosine and a sine, with shape (2, 2, ...)."""
    probe = _PROBE / protocol.duration
    run |= {"progress": False, "seed": 0}
    data = scan(protocol, frequency=frequency, amplitude=[-probe, probe], phase=PHASES, **run)
    change = data.diff("amplitude").squeeze("amplitude").transpose("phase", ...)
    return np.array([change.x, change.y]) / (2 * probe)


def linear_response(protocol: Protocol, readout: Readout, f: Array, **run: Any) -> Array:
    """The slope in µs of the chosen readout, at the tone's most effective phase."""
    return np.linalg.norm(np.tensordot(readout.axis, slopes_of(protocol, f, **run), 1), axis=0)


class Robustness(NamedTuple):
    """With no noise, for each detuning (rows) and drive scale. The gain is signed, in µs."""

    fidelity: Array
    gain: Array
    false_signal: Array

    @classmethod
    def of(
        cls, protocol: Protocol, center: float, detunings: Array, scales: Array, **run: Any
    ) -> "Robustness":
        """Simulate them."""
        readout = Readout.of(protocol, center)
        run |= {"detuning": detunings, "drive_scale": scales, "progress": False}
        quiet, slopes = scan(protocol, **run), slopes_of(protocol, center, **run)
        return cls(
            quiet.fidelity.values,
            np.einsum("a,apds,p->ds", readout.axis, slopes, readout.phase),
            np.abs(np.tensordot(readout.axis, [quiet.x, quiet.y], 1)),
        )
