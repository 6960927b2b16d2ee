"""Spin locks with a shaped envelope, which are detuned where the Rabi limit is too low.

The state is held at the angle α(t) from z by a field of size ω along it, and is carried from one
angle to the next by a field dα/dt across it. So h = (ω sin α, dα/dt, ω cos α). It hears the
frequency ω with the envelope sin α, and so has the pass-band power (π²/8) ⟨sin α⟩².
"""

from collections.abc import Iterator

import numpy as np

from .._checks import Array
from ..control.protocol import Protocol
from ..control.waveform import from_samples
from ..design.aims import GUARD
from ..tuning.envelope import best_envelope, beyond

_MARGINS_DB = 0.3, 1, 3, 8  # by which an envelope is cleaner than asked, to allow for its ramps
_SHARES = 0.8, 0.97  # of the Rabi limit that holding the state may take; the rest tilts it
_STEPS = 150  # on each half
_TURN = 0.03  # radians by which α may change in one step


def _lock(center: float, duration: float, max_rabi: float, sines: Array) -> Protocol:
    """The lock that follows sin α, given from the middle to the end, as fast as it may."""
    omega, rabi = 2 * np.pi * center, 2 * np.pi * max_rabi
    places = np.linspace(0, duration / 2, sines.size)
    times, angles = [0.0], [0.0]
    while (left := duration / 2 - times[-1]) > 1e-9 * duration:
        wanted = np.arcsin(np.interp(left, places, sines))
        highest = np.clip(wanted, angles[-1], angles[-1] + _TURN)
        speed = np.sqrt(rabi**2 - (omega * np.sin(highest)) ** 2)
        step = min(duration / (2 * _STEPS), left)
        if wanted > highest:
            step = min(step, _TURN / speed)
        times.append(times[-1] + step)
        angles.append(min(highest, angles[-1] + speed * step))
    t = np.concatenate([times[:-1], [duration / 2], duration - np.array(times[-2::-1])])
    alpha = np.concatenate([angles, angles[-2::-1]])
    middles = (alpha[1:] + alpha[:-1]) / 2
    fields = [omega * np.sin(middles), np.diff(alpha) / np.diff(t), omega * np.cos(middles)]
    return from_samples(t, np.pad(fields, ((0, 0), (0, 1))), interpolation="hold")


def locks(center: float, duration: float, max_rabi: float, leak_db: float) -> Iterator[Protocol]:
    """Locks with a flat envelope, and with the best ones for about this leak. Rates are in MHz."""
    offsets = beyond(GUARD)
    levels = (np.full(offsets.size, 10 ** ((leak_db - margin) / 20)) for margin in _MARGINS_DB)
    envelopes = [np.ones(2), *(best_envelope(offsets, each, falling=True) for each in levels)]
    for top in {min(share * max_rabi / center, 1) for share in _SHARES}:
        for envelope in envelopes:
            if envelope is not None:
                yield _lock(center, duration, max_rabi, (top * envelope).clip(0, 1))
