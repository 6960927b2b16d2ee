"""What a config says about an element, its pulses and its memory."""

import numbers
import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._files import PathLike, read_json

Config = dict[str, Any]
CLOCK, SHORTEST = 4, 16  # ns
LONGEST = CLOCK * (2**24 - 1)
MEMORY = 65_000  # samples for each element
SCALES = -2, 2 - 2**-16
WORDS = 16_000  # of QUA variables
INSTRUCTIONS = 20_000  # no figure is published; this is our own cautious one
MAX_MEGAHERTZ = 400  # of an oscillator, at 1 GS/s
DIGITAL_LEAD = 136  # ns by which a marker leaves before its analog pulse
MW_LAGS = {1: 141, 2: 161, 3: 141}  # ns by which an MW-FEM lags an LF-FEM, in each band
_MAX_RUNS = 100
_NUMBERS = {"offset", "delay", "buffer", "length", "sampling_rate", "time_of_flight", "band"}
_NUMBERS |= {"intermediate_frequency", "lo_frequency", "LO_frequency"}
_OPTIONAL = {"intermediate_frequency", "lo_frequency", "time_of_flight"}
_NAMED = ("operations", "pulses", "waveforms", "elements", "Inputs", "weights")  # users' own keys
_NUMBERED = re.compile(r"fems|crosstalk|upconverters|(analog|digital|RF)_(in|out)puts")


def _key(key: Any, within: Any) -> Any:
    """A key as the config had it. JSON and the SDK's scripts write port numbers as strings."""
    is_port = isinstance(key, str) and key.isdecimal() and _NUMBERED.fullmatch(str(within))
    return int(key) if is_port else plain(key)


def plain(value: Any, key: Any = "") -> Any:
    """A deep copy in Python's own types, which is what a serialised script can run."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_key(name, key): plain(part, name) for name, part in value.items()}
    if type(value) is list and all(type(part) is float for part in value):
        return value.copy()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    if value is not None and not isinstance(value, str | numbers.Number):
        raise TypeError(f"config must hold plain data, got a {type(value).__name__}")
    return value


def require_numbers(part: Any, path: str = "") -> None:
    """Refuse a setting that must be a number and is none, by its key."""
    entries = part.items() if isinstance(part, Mapping) else enumerate(part)
    for key, value in entries:
        place = f"{path}/{key}".lstrip("/")
        if (
            key in _NUMBERS
            and not path.endswith(_NAMED)
            and (value is not None or key not in _OPTIONAL)
        ):
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value:
                raise ValueError(f"config: {place} must be a number, got {reprlib.repr(value)}")
        elif isinstance(value, Mapping) or (path == "mixers" and isinstance(value, list)):
            require_numbers(value, place)


def read_config(path: PathLike) -> Config:
    """Read a config from JSON, which has lost its integer keys and its tuples.

    Parameters
    ----------
    path : str or path
        What ``json.dump(config, file)`` wrote.

    Returns
    -------
    dict

    Examples
    --------
    >>> import json, pathlib
    >>> _ = pathlib.Path("config.json").write_text(json.dumps(qif.opx.starter_config()))
    >>> qif.opx.read_config("config.json")["elements"]["RF"]["singleInput"]
    {'port': ('con1', 3)}
    """
    config = restored(check.instance(str(path), read_json(path), dict, "write it with json.dump"))
    require_numbers(config)
    return config


def restored(value: Any, key: str = "") -> Any:
    """A config from JSON, with its integer keys and its tuples."""
    if isinstance(value, dict):
        return {_key(name, key): restored(part, name) for name, part in value.items()}
    if isinstance(value, list):
        is_port = len(value) in (2, 3) and isinstance(value[0], str)
        return tuple(value) if is_port else [restored(part) for part in value]
    return value


def identifier(what: str, name: Any) -> str:
    """A name that is safe in a script: the SDK writes names there without escaping them."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.+/#: -]+", name):
        raise ValueError(
            f"{what} must be made of letters, digits, spaces and _ . + / # : -, got {name!r}"
        )
    return name


def lookup(table: Any, what: str, *keys: Any) -> Any:
    """``table[key][key]…``, or an error that lists what is there."""
    for key in keys:
        if not isinstance(table, Mapping) or not isinstance(key, str | int) or key not in table:
            known = list(table)[:12] if isinstance(table, Mapping) else []
            raise ValueError(f"{what}: the config has no {key!r} there, only {known}")
        table = table[key]
    return table


