"""Several protocols in the waveform memory of one element."""

import itertools
from typing import Any

import numpy as np

from ..control.protocol import Protocol
from ..control.stretching import Stretched
from . import device
from .bridge import DoesNotFit, Shared, export
from .device import Config
from .pulses import Export

_EDGES = 0.002  # the share of its samples that is kept free for a protocol that reuses another's


def _sampled(protocol: Protocol) -> float:
    """The µs that need samples. Pulse trains need next to none."""
    return float(protocol.duration * np.any(protocol.analysis.bandwidths > 0))


def _blocks(protocol: Protocol) -> set[Protocol]:
    """The parts of a protocol that need samples, each once."""
    parts = [part for part, _ in protocol.analysis.parts]
    if parts[0] is protocol:
        return {protocol} if _sampled(protocol) else set()
    return set().union(*map(_blocks, parts))


def _leaders(protocols: list[Protocol]) -> list[int]:
    """For each protocol, the longest that is made of the same smooth parts."""
    blocks = [frozenset(_blocks(each)) for each in protocols]
    longest: dict[frozenset[Protocol], int] = {}
    for i in np.argsort([-each.duration for each in protocols], kind="stable").tolist():
        longest.setdefault(blocks[i], i)
    return [longest[each] if each else i for i, each in enumerate(blocks)]


def _sources(protocols: list[Protocol]) -> list[int]:
    """For each protocol, the shortest stretch of the same drive. The device can only lengthen."""
    drives = [each.drive if isinstance(each, Stretched) else each for each in protocols]
    shortest: dict[Protocol, int] = {}
    for i in np.argsort([each.duration for each in protocols], kind="stable").tolist():
        shortest.setdefault(drives[i], i)
    return [shortest[drive] if _sampled(drive) else i for i, drive in enumerate(drives)]


def _waveforms(pulses: Export) -> tuple[str, ...]:
    operations = {operation for operation, _ in pulses.schedule if operation}
    played = (device.pulse_of(pulses.config, pulses.element, each) for each in operations)
    return tuple(sorted({name for pulse in played for name in pulse["waveforms"].values()}))


def export_all(
    named: dict[str, Protocol], config: Config, element: str, options: dict[str, Any]
) -> list[Export]:
    """Export each protocol into one config, with the same smooth parts stored once if they can be.

    They cannot if they fall differently on the clock, or in another frame.
    """
    attempt, leaders = dict(config), _leaders(list(named.values()))
    try:
        exports = _export_all(named, attempt, element, dict(options), leaders)
    except ValueError:
        if leaders == (apart := list(range(len(leaders)))):
            raise
        exports = _export_all(named, attempt := dict(config), element, dict(options), apart)
    config.update(attempt)
    return exports


def how_many_fit(
    groups: list[list[Protocol]], config: Config, element: str, options: dict[str, Any]
) -> int:
    """How many of the longest protocols, each a group of variants, fit together though all do not.

    This halves their number until they do, and raises if the longest does not fit alone.
    """
    groups = sorted(groups, key=lambda variants: -variants[0].duration)
    while True:
        groups = groups[: len(groups) // 2]
        named = {f"qif_trial{i}": each for i, each in enumerate(itertools.chain(*groups))}
        try:
            export_all(named, device.plain(config), element, dict(options))
            return len(groups)
        except DoesNotFit:
            if len(groups) == 1:
                raise


def _export_all(
    named: dict[str, Protocol],
    config: Config,
    element: str,
    options: dict[str, Any],
    leaders: list[int],
) -> list[Export]:
    names, protocols = list(named), list(named.values())
    memory = options.get("memory", device.MEMORY)
    reserve, calibration = options.pop("reserve", 0), options.pop("calibration")
    sources = list(range(len(protocols)))
    needs = np.array([_sampled(each) for each in protocols])
    if leaders != sources:
        needs = np.array([sum(map(_sampled, _blocks(each))) for each in protocols], float)
    needs[[i for i, leader in enumerate(leaders) if leader != i]] *= _EDGES

    def free() -> int:
        return memory - reserve - device.memory_used(config, element, memory)

    # Scaling the volts scales the field only behind a linear amplifier, and a port at 2 GS/s
    # cannot stretch samples.
    output = device.output_of(config, element)
    may_stretch = calibration.curve is None and output is not None and output.rate == 1
    if any(isinstance(each, Stretched) for each in protocols) and 2000 * needs.sum() > free():
        sources = _sources(protocols) if may_stretch else sources
    needs[[i for i, source in enumerate(sources) if source != i]] = 0
    exports: dict[int, Export] = {}

    def store(i: int) -> None:
        later = needs[[k for k in range(needs.size) if k not in exports]].sum()
        kept = int(free() * (1 - needs[i] / later)) if needs[i] else 0
        own: Any = options | {"reserve": reserve + max(kept, 0), "element": element}
        own["name"] = names[i]
        shared = Shared(calibration, exact=leaders.count(leaders[i]) > 1)
        if leader := exports.get(leaders[i]):
            shared = shared._replace(waveforms=_waveforms(leader))
            own |= {"steps": [leader.step], "reserve": reserve}
        exports[i] = export(protocols[i], config, calibration=shared, **own)
        config.update(exports[i].config)

    # Pulse trains need little memory but cannot do with less, so they go first.
    for i in sorted(range(len(protocols)), key=lambda i: (leaders[i] != i, needs[i])):
        if sources[i] == i:
            store(i)
    for i, source in enumerate(sources):
        if source != i and len(exports[source].schedule) == 1:
            exports[i] = exports[source]._stretched(protocols[i])
        elif source != i:
            store(i)
    return [exports[i] for i in sorted(exports)]
