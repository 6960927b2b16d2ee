"""What is lost when a quantum bath is drawn as a classical field.

A classical field drives a transition up as often as down. A cold bath does not, and so pumps the
qubit towards a state. To second order that moves the Bloch vector by

    Δr_i = ∫₀^∞ S(f) a(f) Im(N_j N_k*) df,   with (i, j, k) cyclic,

where N is the transform of the toggled operator, and a = tanh(ω/2T) the bath's asymmetry
(Paz-Silva, Norris and Viola, Phys. Rev. A 95, 022121, 2017). It also lowers each level by Q² times
the reorganisation energy, which for a shared bath is a coupling between qubits.
"""

import numpy as np
import qutip

from .. import _checks as check
from ..models.model import qubit
from ..noise.base import Contribution
from ..noise.modes import Modes
from ..noise.sources import Gaussian
from ..noise.spectra import Spectrum
from .filters import toggled
from .hearing import Hearing

_NOTICED = 2e-3  # a shift of the Bloch vector that few runs of trajectories could resolve


def quantum_baths(parts: Contribution) -> list[tuple[Spectrum, qutip.Qobj | None]]:
    """Each quantum bath with its operator, which is None for the model's signal."""
    baths: list[tuple[Spectrum, qutip.Qobj | None]] = [(each, None) for each in parts.spectra]
    for source, operator, _ in parts.terms:
        if isinstance(source, Gaussian) and not source.of_drive:
            baths += [(each, operator) for each in source.spectra]
    return [(bath, operator) for bath, operator in baths if bath.is_quantum]


def unevenness(hearing: Hearing, operator: qutip.Qobj | None) -> float:
    """How far the square of an operator differs between the qubit's states."""
    model = hearing.model or qubit()
    operator = model.fitted("Coupled's operator", operator or model.signal)
    return model.spread_in_qubit(operator * operator)


def _pumping(bath: Spectrum, operator: qutip.Qobj | None, hearing: Hearing) -> float:
    """About how far the bath's asymmetry moves the state."""
    model, duration = hearing.model, hearing.duration
    shift, size, uneven = 0.0, 1.0, unevenness(hearing, operator)
    if model is not None:
        # Across the model's own gaps it is the golden rule. The drive is taken as for σz/2.
        operator = model.fitted("Coupled's operator", operator or model.signal)
        gaps, weights = model.transitions(operator, hearing.rabi)
        shift = (
            np.max(weights * bath.psd(gaps) * np.abs(bath.asymmetry(gaps)), initial=0) * duration
        )
        size, operator = hearing.window(operator).gain, None
    modes = Modes.of(bath, duration, hearing.band([]), markov=False)
    pumped = modes.variances * bath.asymmetry(modes.frequencies)
    # An idle qubit's phase: ∫₀^T (T - τ) Im C(τ) dτ.
    angles = 2 * np.pi * modes.frequencies * duration + 1e-9
    shift = max(shift, uneven * duration**2 * abs(pumped @ ((angles - np.sin(angles)) / angles**2)))
    pumped = size**2 * pumped
    for protocol in hearing.protocols:
        for detuning in {0.0, hearing.detuning, hearing.detuning + hearing.splitting}:
            transform = toggled(protocol, operator, detuning, hearing.scale).fourier(
                modes.frequencies
            )
            crossed = transform * np.roll(transform, 1, axis=0).conj()
            shift = max(shift, float(np.linalg.norm(crossed.imag @ pumped)))
    return float(shift)


def warn_if_quantum(parts: Contribution, hearing: Hearing) -> None:
    """Warn of each bath whose classical traces give another result than the bath itself would."""
    for bath, operator in quantum_baths(parts):
        if (shift := _pumping(bath, operator, hearing)) > _NOTICED:
            check.warn(
                f"{bath!r} is drawn as a classical field, which is infinitely hot. The bath itself "
                f"would move the Bloch vector by up to about {min(shift, 1):.1g} from this result; "
                "use method='heom' in simulate() or channel()"
            )
