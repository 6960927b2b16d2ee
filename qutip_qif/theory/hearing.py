"""How finely noise must be resolved for some protocols on a model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import qutip

from ..control.protocol import Protocol, rough_rabi
from ..models.model import Model, qubit, spread_of
from ..noise.base import Contribution
from ..noise.modes import Modes
from ..noise.sample import Resolution, Sample
from ..noise.sources import Gaussian, Window
from ..noise.spectra import Spectrum, White

_TAIL = 0.005  # the share of an endless drive spectrum's effect that may be cut off
_UNHEARD = 1e-6  # the population that a tail may move wrongly across a model's gap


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


def resolution_of(protocol: Protocol) -> Resolution:
    """How fast a protocol's result can change with a spin's detuning and drive scale."""
    parts = protocol.analysis.parts
    if parts[0][0] is not protocol:  # a long repetition is too large to write out
        own = np.array([resolution_of(part) for part, _ in parts if part.duration])
        angle = own[:, 2] @ [n for part, n in parts if part.duration]
        instants = sum(n * np.abs(p.ideal_pulses[:, 1:]).sum() for p, n in parts if not p.duration)
        echoes = any(part.ideal_pulses.size for part, _ in parts)
        briefest = 0 if echoes else protocol.duration
        return Resolution(protocol.duration, briefest, angle + instants, own[:, 3].max())
    panels, pulses = protocol.analysis.panels, protocol.ideal_pulses
    rabi, echoes = np.hypot(*panels.values[:2]), any(pulses[:, 0] % protocol.duration)
    angle = np.sum(rabi * panels.weights) + np.linalg.norm(pulses[:, 1:], axis=1).sum()
    return Resolution(protocol.duration, 0 if echoes else protocol.duration, angle, rabi.max())


@dataclass(frozen=True)
class Hearing:
    """Protocols that are played side by side, on a ``model`` or on the ideal qubit.

    A ``detuning`` (rad/µs) and a drive ``scale`` may move their pass bands. Results are wanted from
    the time ``briefest`` on.
    """

    protocols: tuple[Protocol, ...]
    model: Model | None = None
    detuning: float = 0.0
    scale: float = 1.0
    briefest: float = math.inf
    #: How far the signal and the slow noise may split the levels beside that, in rad/µs.
    splitting: float = 0.0

    @classmethod
    def of(
        cls,
        protocols: tuple[Protocol, ...],
        parts: Contribution,
        *,
        model: Model | None,
        detuning: float,
        scale: float,
        signal: float,
        briefest: float,
    ) -> "Hearing":
        """Under some noise, and a detuning and a signal of at most these sizes (rad/µs)."""
        system, duration = model or qubit(), protocols[0].duration
        field_gain, drive_gain = system.gains
        # Along z alone, slow noise changes nothing that the tail of another field could feel.
        splitting = signal + (Gaussian(parts.spectra).splitting(duration) if parts.terms else 0)
        splitting *= field_gain
        for source, operator, _ in parts.terms:
            if size := source.splitting(duration):
                own = system.fitted("Coupled's operator", operator or system.signal)
                splitting += size * system.spread_in_qubit(own)
        farthest = field_gain * (detuning + Sample.of(parts.spins).extent()[0])
        return cls(protocols, model, farthest, drive_gain * scale, briefest, splitting)

    @property
    def duration(self) -> float:
        """In µs."""
        return self.protocols[0].duration

    @property
    def rabi(self) -> float:
        """About the largest Rabi frequency, in MHz."""
        return self.scale * max(map(rough_rabi, self.protocols))

    def band(self, spectra: Sequence[Spectrum], operator: qutip.Qobj | None = None) -> float:
        """The frequency in MHz above which the tails of these spectra may be taken as white.

        It lies above the drive's own band, and above each gap of the model at which a tail is
        heard. The spectra multiply ``operator``, or else the model's signal.
        """
        own = max(each.analysis.noise_band for each in self.protocols) * max(1, self.scale / 2)
        band = max(own, 4 * (self.detuning + self.splitting) / (2 * np.pi))
        tails = [each for each in spectra if each.endless]
        if self.model is None or not tails:
            return band
        gaps, weights = self.model.transitions(operator or self.model.signal, self.rabi)
        at_gaps = sum(each.psd(gaps) for each in tails)
        at_band = sum(each.white_beyond(band) for each in tails)
        # The golden rule's population, at the tail's own level or at the one that stands for it.
        moved = weights * np.maximum(at_gaps, at_band) * self.duration / 2
        heard = (moved > _UNHEARD) & (at_gaps != at_band) & (gaps > band / 4)
        return band + float(gaps[heard].max(initial=0))

    def drive_band(self, spectra: Sequence[Spectrum]) -> float:
        """The same for relative errors of the drive."""
        tails = [each for each in spectra if each.endless]
        return max((_drive_band(p, each) for p in self.protocols for each in tails), default=0.0)

    def resolution(
        self, operator: qutip.Qobj | None, field_gain: float, drive_gain: float
    ) -> Resolution:
        """What can be told apart, of a field on an operator and of an error of the drive.

        Some levels feel those two these times as strongly as the ideal qubit does.
        """
        model = self.model or qubit()
        duration, waits, angles, rabis = np.transpose(list(map(resolution_of, self.protocols)))
        in_qubit = (model.spread_in_qubit(operator) if operator else model.gains[0]) or field_gain
        # A far spin settles only once its field outweighs all that does not commute with it.
        across = self.scale * rabis.max()
        if self.model is not None:
            gaps, weights = model.transitions(operator or model.signal, 0)
            across += 4 * np.pi * np.max(gaps * np.sqrt(weights), initial=0) / (field_gain or 1)
        if operator is not None:
            across += self.detuning + self.splitting
        return Resolution(
            duration=field_gain * duration[0],
            briefest=in_qubit * min(waits.min(), self.briefest),
            angle=drive_gain * self.scale / (model.gains[1] or 1) * angles.max(),
            rabi=across / (in_qubit or 1),
        )

    def window(self, operator: qutip.Qobj | None, one_drive: bool = False) -> Window:
        """What is heard of a source on an operator, or else on the model's signal."""
        model = self.model or qubit()
        gain = spread_of(operator or model.signal)
        drive_gain = 1 if one_drive else model.level_spread
        return Window(
            duration=self.duration,
            gain=gain,
            band=lambda spectra: self.band(spectra, operator),
            drive_band=self.drive_band,
            resolution=lambda: self.resolution(operator, gain, drive_gain),
        )