@dataclass(frozen=True)
class Output:
    """An element's analog output.

    ``full_scale`` and ``offset`` are in volts (fractions of full scale on an MW-FEM), ``rate``
    in samples a nanosecond, and ``gain`` is the most that a mixer correction adds. ``lag`` is the
    delay in ns that the config tells of, and ``filtered`` whether a filter may add to it.
    """

    channels: tuple[str, ...]
    full_scale: float
    unit: str
    rate: float
    offset: float
    gain: float
    lag: float
    filtered: bool

    @property
    def resolution(self) -> float:
        """One step of the 16-bit converter."""
        return self.full_scale / 2**15

    @property
    def highest(self) -> float:
        """The largest sample. Only an MW-FEM reaches its full scale on both sides."""
        return self.full_scale - self.resolution * (self.unit == "V")

    @property
    def limit(self) -> float:
        """The largest |I + iQ| that cannot clip, at any phase of the carrier."""
        return (self.highest - self.offset) / self.gain

    def require(self, peak: float, what: str, remedy: str) -> None:
        """Refuse an amplitude that would clip."""
        if peak > self.limit:
            digits = 4 if peak > 1.001 * self.limit else 7
            raise ValueError(
                f"{what} needs {peak:.{digits}g} {self.unit}, above the limit of "
                f"{self.limit:.{digits}g} "
                f"{self.unit} (after offsets and mixer correction); {remedy}"
            )


def output_of(config: Config, name: str) -> Output | None:
    """The output of a mixer, Octave, MW-FEM or single-port element."""
    what = f"element {name!r}"
    element, gain = lookup(config, what, "elements", name), 1.0
    if element.get("mixInputs"):
        inputs = element["mixInputs"]
        ports = [lookup(inputs, what, channel) for channel in "IQ"]
        source = element | config.get("oscillators", {}).get(element.get("oscillator"), {})
        entries = config.get("mixers", {}).get(inputs.get("mixer") or source.get("mixer"), [])
        used = [
            e
            for e in entries
            if e.get("intermediate_frequency") == source.get("intermediate_frequency")
        ]
        rows = np.reshape([entry["correction"] for entry in used or entries] or [1, 0], (-1, 2))
        gain = float(np.linalg.norm(rows, axis=1).max())
    elif element.get("RF_inputs"):
        octave, number = next(iter(element["RF_inputs"].values()))
        wiring = lookup(config, what, "octaves", octave)
        rf = lookup(wiring, what, "RF_outputs", number)
        if "I_connection" in rf:
            ports = [rf["I_connection"], lookup(rf, what, "Q_connection")]
        else:
            box = lookup(wiring, what, "connectivity")
            ports = [(*([box] if isinstance(box, str) else box), 2 * number - k) for k in (1, 0)]
    elif kinds := [kind for kind in ("MWInput", "singleInput") if element.get(kind)]:
        ports = [lookup(element, what, kinds[0], "port")]
    else:
        return None
    settings = []
    for controller, *fem, number in ports:
        module = lookup(config, what, "controllers", controller, *(["fems", *fem] if fem else []))
        settings.append(lookup(module, what, "analog_outputs", number))
    microwave = "MWInput" in element
    amplified = all(port.get("output_mode") == "amplified" for port in settings)
    return Output(
        ("single",) if "singleInput" in element else ("I", "Q"),
        1.0 if microwave else 2.5 if amplified else 0.5,
        "of full scale" if microwave else "V",
        min(port.get("sampling_rate", 1e9) for port in settings) / 1e9,
        max(abs(port.get("offset", 0)) for port in settings),
        gain,
        float(np.mean([port.get("delay", 0) for port in settings]))
        + (MW_LAGS.get(settings[0].get("band"), MW_LAGS[1]) if microwave else 0),
        any(any((port.get("filter") or {}).values()) for port in settings),
    )


def intermediate_frequency(config: Config, element: str) -> float:
    """Of an element or of its oscillator, in Hz."""
    what = f"element {element!r}"
    settings = lookup(config, what, "elements", element)
    if settings.get("oscillator"):
        settings = lookup(config, what, "oscillators", settings["oscillator"])
    if (hertz := settings.get("intermediate_frequency")) is None:
        raise ValueError(f"{what} needs an intermediate_frequency, so that it can be tuned")
    return hertz


