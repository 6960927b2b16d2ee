"""The standard pulse sequences. Each takes |0⟩ back to |0⟩.

A sequence opens with a π/2 about x at its very start and ends with the π/2 that undoes it.
The π/2 pulses have the Rabi frequency of the π pulses and half their length.
"""

import numpy as np

from .. import _checks as check
from .._checks import Array
from .protocol import Protocol
from .pulses import PulseTrain

MAX_PULSES = 100_000
_X, _Y = 0.0, np.pi / 2
XY8 = [_X, _Y, _X, _Y, _Y, _X, _Y, _X]


def _sequence(
    fractions: Array, phases: Array, duration: float, pi_duration: float, shape: str
) -> Protocol:
    duration = check.positive("duration", duration)
    length = check.non_negative("pi_duration", pi_duration)
    # Each π needs half its length on either side, and so does each π/2 at an end.
    room = np.diff(np.concatenate([[0], fractions, [1]])).min()
    if length > room * duration * (1 + 1e-14):
        # Half the slack above keeps round figures round.
        most = check.round_down(room * duration * (1 + 5e-15), 6)
        least = check.round_up(length / room * (1 - 5e-15), 6)
        raise ValueError(
            f"pulses overlap: pi_duration must be at most {most:g} for "
            f"{fractions.size} π pulses in a duration of {duration:g}, got {length:g}. Shorten "
            f"it (it is in the units of duration), or use a duration of {least:g}"
        )
    # The state lies along y, and each π about x reverses it.
    closing = _X if np.sum(phases == _X) % 2 else _X + np.pi
    turns = np.concatenate([[0.5], np.ones(fractions.size), [0.5]])
    return PulseTrain(
        duration,
        np.concatenate([[length / 4], fractions * duration, [duration - length / 4]]),
        turns * length,
        turns * np.pi,
        np.concatenate([[_X], phases, [closing]]),
        shape,
    )


def periodic(
    n: int, cycle: list[float], duration: float, pi_duration: float, shape: str
) -> Protocol:
    """Evenly spaced π pulses whose phases repeat ``cycle``."""
    n = check.count("n", n, 1, MAX_PULSES)
    return _sequence((np.arange(n) + 0.5) / n, np.resize(cycle, n), duration, pi_duration, shape)


def _warn_if_partial(n: int, cycle: int) -> None:
    if n % cycle:
        check.warn(
            f"n counts π pulses, and {n} leaves the last XY{cycle} cycle unfinished, so pulse "
            f"errors cancel only in part; use a multiple of {cycle}"
        )


