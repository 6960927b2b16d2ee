"""The rules of the device that the SDK's validation leaves out."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import _checks as check
from . import sdk
from .device import (
    CLOCK,
    INSTRUCTIONS,
    LONGEST,
    MEMORY,
    SCALES,
    SHORTEST,
    WORDS,
    Config,
    envelope,
    identifier,
    is_sampled,
    lookup,
    memory_used,
    output_of,
    plain,
    pulse_of,
    require_numbers,
    samples_of,
)

Operations = set[tuple[str, str]]  # each an element and the name of one of its operations


def _validate_pulse(config: Config, element: str, operation: str) -> None:
    output = output_of(config, element)
    pulse, what = (
        pulse_of(config, element, operation),
        f"operation {operation!r} of {element!r}",
    )
    length = check.real(f"the length of {what}", lookup(pulse, what, "length"))
    if length % CLOCK or not SHORTEST <= length <= LONGEST:
        raise ValueError(
            f"{what} lasts {length:g} ns, but a pulse must be a multiple of {CLOCK} ns from "
            f"{SHORTEST} to {LONGEST:,}; pad it with zeros"
        )
    if marker := pulse.get("digital_marker"):
        lookup(config, what, "digital_waveforms", marker)
    for name in pulse.get("waveforms", {}).values():
        count, entry = samples_of(config, name).shape[-1], config["waveforms"][name]
        if entry["type"] == "constant":
            continue
        native = 1e9 * (output.rate if output else 1)
        rate = check.positive(f"sampling_rate of {name!r}", entry.get("sampling_rate", native))
        if rate > native and output:
            raise ValueError(f"sampling_rate of {name!r} is {rate:g}, above the port's {native:g}")
        if abs(count - length * rate / 1e9) > 1e-3:
            raise ValueError(
                f"waveform {name!r} has {count} samples, but {length:g} ns at {rate:g} S/s take "
                f"{length * rate / 1e9:.6g}; correct the length or the samples"
            )
    if not output or not pulse.get("waveforms"):
        return
    samples = envelope(config, pulse)
    element_settings = config["elements"][element]
    if element_settings.get("intermediate_frequency") or element_settings.get("oscillator"):
        output.require(np.abs(samples).max(), what, "lower its amplitude")
        return
    # Unmodulated samples go out as they are, and the range has its negative end.
    channels = np.array([samples.real, samples.imag])
    if channels.min() < -output.full_scale or channels.max() > output.highest:
        output.require(np.abs(channels).max(), what, "lower its amplitude")


def _validate_memory(config: Config, element: str, memory: int) -> None:
    if (used := memory_used(config, element, memory)) > memory:
        raise ValueError(
            f"element {element!r} holds {used:,} samples, above the limit of {memory:,}; "
            "remove operations, or raise memory if your device has more"
        )


def operations_of(config: Config) -> Operations:
    """All the operations in a config."""
    check.instance("config", config, Mapping, "try opx.starter_config()")
    found = set()
    elements: Mapping[str, Any] = lookup(config, "config", "elements")
    check.instance("the config's elements", elements, Mapping, "see opx.starter_config()")
    for name, element in elements.items():
        table = element.get("operations", {}) if isinstance(element, Mapping) else None
        if not isinstance(table, Mapping):
            raise ValueError(f"config: elements/{name} and its operations must be dictionaries")
        found |= {(name, operation) for operation in table}
    return found


def _fault(rule: Callable[..., None], config: Config, element: str, detail: Any) -> str | None:
    try:
        rule(config, element, detail)
    except (ValueError, TypeError) as error:
        return str(error)
    except (AttributeError, KeyError, StopIteration) as error:
        return f"element {element!r} is not laid out as in an OPX configuration: {error!r}"
    return None


def review(config: Config, played: Operations, memory: int, others: bool = True) -> None:
    """Refuse a fault in what is played; and, with ``others``, warn of the first in the rest."""
    everything, doubts = operations_of(config) | played, []
    require_numbers(config)
    for element, operation in sorted(everything if others else played, key=str):
        if fault := _fault(_validate_pulse, config, element, operation):
            if (element, operation) in played:
                raise ValueError(fault)
            doubts.append(fault)
    for element in sorted({element for element, _ in (everything if others else played)}, key=str):
        if fault := _fault(_validate_memory, config, element, memory):
            if any(element == name for name, _ in played):
                raise ValueError(fault)
            doubts.append(fault)
    if doubts:
        check.warn(
            f"a part of the config that is not played as it stands may be refused: {doubts[0]}"
        )


def statements(message: Any) -> Iterator[tuple[str, Any]]:
    """Every part of a QUA program's protobuf, with its field's name."""
    for name, value in sdk.fields(message):
        several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        for part in value if several else [value]:
            if sdk.is_message(part):
                yield name, part
                yield from statements(part)


def _validate_size(program: Any, count: int) -> None:
    words = sum(max(variable.size, 1) for variable in program.qua_program.script.variables)
    if words > WORDS:
        raise ValueError(
            f"the program's variables take {words:,} words, above the controller's {WORDS:,}; "
            "use evenly spaced values, which need no array, or fewer"
        )
    if count > INSTRUCTIONS:
        raise ValueError(
            f"the program has {count:,} instructions, above the limit of {INSTRUCTIONS:,}; use "
            f"periods that are multiples of {CLOCK} ns, which become loops, or divide the "
            f"protocols among {math.ceil(count / INSTRUCTIONS)} or more experiments"
        )


def _warn_if_resized(config: Config, element: str, operation: str, play: Any) -> None:
    """The device can only lengthen samples, and only those of a port at 1 GS/s."""
    pulse, output = pulse_of(config, element, operation), output_of(config, element)
    cycles = float(sdk.member(play, "duration.literal.value") or np.inf)
    if (
        output
        and (output.rate > 1 or CLOCK * cycles < pulse["length"])
        and is_sampled(config, pulse)
    ):
        check.warn(
            f"operation {operation!r} of {element!r} has samples, which a duration can neither "
            "shorten nor change at 2 GS/s; its output may be corrupted"
        )


def _validate_program(config: Config, program: Any) -> Operations:
    """Check a program's names, literals and size, and return what it plays."""
    played, count = set(), 0
    for kind, part in statements(program.qua_program.script.body):
        count += kind == "statements"
        if kind == "qe":
            lookup(config, "the program", "elements", identifier("an element's name", part.name))
        elif kind in ("play", "measure"):
            if operation := sdk.member(part, "namedPulse.name" if kind == "play" else "pulse.name"):
                pulse_of(config, part.qe.name, identifier("an operation's name", operation))
                if kind == "play" and sdk.member(part, "duration") is not None:
                    _warn_if_resized(config, part.qe.name, operation, part)
                if not sdk.member(part, "amp.v0.variable"):  # or its own size says nothing
                    played.add((part.qe.name, operation))
        elif kind in ("time", "duration") and (text := sdk.member(part, "literal.value")):
            if kind == "duration" and CLOCK * float(text) > LONGEST:
                raise ValueError(f"the program stretches a pulse beyond {LONGEST:,} ns")
            if float(text) < SHORTEST // CLOCK:
                raise ValueError(
                    f"the program has a wait or duration of {text} cycles; the least is 4"
                )
        elif kind == "v0":
            scale = float(sdk.member(part, "literal.value") or 0)
            if not SCALES[0] <= scale <= SCALES[1]:
                raise ValueError(f"the program scales a pulse by {scale:g}; stay within [-2, 2)")
    _validate_size(program, count)
    return played


