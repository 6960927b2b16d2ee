"""The standard pulse sequences. Each takes |0⟩ back to |0⟩.

A sequence opens with a π/2 about x at its very start and ends with the π/2 that undoes it.
The π/2 pulses have the Rabi frequency of the π pulses and half their length.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .protocol import Protocol
from .pulses import COMPOSITES, MAX_PULSES, PulseTrain, expanded, pi_length

_X, _Y = 0.0, np.pi / 2
XY8 = [_X, _Y, _X, _Y, _Y, _X, _Y, _X]
KNILL = np.radians([30, 0, 90, 0, 30])
_ROUNDING = 4 * np.finfo(float).eps  # of a difference of two fractions of the duration
_MAX_ORDER = 16  # of concatenation: the next would pass the limit on pulses


def _closing_phase(phases: Array) -> float:
    """The axis of the π/2 that takes the state back to |0⟩ after these π pulses."""
    # The state starts along -y, and a π about φ takes its azimuth α to 2φ - α.
    signs = (-1.0) ** np.arange(phases.size)[::-1]
    quarters = (4 / np.pi * math.fsum(signs * phases) - (-1) ** phases.size - 1) % 4
    return np.pi / 2 * (round(quarters) % 4 if abs(quarters - round(quarters)) < 1e-9 else quarters)


def _parts_of(composite: str | None) -> int:
    """How many pulses make one π."""
    if composite is None:
        return 1
    return COMPOSITES[check.choice("composite", composite, COMPOSITES)].size


def sequence(
    fractions: Array,
    phases: Array,
    duration: float,
    pi_duration: float,
    shape: str,
    composite: str | None,
) -> Protocol:
    """π pulses at these fractions of the duration, between an opening and a closing π/2."""
    duration = check.positive("duration", duration)
    length = check.non_negative("pi_duration", pi_duration)
    parts = _parts_of(composite)
    # Each π needs half its length on either side, and the π/2 at an end needs its own.
    needs = np.concatenate([[0.5], np.full(fractions.size, parts / 2), [0.5]])
    room = (np.diff(np.concatenate([[0], fractions, [1]])) / (needs[1:] + needs[:-1])).min()
    if length > room * duration * (1 + 1e-14) + _ROUNDING * duration:
        # Half the slack above keeps round figures round.
        most = check.round_down(room * duration * (1 + 5e-15), 6)
        least = check.round_up(length / room * (1 - 5e-15), 6)
        raise ValueError(
            f"pulses overlap: pi_duration must be at most {most:g} for "
            f"{fractions.size} π pulses in a duration of {duration:g}, got {length:g}. Shorten "
            f"it (it is in the units of duration), or use a duration of {least:g}"
        )
    turns = np.concatenate([[0.5], np.ones(fractions.size), [0.5]])
    train = PulseTrain(
        duration,
        np.concatenate([[length / 4], fractions * duration, [duration - length / 4]]),
        turns * length,
        turns * np.pi,
        np.concatenate([[_X], phases, [_closing_phase(phases)]]),
        shape,
    )
    return expanded(train, composite)


def periodic(
    n: int,
    cycle: ArrayLike,
    duration: float | None,
    pi_duration: float,
    shape: str,
    composite: str | None = None,
    spacing: float | None = None,
) -> Protocol:
    """Evenly spaced π pulses whose phases repeat ``cycle``, in a duration or at a spacing."""
    n = check.count("n", n, 1, MAX_PULSES)
    phases = np.resize(cycle, n)
    if duration is not None and spacing is None:
        fractions = (np.arange(n) + 0.5) / n
        return sequence(fractions, phases, duration, pi_duration, shape, composite)
    if duration is not None or spacing is None:
        raise TypeError("give either the train's duration or its spacing, in µs")
    spacing = check.positive("spacing", spacing)
    if (whole := pi_duration * _parts_of(composite)) > spacing * (1 + 4e-15):
        raise ValueError(
            f"pulses overlap: a π pulse lasts {whole:g}, but spacing is {spacing:g}. It is from "
            "centre to centre; if yours is the gap between two pulses, add a pulse's length"
        )
    duration = n * spacing + pi_duration
    centers = pi_duration / 2 + spacing * (np.arange(n) + 0.5)
    return sequence(centers / duration, phases, duration, pi_duration, shape, composite)


def warn_if_partial(n: int, cycle: int, name: str) -> None:
    """Warn if ``n`` pulses leave a cycle unfinished."""
    if n % cycle:
        check.warn(
            f"n counts π pulses, and {n} leaves the last {name} cycle unfinished, so pulse "
            f"errors cancel only in part; use a multiple of {cycle}"
        )


def cpmg(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a CPMG sequence: π pulses about y, between π/2 pulses about x.

    The π pulses are centred at ``(k - 1/2) duration / n`` whatever their shape, so the
    sequence passes ``n / (2 duration)`` and its odd harmonics.

    Parameters
    ----------
    n : int
        Number of π pulses, at most 100,000.
    duration : float
        Length in µs, with the opening and closing π/2.
    spacing : float, optional
        In place of ``duration``, as a lab times its trains: the τ from the centre of one π pulse to
        that of the next, in µs. The π/2 pulses then lie outside the ``n τ``, so the train passes
        ``1 / (2 τ)`` and lasts ``n τ + pi_duration``.
    pi_duration : float, optional
        Length of a π pulse in µs; 0.032 by default, and 0 gives ideal pulses.
    max_rabi : float, optional
        In place of ``pi_duration``: the pulses' peak Rabi frequency, in MHz.
    shape : {"square", "cosine", "gaussian"}
        The pulses' envelope. "cosine" is a raised cosine; "gaussian" spans ±2.5 σ and is
        lowered to end at zero.
    composite : {"knill"}, optional
        Make each π pulse of Knill's five, back to back, which tolerate errors of detuning and of
        drive. Each of the five lasts ``pi_duration``.

    Returns
    -------
    Protocol
        It has ``centers``, ``lengths``, ``angles`` and ``phases``, π/2 pulses included.

    Examples
    --------
    >>> qif.cpmg(4, 4.0).centers[1:-1]
    array([0.5, 1.5, 2.5, 3.5])
    >>> qif.cpmg(4, spacing=0.05, pi_duration=0.04).centers
    array([0.01 , 0.045, 0.095, 0.145, 0.195, 0.23 ])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    return periodic(n, [_Y], duration, pi_duration, shape, composite, spacing)


def cp(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a Carr-Purcell sequence: every pulse about x, so that angle errors add up.

    The arguments (µs) and the result are those of :func:`cpmg`.

    Examples
    --------
    >>> round(float(qif.scan(qif.cp(32, 16.0), drive_scale=1.01).z), 2)
    0.54
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    return periodic(n, [_X], duration, pi_duration, shape, composite, spacing)


def xy4(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make an XY4 sequence, with ``n`` π pulses in the order XYXY.

    The arguments (µs) and the result are those of :func:`cpmg`. It warns unless ``n`` is a
    multiple of 4.

    Examples
    --------
    >>> np.degrees(qif.xy4(4, 4.0).phases[1:-1])
    array([ 0., 90.,  0., 90.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    train = periodic(n, [_X, _Y], duration, pi_duration, shape, composite, spacing)
    warn_if_partial(n, 4, "XY4")
    return train


def xy8(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make an XY8 sequence, with ``n`` π pulses in the order XYXYYXYX.

    The arguments (µs) and the result are those of :func:`cpmg`. It warns unless ``n`` is a
    multiple of 8.

    Examples
    --------
    >>> bool(qif.scan(qif.xy8(16, 8.0), drive_scale=1.05).fidelity > 0.999)
    True
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    train = periodic(n, XY8, duration, pi_duration, shape, composite, spacing)
    warn_if_partial(n, 8, "XY8")
    return train


def xy16(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make an XY16 sequence: XY8, and then XY8 about the opposite axes.

    The arguments (µs) and the result are those of :func:`cpmg`. It warns unless ``n`` is a
    multiple of 16.

    Examples
    --------
    >>> np.degrees(qif.xy16(16, 8.0).phases[7:11])
    array([ 90.,   0., 180., 270.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    train = periodic(
        n, np.add.outer([0, np.pi], XY8), duration, pi_duration, shape, composite, spacing
    )
    warn_if_partial(n, 16, "XY16")
    return train


def kdd(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a KDD sequence: Knill's five pulses, evenly spaced, about x and about y in turn.

    It is from Souza, Álvarez and Suter (2011). The arguments (µs) and the result are those of
    :func:`cpmg`. It warns unless ``n`` is a multiple of 20.

    Examples
    --------
    >>> np.degrees(qif.kdd(20, 10.0).phases[1:11]).round()
    array([ 30.,   0.,  90.,   0.,  30., 120.,  90., 180.,  90., 120.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    train = periodic(
        n, np.add.outer([_X, _Y], KNILL), duration, pi_duration, shape, composite, spacing
    )
    warn_if_partial(n, 20, "KDD")
    return train


def ur(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    order: int | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a universally robust sequence, whose infidelity is a pulse error to the power ``order``.

    It is from Genov, Schraft, Vitanov and Halfmann (2017). The k-th pulse of a cycle has the
    phase ``k (k - 1) Φ / 2``, with ``Φ = π / m`` for an order of 4m and ``2mπ / (2m + 1)`` for
    an order of 4m + 2.

    Parameters
    ----------
    n, duration, spacing, pi_duration, max_rabi, shape, composite
        As for :func:`cpmg`, in µs. It warns unless ``n`` is a multiple of ``order``.
    order : int, optional
        The number of pulses in one cycle: even, and at least 4. By default ``n``.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> np.degrees(qif.ur(6, 4.0).phases[1:-1]).round()
    array([  0., 120.,   0.,   0., 120.,   0.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    name = "n" if order is None else "order"
    if (order := check.count(name, n if order is None else order, 4, MAX_PULSES)) % 2:
        raise ValueError(f"{name} must be even for a UR sequence, got {order}")
    m, k = order // 4, np.arange(1, order + 1)
    # Φ is this many whole parts of a turn, which keeps long cycles exact.
    numerator, parts = (m, 2 * m + 1) if order % 4 else (1, 2 * m)
    cycle = 2 * np.pi * (k * (k - 1) // 2 * numerator % parts) / parts
    train = periodic(n, cycle, duration, pi_duration, shape, composite, spacing)
    warn_if_partial(n, order, f"UR{order}")
    return train


def walsh(
    order: int,
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a Walsh sequence: a π pulse about y at each change of sign of a Walsh function.

    Parameters
    ----------
    order : int
        The Paley order, below 65,536. Its binary digits pick the square waves that are multiplied.
    duration, pi_duration, max_rabi, shape, composite
        As for :func:`cpmg`, in µs.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> qif.walsh(5, 8.0).centers[1:-1]
    array([1., 2., 3., 5., 6., 7.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    signs = np.ones(1)
    for digit in f"{check.count('order', order, 1, 2**_MAX_ORDER - 1):b}":
        signs = np.concatenate([signs, -signs if digit == "1" else signs])
    fractions = (np.flatnonzero(np.diff(signs)) + 1) / signs.size
    return sequence(fractions, np.full(fractions.size, _Y), duration, pi_duration, shape, composite)


def cdd(
    order: int,
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a concatenated sequence against dephasing, with π pulses about y.

    Each order is the one below it, a π pulse, and both again. Pulses that meet cancel, and one at
    the very end is left out.

    Parameters
    ----------
    order : int
        From 1, which is a Hahn echo, to 16.
    duration, pi_duration, max_rabi, shape, composite
        As for :func:`cpmg`, in µs.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> qif.cdd(3, 8.0).centers[1:-1]
    array([1., 3., 4., 5., 7.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    paley = 2 ** check.count("order", order, 1, _MAX_ORDER) - 1
    return walsh(paley, duration, pi_duration=pi_duration, shape=shape, composite=composite)


def udd(
    n: int,
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make an Uhrig sequence: π pulses about y at ``duration · sin²(π k / (2n + 2))``.

    The arguments (µs) and the result are those of :func:`cpmg`, but for ``spacing``.

    Examples
    --------
    >>> qif.udd(2, 4.0).centers[1:-1].round(6)
    array([1., 3.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    n = check.count("n", n, 1, MAX_PULSES)
    fractions = np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2
    return sequence(fractions, np.full(n, _Y), duration, pi_duration, shape, composite)


def hahn(
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make a Hahn echo: :func:`cpmg` with one π pulse, and the same arguments (µs).

    Examples
    --------
    >>> round(qif.predict_decay(qif.hahn(4.0, pi_duration=0), qif.QuasiStatic(1.0)), 6)
    1.0
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    return cpmg(1, duration, pi_duration=pi_duration, shape=shape, composite=composite)


def ramsey(
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
) -> Protocol:
    """Make a Ramsey sequence: two π/2 pulses. The arguments (µs) are those of :func:`cpmg`.

    Examples
    --------
    >>> round(float(qif.scan(qif.ramsey(1.0, pi_duration=0), detuning=np.pi).z), 6)
    -1.0
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    return sequence(np.empty(0), np.empty(0), duration, pi_duration, shape, None)


