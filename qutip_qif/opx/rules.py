"""The rules of the device that the SDK's validation leaves out."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import _checks as check
from .device import (
    CLOCK,
    LONGEST,
    MEMORY,
    SCALES,
    SHORTEST,
    Config,
    Output,
    envelope,
    identifier,
    lookup,
    memory_used,
    output_of,
    pulse_of,
    samples_of,
)


def _validate_pulse(config: Config, element: str, operation: str, output: Output | None) -> None:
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
    if output and pulse.get("waveforms"):
        output.require(np.abs(envelope(config, pulse)).max(), what, "lower its amplitude")


def statements(message: Any) -> Iterator[tuple[str, Any]]:
    """Every part of a QUA program's protobuf, with its field's name."""
    for field, value in message.ListFields():
        for part in (
            [value] if hasattr(value, "ListFields") else value if field.message_type else []
        ):
            if hasattr(part, "ListFields"):
                yield field.name, part
                yield from statements(part)


def _validate_program(config: Config, program: Any) -> None:
    for kind, part in statements(program.qua_program.script.body):
        if kind == "qe":
            lookup(config, "the program", "elements", identifier("an element's name", part.name))
        elif kind in ("play", "measure"):
            operation = part.namedPulse.name if kind == "play" else part.pulse.name
            if operation:
                pulse_of(config, part.qe.name, identifier("an operation's name", operation))
        elif kind in ("time", "duration") and (
            text := getattr(getattr(part, "literal", 0), "value", "")
        ):
            if float(text) < SHORTEST // CLOCK:
                raise ValueError(
                    f"the program has a wait or duration of {text} cycles; the least is 4"
                )
        elif (
            kind == "v0"
            and part.literal.value
            and not SCALES[0] <= float(part.literal.value) <= SCALES[1]
        ):
            raise ValueError(
                f"the program scales a pulse by {part.literal.value}; stay within [-2, 2)"
            )


def validate(config: Config, program: Any = None, *, memory: int = MEMORY) -> None:
    """Check the rules of the device that the SDK's own validation lets through.

    Those are pulse lengths, amplitudes, sample counts and rates, waveform memory, complex
    samples, and names that refer to nothing.

    Parameters
    ----------
    config : dict
        An OPX configuration.
    program : qm.Program, optional
        Also check its elements, operations, and literal waits and amplitude scales.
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
    check.instance("config", config, Mapping, "try opx.starter_config()")
    try:
        for name, element in lookup(config, "config", "elements").items():
            output = output_of(config, name)
            for operation in element.get("operations", {}):
                _validate_pulse(config, name, operation, output)
            if (used := memory_used(config, name)) > memory:
                raise ValueError(
                    f"element {name!r} holds {used:,} samples, above the limit of {memory:,}; "
                    "remove operations, or raise memory if your device has more"
                )
    except (AttributeError, KeyError, StopIteration) as error:
        raise ValueError(f"config is not laid out as an OPX configuration: {error!r}") from None
    if program is not None:
        _validate_program(config, program)
