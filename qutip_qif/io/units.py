"""Units in headers and arguments. What is not recognised is never guessed."""

import re
import unicodedata
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._checks import Array
from ..models import nv

T = TypeVar("T")
#: Takes frequencies (MHz) and a file's values to a one-sided PSD in (rad/µs)²/MHz.
Density = Callable[[Array, Array], Array]
_PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "m": 1e-3,
    "": 1,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
}
_SPELLED = {"pico": "p", "nano": "n", "micro": "u", "milli": "m"}


def _from_capitals(unit: str) -> str:
    """What an instrument that has only capitals means. Its M is mega only for hertz."""
    if (
        not unit.replace("µ", "").replace("μ", "").isupper()
        or len(re.findall(r"[^\W\d]", unit)) < 2
    ):
        return unit
    unit = re.sub(r"[mg](?=hz|rad)", lambda prefix: prefix[0].upper(), unit.lower())
    return re.sub(r"(?<![a-z])([fpnuµμm]?)([tg])(?![a-z])", lambda m: m[1] + m[2].upper(), unit)


def _plain(unit: str) -> str:
    unit = _from_capitals(unit).replace("mhz", "MHz")
    unit = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("\u2212", "-")
    unit = re.sub(r"[\s^*·{}]", "", unit).replace("\u2044", "/")
    return re.sub(r"(?i)hz|hertz", "Hz", re.sub(r"sec(ond)?s?", "s", unit))


def _prefixed(unit: str, base: str) -> float | None:
    prefix = unit.removesuffix(base)
    return _PREFIXES.get("k" if prefix == "K" else prefix) if unit.endswith(base) else None


def frequency(unit: str) -> float | None:
    """The factor to MHz."""
    if (plain := _plain(unit)).startswith(("rad/", "krad/", "Mrad/", "Grad/")):
        prefix, _, per = plain.partition("rad/")
        return (scale := time(per)) and _PREFIXES[prefix] / (2 * np.pi * scale)
    scale = _prefixed(_plain(unit).replace("gHz", "GHz"), "Hz")
    return scale and scale * 1e-6


def time(unit: str) -> float | None:
    """The factor to µs."""
    unit = re.sub(
        r"(?i)^(pico|nano|micro|milli)(?=s)", lambda m: _SPELLED[m[1].lower()], unit.strip()
    )
    if unit in ("min", "minutes"):
        return 60e6
    scale = _prefixed(_plain(unit), "s")
    return scale * 1e6 if scale and scale <= 1 else None


def time_in_any_case(unit: str) -> float | None:
    """The factor to µs, of what is known to be a time. Elsewhere "uS" may be a conductance."""
    return time(unit) or time(unit.lower())


def _field(unit: str) -> float | None:
    """The factor to rad/µs."""
    unit = unit.removeprefix("(").removesuffix(")")
    if unit.startswith("rad/"):
        return (scale := time(unit[4:])) and 1 / scale
    for base, size in (
        ("T", nv.from_tesla(1.0)),
        ("G", nv.from_gauss(1.0)),
        ("Hz", 2e-6 * np.pi),
    ):
        if scale := _prefixed(unit, base):
            return scale * float(size)
    return None


def density(unit: str) -> Density | None:
    """The conversion of a spectral density."""
    unit = re.sub(
        r"/(?:sqrt|rt|√)\(?(\w?Hz)\)?$|/(\w?Hz)\(?(?:1/2|0\.5)\)?$", r"/√\1\2", _plain(unit)
    )
    if unit.lower() == "dbc/hz":
        # L(f) is half of the phase's one-sided density, and the field is the phase's slope.
        return lambda f, level: (2 * np.pi * f) ** 2 * 2e6 * 10 ** (level / 10)
    if level := re.fullmatch(r"(?i:db)(?:re\.?1?)?(?:\((.+Hz)\)|(.+))", unit):
        reference = density(level[1] or level[2])
        return reference and (lambda f, value: reference(f, np.ones(1)) * 10 ** (value / 10))
    if not (match := re.fullmatch(r"(.+)/(√?)(\w?Hz)", unit)) or not (width := frequency(match[3])):
        return None
    top, power = match[1], 2 if match[2] else 1
    if power == 1:
        squared = re.fullmatch(r"(rad)2(/\w?s)2|(.+)2()()", top)
        if not squared:
            return None
        top = "".join(part or "" for part in squared.groups())
    if top == "rad":
        return lambda f, value: (2 * np.pi * f) ** 2 * value**power / width
    if not (size := _field(top)):
        return None
    return lambda f, value: size**2 * value**power / width