def idle(duration: float) -> Protocol:
    """Make the protocol that does nothing for ``duration`` µs.

    Examples
    --------
    >>> qif.idle(4.0).peak_rabi
    0.0
    """
    none = np.empty(0)
    return PulseTrain(duration, none, none, none, none)


def spin_lock(
    frequency: float,
    duration: float,
    *,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
) -> Protocol:
    """Make a spin lock: a steady drive about y, between square π/2 pulses about x.

    Parameters
    ----------
    frequency : float
        The Rabi frequency of the lock in MHz, which is the frequency that it passes.
    duration : float
        Length in µs, with the opening and closing π/2.
    pi_duration, max_rabi : float, optional
        As for :func:`cpmg`: twice the length of those in µs, or their Rabi frequency in MHz.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> out = qif.scan(qif.spin_lock(1.0, 4.0), frequency=[0.5, 1.0], amplitude=0.2)
    >>> out.z.values.round(2)
    array([1.  , 0.92])
    """
    pi_duration = pi_length(pi_duration, max_rabi)
    frequency = check.positive("frequency", frequency)
    duration = check.positive("duration", duration)
    half = pi_duration / 2
    if max_rabi is not None and frequency > max_rabi:
        raise ValueError(f"a lock at {frequency:g} MHz needs more than max_rabi = {max_rabi:g}")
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
