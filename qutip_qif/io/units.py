"""Units in headers and arguments. What is not recognised is never guessed."""

import re
import unicodedata
from collections.abc import Callable, Iterable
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


def _plain(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("\u2212", "-")
    unit = re.sub(r"[\s^*·{}]", "", unit).replace("\u2044", "/")
    return re.sub(r"(?i)hz|hertz", "Hz", re.sub(r"sec(ond)?s?", "s", unit))


def _prefixed(unit: str, base: str) -> float | None:
    prefix = unit.removesuffix(base)
    return _PREFIXES.get("k" if prefix == "K" else prefix) if unit.endswith(base) else None


def frequency(unit: str) -> float | None:
    """The factor to MHz."""
    # "mhz" and "MHZ" say nothing of milli or mega; only the exact spellings do.
    if re.fullmatch(r"(?i)\s*mhz\s*", unit) and unit.strip() not in ("mHz", "MHz", "Mhz"):
        return None
    scale = _prefixed(_plain(unit), "Hz")
    return scale and scale * 1e-6


def time(unit: str) -> float | None:
    """The factor to µs."""
    scale = _prefixed(_plain(unit), "s")
    return scale * 1e6 if scale and scale <= 1 else None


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
    if re.search(r"mhz|MHZ", unit):
        return None
    unit = re.sub(
        r"/(?:sqrt|rt|√)\(?(\w?Hz)\)?$|/(\w?Hz)\(?(?:1/2|0\.5)\)?$", r"/√\1\2", _plain(unit)
    )
    if unit.lower() == "dbc/hz":
        # L(f) is half of the phase's one-sided density, and the field is the phase's slope.
        return lambda f, level: (2 * np.pi * f) ** 2 * 2e6 * 10 ** (level / 10)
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


def in_header(name: str, parse: Callable[[str], T | None]) -> T | None:
    """The unit of a header such as "f (Hz)", "f [Hz]", "f / Hz", "f in Hz" or "f_Hz"."""
    name = name.strip()
    candidates: Iterable[str]
    if name.endswith((")", "]")) and (starts := [m.end() for m in re.finditer(r"[(\[]", name)]):
        candidates = [name[i:-1] for i in starts if name[i:-1].count("(") == name[i:-1].count(")")]
    else:
        candidates = []
    # Whatever stands before the unit must be a name: "1/Hz" and "rad/s" are no Hz and no s.
    tail = re.fullmatch(r"(?!rad\b)[^\W\d][\w .-]*?(?:\s*[/,]\s*| in |_)([^\s_]+)", name)
    for text in [*candidates, name, *([tail[1]] if tail else [])]:
        if (unit := parse(text)) is not None:
            return unit
    return None