def cpmg(n: int, duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make a CPMG sequence: π pulses about y, between π/2 pulses about x.

    The π pulses are centred at ``(k - 1/2) duration / n`` whatever their shape, so the
    sequence passes ``n / (2 duration)`` and its odd harmonics.

    Parameters
    ----------
    n : int
        Number of π pulses, at most 100,000.
    duration : float
        Length in µs, with the opening and closing π/2.
    pi_duration : float
        Length of a π pulse in µs; 0 gives ideal pulses.
    shape : {"square", "cosine", "gaussian"}
        The pulses' envelope. "cosine" is a raised cosine; "gaussian" spans ±2.5 σ and is
        lowered to end at zero.

    Returns
    -------
    Protocol
        It has ``centers``, ``lengths``, ``angles`` and ``phases``, π/2 pulses included.

    Examples
    --------
    >>> qif.cpmg(4, 4.0).centers[1:-1]
    array([0.5, 1.5, 2.5, 3.5])
    """
    return periodic(n, [_Y], duration, pi_duration, shape)


def cp(n: int, duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make a Carr-Purcell sequence: every pulse about x, so that angle errors add up.

    The arguments (µs) and the result are those of :func:`cpmg`.

    Examples
    --------
    >>> round(float(qif.scan(qif.cp(32, 16.0), drive_scale=1.01).z), 2)
    0.54
    """
    return periodic(n, [_X], duration, pi_duration, shape)


def xy4(n: int, duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make an XY4 sequence, with ``n`` π pulses in the order XYXY.

    The arguments (µs) and the result are those of :func:`cpmg`. It warns unless ``n`` is a
    multiple of 4.

    Examples
    --------
    >>> np.degrees(qif.xy4(4, 4.0).phases[1:-1])
    array([ 0., 90.,  0., 90.])
    """
    sequence = periodic(n, [_X, _Y], duration, pi_duration, shape)
    _warn_if_partial(n, 4)
    return sequence


def xy8(n: int, duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make an XY8 sequence, with ``n`` π pulses in the order XYXYYXYX.

    The arguments (µs) and the result are those of :func:`cpmg`. It warns unless ``n`` is a
    multiple of 8.

    Examples
    --------
    >>> bool(qif.scan(qif.xy8(16, 8.0), drive_scale=1.05).fidelity > 0.999)
    True
    """
    sequence = periodic(n, XY8, duration, pi_duration, shape)
    _warn_if_partial(n, 8)
    return sequence


def udd(n: int, duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make an Uhrig sequence: π pulses about y at ``duration · sin²(π k / (2n + 2))``.

    The arguments (µs) and the result are those of :func:`cpmg`.

    Examples
    --------
    >>> qif.udd(2, 4.0).centers[1:-1].round(6)
    array([1., 3.])
    """
    n = check.count("n", n, 1, MAX_PULSES)
    fractions = np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    return _sequence(fractions, np.full(n, _Y), duration, pi_duration, shape)


def hahn(duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make a Hahn echo: :func:`cpmg` with one π pulse, and the same arguments (µs).

    Examples
    --------
    >>> round(qif.predict_decay(qif.hahn(4.0, pi_duration=0), qif.QuasiStatic(1.0)), 6)
    1.0
    """
    return cpmg(1, duration, pi_duration=pi_duration, shape=shape)


def ramsey(duration: float, *, pi_duration: float = 0.032, shape: str = "square") -> Protocol:
    """Make a Ramsey sequence: two π/2 pulses. The arguments (µs) are those of :func:`cpmg`.

    Examples
    --------
    >>> round(float(qif.scan(qif.ramsey(1.0, pi_duration=0), detuning=np.pi).z), 6)
    -1.0
    """
    return _sequence(np.empty(0), np.empty(0), duration, pi_duration, shape)


def idle(duration: float) -> Protocol:
    """Make the protocol that does nothing for ``duration`` µs.

    Examples
    --------
    >>> qif.idle(4.0).peak_rabi
    0.0
    """
    none = np.empty(0)
    return PulseTrain(duration, none, none, none, none)


def spin_lock(frequency: float, duration: float, *, pi_duration: float = 0.032) -> Protocol:
    """Make a spin lock: a steady drive about y, between square π/2 pulses about x.

    Parameters
    ----------
    frequency : float
        The Rabi frequency of the lock in MHz, which is the frequency that it passes.
    duration : float
        Length in µs, with the opening and closing π/2.
    pi_duration : float
        Twice the length of those, in µs; 0 gives ideal pulses.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> out = qif.scan(qif.spin_lock(1.0, 4.0), frequency=[0.5, 1.0], amplitude=0.2)
    >>> out.z.values.round(2)
    array([1.  , 0.92])
    """
    frequency, duration = (
        check.positive("frequency", frequency),
        check.positive("duration", duration),
    )
    half = check.non_negative("pi_duration", pi_duration) / 2
    check.cycles("frequency", frequency, duration)
    if (lock := duration - 2 * half) <= 0:
        raise ValueError(
            f"pulses overlap: pi_duration must be below duration = {duration:g}, got {2 * half:g}"
        )
    return PulseTrain(
        duration,
        np.array([half / 2, duration / 2, duration - half / 2]),
        np.array([half, lock, half]),
        np.array([np.pi / 2, 2 * np.pi * frequency * lock, np.pi / 2]),
        np.array([_X, _Y, _X + np.pi]),
    )