def validate_played(config: Config, program: Any, memory: int) -> None:
    """Check a program and what it plays, and nothing else in the config."""
    review(config, _validate_program(config, program), memory, others=False)


def validate(config: Config, program: Any = None, *, memory: int = MEMORY) -> None:
    """Check the rules of the device that the SDK's own validation lets through.

    - A pulse lasts a multiple of 4 ns, from 16 ns, and a wait at least 4 cycles.
    - An amplitude lies within ±0.5 V, ±2.5 V amplified, or ±1 on an MW-FEM, after offsets and mixer
      correction. An amplitude scale is from -2 to just below 2.
    - Samples are real and finite, as many as the length and the rate call for, at a rate that the
      port has, and within the memory.
    - A program has at most 16,000 words of variables and 20,000 instructions.
    - Every element, operation, pulse and waveform exists.

    Parameters
    ----------
    config : dict
        An OPX configuration.
    program : qm.Program, optional
        Also check its elements, operations, size, and literal waits and amplitude scales. A
        fault in an operation that it does not play is then only a warning.
    memory : int
        The samples that one element may hold.

    Raises
    ------
    ValueError
        With the figure, the limit and the remedy.

    Examples
    --------
    >>> qif.opx.validate(qif.opx.starter_config())
    """
    everything, config = operations_of(config), plain(config)
    review(config, everything if program is None else _validate_program(config, program), memory)
