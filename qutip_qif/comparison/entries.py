"""Each row of the comparison as two experiments, from |0⟩ to ⟨σz⟩: one for each kind of phase."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from ..control import sequences
from ..control.composition import concatenate
from ..control.mixture import Mixture, variants_of, with_variants
from ..control.protocol import Protocol, as_protocol
from ..control.pulses import PulseTrain, pulse
from ..control.qif import synthesize
from ..control.selective import averaged_xy8, axy, on_the_equator, random_xy8
from ..design.strongest import strongest
from ..simulation.response import Quadrature, probing, slopes
from ..simulation.scan import scan
from ..tuning.refocused import refocused
from .locks import locks
from .rivals import whole_cycles
from .whole import Judge

_AVERAGED_CYCLES = 40  # beyond this, XY8 has too many start times to simulate
_ALLOWANCE = 1.02  # on the time and the Rabi limit of a user's rival


class Entry(NamedTuple):
    """An experiment that does not exist is None. ``length`` is the time under drive, in µs."""

    random: Protocol | None
    known: Protocol | None
    length: float

    @property
    def played(self) -> Protocol:
        """The one that stands for the row, in its fidelity and its energy."""
        return self.random or as_protocol(self.known)


def _read_linearly(protocol: Protocol, center: float, pi_duration: float) -> Protocol:
    """The protocol with its closing π/2 pulse turned, or with one added."""
    if isinstance(protocol, Mixture):
        variants = (_read_linearly(each, center, pi_duration) for each in protocol.variants)
        return with_variants(protocol, variants)
    if isinstance(protocol, PulseTrain) and np.isclose(protocol.angles[-1:], np.pi / 2).any():
        return on_the_equator(protocol)
    x, y, _ = Quadrature.best(slopes(probing(protocol, center)).reshape(3, 2), "xy").axis
    closing = pulse(np.pi / 2, phase=np.arctan2(y, x) - np.pi / 2, duration=pi_duration / 2)
    return concatenate([protocol, closing])


def _ends_on_the_equator(protocol: Protocol) -> bool:
    return abs(float(scan(protocol, progress=False).z)) < 0.5


def entry_of(protocol: Protocol, judge: Judge) -> Entry:
    """A protocol that ends on the equator is read as it is. Any other gets both readouts."""
    if _ends_on_the_equator(protocol):
        return Entry(None, protocol, protocol.duration)
    linear = _read_linearly(protocol, judge.center, 0.5 / judge.max_rabi)
    return Entry(protocol, linear, protocol.duration)


def _strongest(makers: Iterable[Callable[[], Protocol]], judge: Judge) -> Protocol | None:
    """The setting with the most power on the sample, among those whose pulses fit."""
    made = []
    for make in makers:
        with suppress(ValueError):
            made.append(make())
    if len(made) < 2:
        return made[0] if made else None
    return max(made, key=lambda protocol: judge.linear(protocol, False).power)


def further_trains(judge: Judge) -> dict[str, Entry]:
    """UR, AXY, and XY8 with random phases or averaged over its start."""
    n, length = whole_cycles(judge.center, judge.duration, 8)
    timing: Any = {"n": n, "duration": length, "pi_duration": 0.5 / judge.max_rabi}
    settings: dict[str, list[Callable[[], Protocol]]] = {
        "UR": [partial(sequences.ur, order=k, **timing) for k in (4, 8, 16) if not n % k],
        "AXY": [partial(axy, harmonic=each, **timing) for each in (None, 1.1)],
        "random XY8": [partial(random_xy8, variants=8, **timing)],
    }
    best = {name: _strongest(makers, judge) for name, makers in settings.items()}
    entries = {name: entry_of(each, judge) for name, each in best.items() if each is not None}
    if n <= 2 * _AVERAGED_CYCLES:  # it is let off the time in which the qubit only waits
        with suppress(ValueError):
            entries["averaged XY8"] = Entry(None, averaged_xy8(**timing), length)
    return entries


def strong_qifs(judge: Judge, leak_db: float) -> dict[str, Entry]:
    """The strongest kernel, as the paper would play it and with echoes."""
    try:
        kernel = strongest(judge.center, judge.duration, leak_db=leak_db, max_rabi=judge.max_rabi)
        drives = {
            "strongest QIF": synthesize(kernel),
            "refocused QIF": refocused(kernel, judge.max_rabi, judge.sample, seed=0),
        }
    except ValueError as error:
        check.warn(f"the strongest and the refocused QIF are left out: {error}")
        return {}
    return {name: entry_of(drive, judge) for name, drive in drives.items()}


def _on_a_harmonic(judge: Judge, order: int) -> Protocol:
    n, length = whole_cycles(judge.center / order, judge.duration, 1)
    return sequences.cpmg(n, length, pi_duration=0.5 / judge.max_rabi)


def slow_rivals(judge: Judge, leak_db: float, pulses_fit: bool) -> dict[str, Entry]:
    """A lock with the QIF's leak; and what is left of pulses and locks under a low Rabi limit."""
    tried = locks(judge.center, judge.duration, judge.max_rabi, leak_db)
    found = [(judge.rough(lock), lock) for lock in tried]
    # The most power among those that are clean enough, and else the cleanest.
    best = {"tapered lock": min(found, key=lambda f: (max(f[0].leak_db, leak_db), -f[0].power))[1]}
    if not pulses_fit:
        best["tilted lock"] = max(found, key=lambda each: each[0].power)[1]
        lowest = 2 * int(judge.center / judge.max_rabi) + 1
        orders = [k for k in range(max(lowest, 3), lowest + 8, 2) if k <= 2 * judge.cycles]
        if train := _strongest([partial(_on_a_harmonic, judge, k) for k in orders], judge):
            best["CPMG harmonic"] = train
    return {name: entry_of(each, judge) for name, each in best.items()}


