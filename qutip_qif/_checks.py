"""Argument checks. A message names the argument, the rule and the value received."""

import decimal
import math
import numbers
import re
import reprlib
import sys
import warnings
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np
import qutip
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")

#: Most oscillations in one protocol. A mix-up of Hz and µs lands above it.
MAX_CYCLES = 500_000
#: No spin is driven for fewer µs or at more MHz than this; such numbers are seconds and hertz.
_BRIEFEST, FASTEST = 1e-3, 2e4
_TIME, _RATE, _MHZ = r"[uµμ]s|microsecond", r"1/([uµμ]s|microsecond)", r"MHz|megahertz"
#: Our units for the arguments whose names hold these words; the last row is for all the others.
_OWN_UNITS = {
    r"amplitude|detuning|field|rms|signal": rf"rad(ian)?/({_TIME})|{_RATE}",
    r"freq|center|cutoff|rabi|band|park|carrier|^(fs?|low|high|width)$": rf"{_MHZ}|{_RATE}",
    r"duration|time|^t\d?$": _TIME,
    r"": rf"{_TIME}|rad(ian)?|(rad(ian)?|1)/({_TIME})|{_MHZ}",
}


class QIFWarning(UserWarning):
    """The result was computed, but it may not be what was asked for."""


def warn(message: str) -> None:
    """Issue a QIFWarning that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qutip_qif."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QIFWarning, stacklevel=level)


def round_down(value: float, digits: int) -> float:
    """Keep this many significant digits of an upper limit, without passing it."""
    return float(decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(repr(float(value))))


def round_up(value: float, digits: int) -> float:
    """Keep this many significant digits of a lower limit, without passing it."""
    return -round_down(-value, digits)


def microseconds(user: str, duration: float = math.inf, frequency: float = 0.0) -> None:
    """Warn if a function that holds a constant in µs or MHz seems to be given seconds or hertz."""
    if 0 < duration < _BRIEFEST or FASTEST < frequency < math.inf:
        given = (
            f"a time of {duration:.3g}"
            if duration < _BRIEFEST
            else f"a frequency of {frequency:.3g}"
        )
        warn(
            f"{user} works in µs and MHz only, and {given} looks like seconds or hertz; check the "
            "units"
        )


def _refuse_mask(name: str, value: Any) -> None:
    """NumPy would use what lies under a mask."""
    nested = isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value))
    if any(map(np.ma.is_masked, value if nested else [value])):
        raise ValueError(
            f"{name} has masked values, which cannot be left out here; fill or drop them"
        )


def unmasked(*columns: Any) -> list[Any]:
    """Equally long columns of data, less each row that a NumPy mask hides in any of them."""
    masks = [np.ma.getmaskarray(each) for each in columns if np.ma.is_masked(each)]
    if not masks or any(mask.shape != (len(columns[0]),) for mask in masks):
        return list(columns)
    kept = np.flatnonzero(~np.any(masks, axis=0))

    def rows(column: Any) -> Any:
        if isinstance(column, list | tuple):
            return [column[i] for i in kept] if len(column) == masks[0].size else column
        return column[kept] if np.shape(column) == masks[0].shape else column

    return [rows(column) for column in columns]


def without_unit(name: str, value: Any) -> Any:
    """The numbers of a pint or astropy quantity, or of xarray data. A foreign unit warns."""
    if isinstance(value, list | tuple | float | int) or type(value) is np.ndarray:
        return value
    labelled = isinstance(getattr(value, "attrs", None), dict)
    unit = (
        value.attrs.get("units")
        if labelled
        else getattr(value, "units", getattr(value, "unit", None))
    )
    if unit is None:
        return value
    text = str(unit).replace(" ", "")
    ours = next(units for names, units in _OWN_UNITS.items() if re.search(names, name))
    own = re.fullmatch(f"|1|dimensionless|{ours}", text)
    # A label such as "counts" says nothing that could be misread.
    if not own and (not labelled or re.fullmatch(r"[pnm]?s|[kMG]?Hz|rad/\w+|deg\w*|%", text)):
        warn(
            f"{name} has the unit {str(unit)!r}, which is dropped without conversion; give plain "
            "numbers, with times in µs, frequencies in MHz and fields in rad/µs"
        )
    return getattr(value, "magnitude", value)


def real(name: str, value: Any) -> float:
    if type(value) is not float:
        _refuse_mask(name, value)
        value = without_unit(name, value)
        if getattr(value, "ndim", None) == 0:
            value = np.asarray(value).item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {reprlib.repr(value)}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be greater than 0, got {number:g}")
    return number


def non_negative(name: str, value: Any) -> float:
    if (number := real(name, value)) < 0:
        raise ValueError(f"{name} must be 0 or more, got {number:g}")
    return number


def fraction(name: str, value: Any) -> float:
    if not 0 <= (number := real(name, value)) <= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {number:g}")
    return number


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number (an int), got {reprlib.repr(value)}")
    if (number := int(value)) < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,.0f}, got {number:,}")
    return number


def shots(value: Any, least: int = 1, most: float = math.inf) -> int:
    """A number of shots, which is often written as 1e6."""
    is_whole = isinstance(value, float) and value.is_integer()
    return count("shots", int(value) if is_whole else value, least, most)


def array(name: str, value: Any, *, complex_ok: bool = False) -> Array:
    """Return a finite, read-only copy, so that the caller's array is never touched."""
    _refuse_mask(name, value)
    try:
        values = np.array(without_unit(name, value))
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if values.dtype.kind not in ("iufc" if complex_ok else "iuf"):
        kind = "numbers" if complex_ok else "real numbers"
        raise TypeError(f"{name} must hold {kind}, got {reprlib.repr(value)}")
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    if not (finite := np.isfinite(values)).all():
        index = int(np.argmin(finite))
        raise ValueError(f"{name} must be finite, got {values.flat[index]} at index {index}")
    values.flags.writeable = False
    return values


