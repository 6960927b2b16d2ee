"""The report of a drive that was designed as a whole experiment for a sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._display import Tabular
from ..control.protocol import Protocol
from ..design.aims import Aims
from ..models.model import Model
from ..simulation.scan import scan
from .design_sample import DesignSample
from .experiment import Figures, figures_of

_WIDER = 1.5


@dataclass(frozen=True)
class DetectorReport(Figures, Tabular):
    """A drive's :class:`Figures` on its sample, behind any line. Printing assumes µs and MHz.

    Attributes
    ----------
    wider, gaussian : Figures
        The same if the spreads are 1.5 times as wide; and if each box is a Gaussian of its
        variance.
    peak_rabi : float
        In MHz.
    linear_limit : float
        The amplitude of a tone in rad/µs up to which the reading is within about 10% of its
        weak-signal law.
    """

    wider: Figures
    gaussian: Figures
    peak_rabi: float
    linear_limit: float
    #: Whether the part of a bath that lasts for a shot is counted, as a spread of detunings.
    has_slow_noise: bool = False

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        leak = f"{self.leak_db:.1f} dB at {self.leak_frequency:.3g} MHz"
        scope = "are without random noise; averaging_time includes it"
        if self.has_slow_noise:
            scope = "count only the slow part of the bath; averaging_time includes all of it"
        rows = [
            ("the figures", scope),
            ("power", f"{self.power:.3f} of ideal pulses'; worst spin {self.worst_power:.3f}"),
            ("leak", f"{leak}; worst spin {self.worst_leak_db:.1f} dB"),
            ("where rejected", f"{self.rejection_db:.1f} dB"),
            ("outside the guard", f"{self.outside:.1%} of the response"),
            ("idle error", f"{self.idle:.4f}"),
            ("1.5 times as wide", self.wider.summary()),
            ("if Gaussian", self.gaussian.summary()),
            ("weak signals", f"up to {self.linear_limit:.2g} rad/µs"),
            ("peak Rabi", f"{self.peak_rabi:.4g} MHz"),
            ("drive energy", f"{self.energy:.0f} rad²/µs"),
        ]
        return [row for row in rows if not row[1].startswith("nan")]


@dataclass(frozen=True)
class Assessment:
    """The ``drive`` as it reaches the spins, with what it was designed for.

    ``max_rabi`` is in MHz. ``phase`` is that of the signal, or None if that is random.
    """

    drive: Protocol
    aims: Aims
    sample: DesignSample
    max_rabi: float
    phase: float | None = None

    def on(self, sample: DesignSample) -> Figures:
        """The figures on any sample."""
        return figures_of(
            self.drive,
            self.aims.centers,
            sample,
            max_rabi=max(self.max_rabi, self.aims.centers.max()),
            known_phase=self.phase is not None,
            phase=self.phase,
            guard=self.aims.guard,
            reject=self.aims.reject,
        )

    @cached_property
    def figures(self) -> Figures:
        """The figures on the sample as it was stated."""
        return self.on(self.sample)

    def report(self, duration: float, peak_rabi: float) -> DetectorReport:
        """All the figures, for a drive that was sent with this length (µs) and peak (MHz)."""
        others = self.sample.reshaped(_WIDER), self.sample.reshaped(shape="gaussian")
        wider, gaussian = (self.figures if s == self.sample else self.on(s) for s in others)
        # The tone turns the state by A = a √P. The law fails by 10% where sin A = 0.9 A. For a
        # random phase the turn is A/√2 if the kernel rotates, and else A cos φ, which fails first.
        turn = (1.3 if self.phase is None else 0.79) / self.aims.centers.size**0.5
        limit = turn * np.pi / (2 * duration * np.sqrt(self.figures.power + 1e-30))
        stated = vars(self.figures)
        return DetectorReport(
            **stated, wider=wider, gaussian=gaussian, peak_rabi=peak_rabi, linear_limit=limit
        )


def idle_on_model(drive: Protocol, model: Model, known_phase: bool = False) -> float:
    """The error of ⟨σz⟩ with no signal on a whole model, of which a design knows only the lines."""
    exact = scan(drive, model=model, progress=False)
    nuclei_move = model.correlation[2].size
    # Nuclei that move are a signal, so there only the population that is lost counts.
    return float(exact.leakage if nuclei_move else abs(exact.z - (not known_phase)))
