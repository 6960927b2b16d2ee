"""Protocols as versioned JSON."""

import dataclasses
import json
from typing import Any

import numpy as np

from .._files import MAX_JSON_BYTES, PathLike, read_json, replacing
from .._value import Value
from ..control.invariant_drive import InvariantDrive
from ..control.protocol import Protocol, as_protocol
from ..control.pulses import PulseTrain
from ..control.qif import QIFDrive
from ..control.waveform import Waveform
from ..design.bands import BandKernel
from ..design.kernel import SampledKernel
from ..tuning.refocusing import Protected

FORMAT, VERSION = "qutip_qif.protocol", 1
# These names and the classes' field names are the file format. Changing one needs a new
# VERSION, a migration in load, and a fixture.
_KINDS: dict[str, type] = {
    "bands": BandKernel,
    "samples": SampledKernel,
    "qif": QIFDrive,
    "protected": Protected,
    "invariant": InvariantDrive,
    "pulses": PulseTrain,
    "waveform": Waveform,
}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    for kind, cls in _KINDS.items():
        if isinstance(value, Value) and type(value) is cls:
            return {"kind": kind} | value.arguments()
    raise TypeError(f"cannot save a {type(value).__name__}; rebuild it with from_samples")


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    arguments = {name: _decode(part) for name, part in value.items() if name != "kind"}
    if (cls := _KINDS.get(str(value.get("kind")))) is None:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}; got {value.get('kind')!r}")
    # A missing field must not fall back on a default.
    if odd := arguments.keys() ^ {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"{value['kind']!r} has missing or unknown fields: {sorted(odd)}")
    return cls(**arguments)


def save(protocol: Protocol, path: PathLike) -> None:
    """Write a protocol as versioned JSON, exactly. The file is replaced whole or not at all.

    Parameters
    ----------
    protocol : Protocol
        Its numbers are stored as they are, in µs unless you chose another unit.
    path : str or path
        Where to write.

    Examples
    --------
    >>> qif.save(qif.cpmg(4, 4.0), "cpmg.json")
    >>> qif.load("cpmg.json") == qif.cpmg(4, 4.0)
    True
    """
    document = {"format": FORMAT, "version": VERSION, "protocol": as_protocol(protocol)}
    text = json.dumps(document, default=_encode, allow_nan=False)
    if len(text) >= MAX_JSON_BYTES:
        raise ValueError(f"this protocol needs more than the limit of {MAX_JSON_BYTES // 10**6} MB")
    with replacing(path) as (scratch,):
        scratch.write_text(text + "\n", encoding="utf-8")


def load(path: PathLike) -> Protocol:
    """Read a protocol that :func:`save` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        A file of at most 400 MB.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> qif.save(qif.idle(4.0), "idle.json")
    >>> qif.load("idle.json").duration
    4.0
    """
    document = read_json(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved protocol: it lacks "format": "{FORMAT}"')
    if (version := document.get("version")) != VERSION or isinstance(version, bool):
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads version {VERSION}; "
            "if the file is from a later release, upgrade qutip-qif"
        )
    try:
        return as_protocol(_decode(document.get("protocol")))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