def angle(unit: str) -> float | None:
    """The factor to radians."""
    if re.fullmatch(r"(?i)deg(rees?)?\.?|°", unit.strip()):
        return np.pi / 180
    return 1.0 if re.fullmatch(r"(?i)rad(ians?)?", unit.strip()) else None


def level(unit: str) -> str | None:
    """What kind of gain this is: "dB", "power" or "ratio"."""
    if re.fullmatch(r"(?i)db(m|[uµμm]?v|w|c|fs|r|u)?|decibels?", unit := unit.strip()):
        return "dB"
    if re.fullmatch(r"[munµμMUN]?W|[mµμ]?V(\^2|2|²)|power", unit):
        return "power"
    return "ratio" if re.fullmatch(r"(?i)ratio|lin(ear)?\.?|[mu]?V(/V)?|%|percent", unit) else None


KINDS: dict[str, Callable[[str], object]] = {
    "time": time,
    "frequency": frequency,
    "density": density,
    "angle": angle,
    "level": level,
}


def kind_of(unit: str) -> str | None:
    """Which of the KINDS a unit is of."""
    return next((kind for kind, parse in KINDS.items() if parse(unit)), None)


def bracketed(name: str) -> list[str]:
    """The text in each outermost pair of brackets."""
    found, depth, start = [], 0, 0
    for i, letter in enumerate(name):
        if letter in "([":
            start, depth = start if depth else i + 1, depth + 1
        elif letter in ")]" and depth:
            depth -= 1
            # In "(rad/s)^2/Hz" the brackets hold only a part of the unit.
            found += [name[start:i].strip()] * (
                not depth and name[i + 1 : i + 2] not in ("^", "/", "2")
            )
    return [text for text in found if text]


def written(name: str) -> list[str]:
    """All that could be the unit in "f (Hz) - Plot 0", "f [Hz]", "f / Hz", "f in Hz" or "f_Hz"."""
    name = re.sub(r"_per_|(?<=rad)_(?=[mun]?s$)|(?<=dBc)_(?=Hz$)", "/", name.strip())
    # Whatever stands before the unit must be a name: "1/Hz" and "rad/s" are no Hz and no s.
    tail = re.fullmatch(r"(?![kMG]?rad\b)[^\W\d][\w .-]*?(?:\s*[/,]\s*| in |[_ ])([^\s_]+)", name)
    rate = re.search(r"(?i)(\b|_)(per[ _]|(k?c|counts?|cts|photons)\s*/)", name)
    inner = re.findall(r"_([nup]s|[kMG]?Hz)(?=_)", name)
    found = [*bracketed(name), name, *([tail[1]] if tail and not rate else []), *inner]
    # In "pi_duration/ns", what stands before the slash is the end of the name, and no unit.
    after = re.fullmatch(r"([^\W\d_]{3,})/(.+)", tail[1]) if tail and not rate else None
    if after and not (kind_of(after[1]) or kind_of(after[0]) or after[1].endswith("rad")):
        found.append(after[2])
    if re.search(r"(?<![A-Za-z])dB(?![A-Za-z/])", name):  # it may stand beside the density's unit
        found = [f"dB {text}" if density(text) and text[:2] != "dB" else text for text in found]
    return found


def in_header(name: str, parse: Callable[[str], T | None]) -> T | None:
    """The unit of one kind that a column's name states."""
    return next((unit for text in written(name) if (unit := parse(text)) is not None), None)


def of_signal(name: str) -> tuple[str, float] | None:
    """The unit of a measured column, as a base and a factor: ("V", 0.001) for "error (mV)"."""
    if re.search(r"(?i)%|percent", name):
        return "%", 1.0
    name = re.sub(r"(?i)(counts?|cts|c|photons)(/| per )s(ec)?\b", "cps", name.replace("μ", "u"))
    name = re.sub(r"K(?=cps)", "k", re.sub(r"(?i)volts?\b", "V", name))
    for text in [*bracketed(name), *re.findall(r"[ _/]([^ _/]{2,}|V)$", name)]:
        if text.isupper() and len(text) > 1:  # in capitals, M is mega only for a rate
            text = re.sub(r"[vatw]$", lambda base: base[0].upper(), _from_capitals(text))
            text = re.sub(r"^m(?=c)", "M", text).replace("hz", "Hz")
        if unit := re.fullmatch(r"([pnumkM]?)(V|A|T|W|Hz|cps|counts)", text):
            return unit[2].replace("Hz", "cps"), _PREFIXES[unit[1]]
    return None