def detector_entry(given: Any, search: Callable[..., Protocol], duration: float) -> Entry:
    """The pair that was given, or one search for each kind of phase."""
    if isinstance(given, tuple):
        return Entry(given[0], given[1], given[0].duration)
    with warnings.catch_warnings(action="ignore", category=check.QIFWarning):  # a miss will show
        return Entry(search(), search(phase=0), duration)


def _admitted(name: str, given: Any, duration: float, max_rabi: float) -> Protocol:
    """A user's protocol. One that takes more than the others may draws a warning."""
    protocol = as_protocol(given, name)
    variants_of(protocol)[0][1].analysis.require_finite(name)
    if protocol.duration > _ALLOWANCE * duration or protocol.peak_rabi > _ALLOWANCE * max_rabi:
        check.warn(
            f"{name} takes {protocol.duration:.4g} µs and {protocol.peak_rabi:.4g} MHz, where the "
            f"others may take {duration:g} and {max_rabi:g}, so it is favoured"
        )
    return protocol


def checked_rivals(rivals: Any, duration: float, max_rabi: float) -> dict[str, Protocol]:
    """The user's own protocols by name."""
    check.instance("rivals", rivals, Mapping, "give them as {name: protocol}")
    for name in rivals:
        check.instance("each name in rivals", name, str, "give them as {name: protocol}")
    return {k: _admitted(f"the rival {k!r}", v, duration, max_rabi) for k, v in rivals.items()}


def checked_detectors(given: Any, duration: float, max_rabi: float) -> Any:
    """Whether to search; or the detector for a random phase, and that for a known one."""
    if isinstance(given, bool | np.bool_):
        return given
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"detectors must be True, False or a pair of protocols, got {given!r}")
    pair = tuple(_admitted("a detector", each, duration, max_rabi) for each in given)
    if _ends_on_the_equator(pair[0]) or not _ends_on_the_equator(pair[1]):
        raise ValueError("detectors must be one for a random phase, and then one for a known phase")
    return pair
