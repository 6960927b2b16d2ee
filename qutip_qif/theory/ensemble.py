"""All the noise that one protocol meets, reduced to what simulation and theory both use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..control.protocol import Protocol
from ..noise.modes import QUIET, Modes, Noise, along_z, as_models
from ..noise.shots import MAX_LINES, DriveNoise, Lines, Spread
from ..noise.spectra import Spectrum, White
from ..noise.traces import Sampler

_TAIL = 0.005  # the share of an endless drive spectrum's effect that may be cut off
_NO_LINES = Lines([0.0])


def _drive_band(protocol: Protocol, spectrum: Spectrum) -> float:
    """The frequency above which the drive hears almost nothing of this noise."""
    analysis = protocol.analysis
    band = analysis.noise_band
    if not spectrum.endless or not spectrum.psd(band):
        return band
    if protocol.ideal_pulses.size:
        if isinstance(spectrum, White) or spectrum.psd(1e3 * band) > 1e-3 * spectrum.psd(band):
            raise ValueError(
                "white drive noise has no finite effect on ideal pulses; use pi_duration > 0, or "
                "a spectrum that ends"
            )
        variance = Modes.of(spectrum, 1 / band, band, False).rms ** 2
        while spectrum.psd(band) * band > _TAIL * variance:
            band *= 2
        return band
    # Each jump of the drive is heard at all frequencies, as its square over (2πf)².
    ends = np.pad(analysis.panels.ends()[:2].reshape(2, -1), ((0, 0), (1, 1)))
    jumps = np.sum((ends[:, 1::2] - ends[:, ::2]) ** 2) / (2 * np.pi) ** 2
    band = max(band, analysis.pace)
    heard = spectrum.psd(band / 4) * analysis.energy / 2
    while spectrum.psd(band) * jumps / band > _TAIL * heard:
        band *= 2
    return band


def _together(lines: list[Lines]) -> Lines:
    """Independent sets of lines, as one."""
    total = _NO_LINES
    for each in lines:
        size = total.fields.size * each.fields.size
        check.count("the number of combinations of Lines", size, 1, MAX_LINES)
        fields = np.add.outer(total.fields, each.fields).ravel()
        total = Lines(fields, np.outer(total.weights, each.weights).ravel())
    return total


@dataclass(frozen=True)
class Ensemble:
    """The Gaussian ``field`` along z with all rates, the relative ``drive`` error, the lines."""

    field: Modes = QUIET
    drive: Modes = QUIET
    lines: Lines = _NO_LINES
    spread: Spread = Spread()

    @classmethod
    def of(
        cls, protocol: Protocol, noise: Noise, detuning: float = 0, scale: float = 1
    ) -> "Ensemble":
        """Reduce noise for a protocol whose pass band a detuning or a drive scale may move."""
        if not (models := as_models(noise)):
            return _NOISELESS
        lines = _together([model for model in models if isinstance(model, Lines)])
        spread = next((model for model in models if isinstance(model, Spread)), Spread())
        detuning += np.abs(lines.fields).max() + spread.detuning
        band = 0.0
        if any(isinstance(model, Spectrum) and model.endless for model in models):
            band = max(protocol.analysis.noise_band * max(1, scale / 2), 4 * detuning / (2 * np.pi))
        field, drive = Modes.of(along_z(models), protocol.duration, band), QUIET
        if spectra := [model.spectrum for model in models if isinstance(model, DriveNoise)]:
            band = max(_drive_band(protocol, each) if each.endless else 0 for each in spectra)
            drive = Modes.of(spectra, protocol.duration, band, markov=False)
        return cls(field, drive, lines, spread)

    @cached_property
    def random(self) -> bool:
        """Whether results must be averaged over trajectories."""
        return bool(self.field.variances.size or self.drive.variances.size or self.spread)

    @cached_property
    def top(self) -> float:
        """The highest frequency in MHz; 0 if all the noise is constant in a shot."""
        return max(self.field.top, self.drive.top)

    @cached_property
    def reach(self) -> float:
        """How large the field along z gets, roughly, in rad/µs."""
        return 4 * self.field.rms + float(np.abs(self.lines.fields).max()) + self.spread.detuning

    def samplers(self, duration: float, seed: int) -> tuple[Sampler | None, Sampler | None]:
        """The sources of the field's traces and of the drive's, where there are any."""
        field = Sampler(self.field, duration, seed) if self.field.rms else None
        drive = Sampler(self.drive, duration, seed, stream=1) if self.drive.rms else None
        return field, drive

    def average(self, values: Array) -> Array:
        """Average over the lines, which run fastest along the last axis."""
        weights = self.lines.weights
        if weights.size == 1:
            return values
        return values.reshape(*values.shape[:-1], -1, weights.size) @ weights


_NOISELESS = Ensemble()