def vector(name: str, value: Any, least: int = 1, *, complex_ok: bool = False) -> Array:
    values = np.atleast_1d(array(name, value, complex_ok=complex_ok))
    if values.ndim != 1 or values.size < least:
        raise ValueError(
            f"{name} must be one-dimensional with at least {least} value(s), "
            f"got shape {values.shape}"
        )
    return values


def increasing(name: str, value: Any, least: int = 2) -> Array:
    values = vector(name, value, least)
    if (falls := np.flatnonzero(np.diff(values) <= 0)).size:
        i = falls[0]
        raise ValueError(
            f"{name} must increase strictly, got {values[i]:g} then {values[i + 1]:g} "
            f"at index {i + 1}"
        )
    return values


def error_bars(name: str, value: Any, size: int) -> Array:
    """Return one positive standard error for each of ``size`` values."""
    errors = vector(name, value)
    if errors.size not in (1, size):
        raise ValueError(f"{name} must hold 1 or {size} values, got {errors.size}")
    positive(f"the smallest of {name}", errors.min())
    return np.broadcast_to(errors, size)


def band(name: str, value: Any) -> tuple[float, float]:
    edges = vector(name, value)
    if edges.size != 2 or not 0 <= edges[0] <= edges[1]:
        raise ValueError(f"{name} must be (low, high) with 0 <= low <= high, got {value!r}")
    return float(edges[0]), float(edges[1])


def same_length(**arrays: Any) -> None:
    lengths = {name: len(values) for name, values in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{' and '.join(lengths)} must be equally long, got {lengths}")


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def instance(name: str, value: Any, kind: type[T] | Any, hint: str) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}; {hint}")
    return value


def cycles(name: str, frequency: float, duration: float) -> None:
    """Refuse a job that is too large, before anything is allocated."""
    if not frequency * duration <= MAX_CYCLES:
        raise ValueError(
            f"the job is too large: {name} reaches a frequency of {frequency:.6g}, which is "
            f"{frequency * duration:.3g} cycles in a duration of {duration:g} (the limit is "
            f"{MAX_CYCLES:,}). Check the units: use MHz with µs, or Hz with s"
        )


def hermitian(name: str, value: Any) -> qutip.Qobj:
    """Return a constant, finite and Hermitian operator."""
    operator: qutip.Qobj = instance(name, value, qutip.Qobj, "give one such as qutip.sigmax() / 2")
    if not operator.isoper or operator.dims[0] != operator.dims[1]:
        raise ValueError(f"{name} must be a square operator, got dims={operator.dims}")
    matrix = array(name, operator.full(), complex_ok=True)
    if np.abs(matrix - matrix.conj().T).max() > 1e-12 * np.abs(matrix).max():
        raise ValueError(f"{name} must be Hermitian; for a jump, give a collapse operator in c_ops")
    return operator
