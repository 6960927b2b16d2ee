"""Protocols as versioned JSON."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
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

_OTHER_FORMATS = {".csv", ".tsv", ".xlsx", ".npy", ".npz", ".mat", ".nc", ".h5", ".hdf5", ".wav"}
_OTHER_FORMATS |= {".pkl", ".pickle", ".qu", ".py", ".xml", ".png", ".pdf", ".svg", ".gz", ".zip"}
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
        Where to write. A suffix that promises another format, such as ``.csv``, draws a warning.

    Notes
    -----
    The file is ``{"format": "qutip_qif.protocol", "version": 1, "protocol": {"kind": ...}}``. It
    has version 1 if it holds only the first five kinds below, 3 or 4 if it holds a kind that is
    marked so, and otherwise version 2. These are the fields of each kind:

    - ``qif``: ``kernel``, ``mapping``.
    - ``protected``: ``kernel``, ``park``, ``depth``, ``phase``, ``ramp``.
    - ``pulses``: ``duration``, ``centers``, ``lengths``, ``angles``, ``phases``, ``shape``.
    - ``waveform``: ``knots``; ``powers``, a polynomial for each interval and axis; ``turn``.
    - ``invariant``: ``edges``; ``values`` of α − π, β + π/2, ε and Δ at 16 Gauss nodes in each
      interval.
    - ``joined``, ``repeated``: ``parts``; ``block`` and ``n``.
    - ``function``: ``edges``; ``values`` of hx, hy and hz at 16 Gauss nodes in each interval;
      ``jumps``.
    - ``robust``: ``kernel``; ``coefficients`` of the cubic B-splines of hx and hy;
      ``detuning``, ``drive_error``, ``max_rabi``, ``band``.
    - ``delivered`` (3): ``drive``, with its margins; ``window``, the times between which the
      sent drive lies.
    - ``robust for sample`` (3): those of ``robust``, and a ``sample``.
    - ``detector`` (3): ``coefficients``, ``duration``, ``centers``, ``phase``, ``guard``,
      ``reject``, ``max_rabi``, ``sample``, ``line``, ``carrier``.
    - ``stretched`` (3): ``drive``, ``factor``.
    - ``mixture``, ``random phases`` (3); ``draws`` (4): ``variants``, ``weights``; the second
      also has the ``plain`` train.
    - ``sample`` (3): ``spreads``; ``bath``, a row of frequencies and one of variances;
      ``rates`` into and out of |0⟩ and of dephasing.
    - ``spread``, ``measured spread`` (3): ``detuning``, ``drive_error``, ``shape``; or
      ``detunings``, ``drive_errors``, ``weights``.
    - ``refocused`` (4): ``kernel``; ``knots``, and the ``angles`` and ``rates`` of a cubic θ at
      them; ``max_rabi``, ``sample``.
    - ``carriers`` (a kernel; 4): ``carriers``, ``phases``; ``coefficients`` and ``steepness``
      of their envelopes; ``duration``, ``peak``, ``centers``, ``guard``, ``reject``,
      ``leak_db``.
    - ``bands`` (a kernel): ``centers``, ``cutoff``, ``duration``, ``weights``, ``phases``,
      ``peak``, ``window``.
    - ``samples`` (a kernel): ``samples`` of a spline of degree 7, ``duration``, ``scale``,
      ``delay``.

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
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        check.warn(
            f"{Path(path).name} will hold JSON, which load() reads, and no {suffix} data; call it "
            ".json. For samples of the drive use opx.iq_samples, or qutip-qif export --csv"
        )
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