def local_oscillator(config: Config, element: str) -> float:
    """The frequency in Hz that is added to the intermediate one; 0 if the config tells of none."""
    what = f"element {element!r}"
    settings = lookup(config, what, "elements", element)
    if settings.get("RF_inputs"):
        octave, number = next(iter(settings["RF_inputs"].values()))
        return lookup(config, what, "octaves", octave, "RF_outputs", number).get("LO_frequency", 0)
    if settings.get("MWInput"):
        box, fem, number = settings["MWInput"]["port"]
        port = lookup(config, what, "controllers", box, "fems", fem, "analog_outputs", number)
        chosen = port.get("upconverters", {}).get(settings["MWInput"].get("upconverter", 1), {})
        return chosen.get("frequency") or port.get("upconverter_frequency", 0)
    shared = config.get("oscillators", {}).get(settings.get("oscillator"), {})
    return (settings.get("mixInputs") or {}).get("lo_frequency") or shared.get("lo_frequency") or 0


def require_frequencies(config: Config, element: str, hertz: Array) -> None:
    """Refuse intermediate frequencies that the port cannot make."""
    output = output_of(config, element)
    limit = MAX_MEGAHERTZ * (output.rate if output else 1)
    if (top := np.abs(hertz).max() / 1e6) > limit:
        raise ValueError(
            f"element {element!r} would need an intermediate frequency of {top:.4g} MHz, above "
            f"{limit:g}; check the units, or move its local oscillator"
        )


def pulse_of(config: Config, element: str, operation: str) -> dict[str, Any]:
    """The pulse that an operation plays."""
    what = f"operation {operation!r} of element {element!r}"
    name = lookup(config, what, "elements", element, "operations", operation)
    return lookup(config, what, "pulses", name)


def samples_of(config: Config, name: str) -> Array:
    """A waveform's samples; a constant has one, and an array of waveforms one row each."""
    what = f"waveform {name!r}"
    entry = lookup(config, what, "waveforms", name)
    key = {"constant": "sample", "array": "samples_array"}.get(
        lookup(entry, what, "type"), "samples"
    )
    values = np.atleast_1d(check.array(what, lookup(entry, what, key), complex_ok=True))
    if values.dtype.kind == "c" or not values.size:
        raise ValueError(f"{what} must hold real samples; the SDK would drop an imaginary part")
    return values


def waveform(values: list[float], rate: float | None) -> Config:
    """The config entry of a constant, or of samples at a reduced rate or the port's own."""
    if len(values) == 1:
        return {"type": "constant", "sample": values[0]}
    if np.count_nonzero(np.diff(np.diff(values) == 0)) > _MAX_RUNS:
        # The SDK serialises runs of equal samples as a sum of lists, and Python cannot compile
        # one with thousands of terms. A nudge far below one bit breaks up the runs.
        values = (values + 2.0**-40 * (np.arange(len(values)) % 2)).tolist()
    # With neither key, the compiler may compress the samples at a loss.
    exactly = {"sampling_rate": rate} if rate else {"max_allowed_error": 0.0}
    return {"type": "arbitrary", "samples": values} | exactly


def envelope(config: Config, pulse: dict[str, Any]) -> Array:
    """I + iQ of a pulse, or its single waveform."""
    names = pulse.get("waveforms", {})
    parts = [samples_of(config, name) * (1j if key == "Q" else 1) for key, name in names.items()]
    if len({part.shape for part in parts} - {(1,)}) > 1:
        raise ValueError(f"waveforms {list(names.values())} must be equally long")
    return sum(parts, np.zeros(1, complex))


def is_sampled(config: Config, pulse: dict[str, Any]) -> bool:
    """Whether a pulse has samples. Only one without can be played for any duration."""
    entries = (config["waveforms"][name] for name in pulse.get("waveforms", {}).values())
    return any(entry["type"] != "constant" for entry in entries)


def memory_used(config: Config, element: str, memory: int = MEMORY) -> int:
    """The samples that an element's waveforms take, counting I and Q apart.

    The compiler may compress a waveform. Nothing tells by how much, so each counts in full,
    unless it could only ever fit that way.
    """
    operations = lookup(config, f"element {element!r}", "elements", element).get("operations", {})
    pulses = [config.get("pulses", {}).get(name, {}) for name in operations.values()]
    names = {name for pulse in pulses for name in pulse.get("waveforms", {}).values()}
    entries = [config.get("waveforms", {}).get(name, {}) for name in names]
    sizes = [np.size(entry.get("samples", entry.get("samples_array", 0))) for entry in entries]
    return sum(size for size, entry in zip(sizes, entries) if size <= memory or not _lossy(entry))


def _lossy(waveform: Config) -> bool:
    exact = "sampling_rate" in waveform or waveform.get("is_overridable")
    return not exact and waveform.get("max_allowed_error") != 0
