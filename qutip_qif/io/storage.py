"""Protocols as versioned JSON."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np

from .._files import MAX_JSON_BYTES, PathLike, read_json, replacing
from .._numerics.survey import Survey
from ..control.composition import Concatenation, Repetition
from ..control.delivered import Delivered
from ..control.function_drive import FunctionDrive
from ..control.invariant_drive import InvariantDrive
from ..control.mixture import Draws, Mixture
from ..control.protocol import Protocol, as_protocol
from ..control.pulses import PulseTrain
from ..control.qif import QIFDrive
from ..control.selective import RandomPhases
from ..control.stretching import Stretched
from ..control.waveform import Waveform
from ..design.bands import BandKernel
from ..design.carriers import CarrierKernel
from ..design.kernel import Kernel, SampledKernel
from ..noise.spread import MeasuredSpread, Spread
from ..tuning.design_sample import DesignSample
from ..tuning.detector import Detector
from ..tuning.refocused import Refocused
from ..tuning.refocusing import Protected
from ..tuning.robust import Robust, RobustForSample

FORMAT = "qutip_qif.protocol"
# These names and the classes' field names are the file format. Changing one needs a new
# version, a migration in load, and a fixture.
_KINDS_BY_VERSION: dict[int, dict[str, type]] = {
    1: {
        "bands": BandKernel,
        "samples": SampledKernel,
        "qif": QIFDrive,
        "protected": Protected,
        "invariant": InvariantDrive,
        "pulses": PulseTrain,
        "waveform": Waveform,
    },
    2: {
        "joined": Concatenation,
        "repeated": Repetition,
        "function": FunctionDrive,
        "robust": Robust,
    },
    3: {
        "delivered": Delivered,
        "spread": Spread,
        "measured spread": MeasuredSpread,
        "sample": DesignSample,
        "robust for sample": RobustForSample,
        "detector": Detector,
        "stretched": Stretched,
        "mixture": Mixture,
        "random phases": RandomPhases,
    },
    4: {"carriers": CarrierKernel, "refocused": Refocused, "draws": Draws},
}
_SAMPLES_A_CYCLE = 24  # of a user's own kernel, which its spline then holds to 1e-9
VERSION = max(_KINDS_BY_VERSION)
_KINDS = {kind: cls for kinds in _KINDS_BY_VERSION.values() for kind, cls in kinds.items()}
_NAMES = {cls: (kind, v) for v, kinds in _KINDS_BY_VERSION.items() for kind, cls in kinds.items()}


def _encode(value: Any, versions: set[int]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Protocol) and type(value) not in _NAMES and not value.ideal_pulses.size:
        # A user's own class is stored as its values, never as code.
        value = FunctionDrive.of(Survey(value.analysis.panels, value.analysis.edges))
    if isinstance(value, Kernel) and type(value) not in _NAMES:
        count = int(_SAMPLES_A_CYCLE * value.bandwidth * value.duration) + 256
        value = SampledKernel(value(np.linspace(0, value.duration, count)), value.duration)
    if type(value) not in _NAMES:
        raise TypeError(
            f"cannot save a {type(value).__name__}; rebuild it from from_function, pulse and "
            "concatenate"
        )
    kind, version = _NAMES[type(value)]
    versions.add(version)
    return {"kind": kind} | value.arguments()


def _decode(value: Any) -> Any:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_decode(part) for part in value]
    if not isinstance(value, dict):
        return value
    arguments = {name: _decode(part) for name, part in value.items() if name != "kind"}
    if (cls := _KINDS.get(str(value.get("kind")))) is None:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}; got {value.get('kind')!r}")
    # A missing field must not fall back on a default.
    if odd := arguments.keys() ^ {field.name for field in dataclasses.fields(cls)}:
        raise ValueError(f"{value['kind']!r} has missing or unknown fields: {sorted(odd)}")
    return cls(**arguments)


def as_text(protocol: Protocol) -> str:
    """The content of a protocol's file."""
    as_protocol(protocol)
    versions: set[int] = set()
    body = json.dumps(protocol, default=lambda value: _encode(value, versions), allow_nan=False)
    # The lowest version that holds it, so that earlier releases can read what they know.
    return f'{{"format": "{FORMAT}", "version": {max(versions)}, "protocol": {body}}}'


def save(protocol: Protocol, path: PathLike) -> None:
    """Write a protocol as versioned JSON, exactly. The file is replaced whole or not at all.

    Parameters
    ----------
    protocol : Protocol
        Its numbers are stored as they are, in µs unless you chose another unit. Your own
        subclass is stored as :func:`from_function` would hold it.
    path : str or path
        Where to write.

    Examples
    --------
    >>> qif.save(qif.cpmg(4, 4.0), "cpmg.json")
    >>> qif.load("cpmg.json") == qif.cpmg(4, 4.0)
    True
    """
    if hasattr(protocol, "to_netcdf"):
        raise TypeError("save writes protocols; write a result with its own to_netcdf(path)")
    text = as_text(protocol)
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
    try:
        document = read_json(path)
    except ValueError:
        if str(path).endswith(".nc"):
            raise ValueError(
                f"{path} is not a saved protocol; open a result with xarray.load_dataset(path)"
            ) from None
        raise
    return from_document(document, path)


def from_document(document: Any, path: PathLike) -> Protocol:
    """The protocol in parsed JSON. Errors name ``path`` as its source."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'{path} is not a saved protocol: it lacks "format": "{FORMAT}"')
    if (version := document.get("version")) not in list(_KINDS_BY_VERSION) or version is True:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads 1 to {VERSION}; "
            "if the file is from a later release, upgrade qutip-qif"
        )
    try:
        as_protocol(protocol := _decode(document.get("protocol")))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return protocol
