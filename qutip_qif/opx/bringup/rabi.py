"""Rabi oscillations, which tell how fast a volt turns the spin."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ...estimation.curve_fits import RabiFit, fit_rabi
from ...estimation.least_squares import Problem, standard_errors
from .. import device, sdk
from ..calibration import Calibration
from ..device import CLOCK, SHORTEST, Config
from ..lab import Setup
from ..programs import Sweeps
from .bench import Bench, on_the_clock
from .step import Axis, Curve, Finding, Readings, Step
from .writing import write_rotations

_WORST_ERROR = 0.03  # of a Rabi frequency that may be written
_POINTS, _PERIODS = 48, 4  # of the trace at each voltage


def _oscillation(t: Array, y: Array, errors: Array, setup: Setup) -> tuple[RabiFit, Curve]:
    """The fit of one trace, if a calibration can rest on it."""
    fit = fit_rabi(t, y, errors, isotope=setup.isotope)
    curve = Curve(Axis("pulse_length", t, "µs"), "change of the light", y, errors, fit(t))
    curve.require_signal("Rabi oscillation", "check the resonance and the volts")
    if not fit.frequency_error < _WORST_ERROR * fit.frequency:
        raise ValueError(
            f"the Rabi frequency is only known as {fit.frequency:.3g} ± {fit.frequency_error:.2g} "
            "MHz, so nothing was written; take more shots or longer pulses"
        )
    return fit, curve


def _contrast_and_phase_errors(fit: RabiFit, curve: Curve) -> tuple[float, float]:
    """Of twice the amplitude and of the phase, with the rate, frequency and offset left free."""
    t = curve.axis.values
    wave, ahead = fit(t) - fit.offset, replace(fit, phase=fit.phase + np.pi / 2)(t) - fit.offset
    slopes = np.column_stack([wave, ahead, t * wave, t * ahead, np.ones(t.size)])
    relative, phase = standard_errors(slopes / curve.error[:, None])[:2]
    return 2 * fit.amplitude * relative, phase


def _length_of(pi_duration: float | None) -> int | None:
    if pi_duration is None:
        return None
    cycles = on_the_clock("pi_duration", [check.positive("pi_duration", pi_duration)], 1)
    return CLOCK * int(cycles[0])


def time_rabi(
    config: Config,
    *,
    setup: Setup | None = None,
    times: ArrayLike | None = None,
    volts: float | None = None,
    pi_duration: float | None = None,
    shots: int = 200_000,
) -> Step:
    """Sweep the length of a square pulse, and write the π and π/2 pulses that follow from it.

    Tune to the resonance first, since one trace cannot tell a detuning from a stronger drive. With
    no table from :func:`power_rabi`, the new pulses take the amplifier to be linear.

    Parameters
    ----------
    config, setup, shots
        As for :func:`counts`.
    times : array_like, optional
        Pulse lengths in µs, which are rounded to the clock; by default 16 to 400 ns.
    volts : float, optional
        The pulse's amplitude; by default the mean of your π pulse's.
    pi_duration : float, optional
        The length of the new pulses, in µs. By default it is the one that needs about these volts.

    Returns
    -------
    Step
        Its fit finds ``rabi`` in MHz, and writes the ``contrast`` into the setup. The setup's
        ``flip`` and ``tilt`` and the operations named like ``x180`` or ``-y90`` become square
        pulses about their own axes. A ``calibration`` in the setup is scaled to agree.

    Examples
    --------
    >>> step = qif.opx.bringup.time_rabi(qif.opx.starter_config())
    >>> job = qif.opx.VirtualSetup(gain=100, seed=1).execute(step)
    >>> round(step.fit(step.fetch(job, progress=False))["rabi"])
    10
    """
    bench, length = Bench(config, setup, shots), _length_of(pi_duration)
    cycles = np.arange(4.0, 101) if times is None else on_the_clock("times", times, 8)
    level = abs(bench.flip()[0]) if volts is None else volts
    play, axis = bench.microwave(level), Axis("pulse_length", CLOCK * cycles / 1000, "µs")
    bench.light(cycles.size)
    # A faster oscillation would pass for its alias, and would give pulses that are far too long.
    period = 2 * bench.flip()[1] * abs(bench.flip()[0]) / level
    stride = CLOCK * np.gcd.reduce(np.diff(cycles).astype(int))
    if stride > CLOCK and 3 * stride > period:
        raise ValueError(
            f"by your π pulse the oscillation's period is {period:.3g} ns, so the times must be at "
            f"most a third of that apart, got {stride} ns; take more points, or fewer volts"
        )

    def sweep() -> None:
        with Sweeps().over("cycles", variable := sdk.load().declare(int), cycles):
            bench.pulsed(lambda: play(variable))

    def analyse(readings: Readings) -> Finding:
        fit, curve = _oscillation(axis.values, *readings.relative(), setup := bench.setup)
        contrast_error, phase_error = _contrast_and_phase_errors(fit, curve)
        if abs(fit.phase) > 0.1 + 4 * phase_error:
            check.warn(
                f"the oscillation starts {-1000 * fit.phase / (2 * np.pi * fit.frequency):.3g} ns "
                "late, which the new pulses do not allow for; check the gates, and that the "
                "microwave is on resonance"
            )
        config = device.plain(bench.given)
        measured: Any = fit.calibration(level)
        if np.ndim(setup.calibration):
            old = Calibration.of(setup.calibration, config, setup.element, setup.flip)
            factor = 2 * np.pi * fit.frequency / abs(old.field(np.array(level)))
            measured = setup.calibration[0], factor * np.array(setup.calibration[1])
        if setup.calibration is not None:
            setup = replace(setup, calibration=measured)
        if 0 < 2 * fit.amplitude <= 1 and np.isfinite(contrast_error):
            setup = replace(setup, contrast=2 * fit.amplitude, contrast_error=contrast_error)
        # Rounded up, the pulse needs no more volts than were tried.
        natural = max(CLOCK * int(np.ceil(1000 * fit.pi_duration / CLOCK - 0.01)), SHORTEST)
        calibration = Calibration.of(measured, config, setup.element, setup.flip)
        write_rotations(config, setup, calibration, length or natural)
        return Finding.of(
            curve,
            config,
            setup,
            rabi=(fit.frequency, fit.frequency_error, "MHz"),
            contrast=(2 * fit.amplitude, contrast_error, ""),
        )

    return bench.step("time_rabi", axis, sweep, analyse)


def _rising(volts: Array, rabi: Array) -> int:
    """How many of the table's first entries rise, with a warning if that is not all."""
    count = int(np.append(np.diff(rabi) > 0, False).argmin()) + 1
    if count < rabi.size:
        check.warn(
            f"the Rabi frequency stops rising at {volts[count - 1]:.3g} V, so the table ends there"
        )
    return count


def _require_resonance(volts: Array, rabi: Array, errors: Array) -> None:
    """Refuse frequencies that do not vanish with the volts: Ω'² = δ² + (gain V)² / (1 + b V²)."""
    weak = slice(max(volts.size // 2, 4))
    v, f, error = volts[weak] / volts[0], rabi[weak] / rabi[0], errors[weak] / rabi[0]
    if v.size < 4:
        return

    def residuals(p: Array) -> Array:
        return (p[0] + p[1] * v**2 / (1 + p[2] * v**2) - f**2) / (2 * f * error)

    bounds = [-np.inf, 0, -0.5 / v[-1] ** 2], np.inf
    fit = Problem(residuals, bounds=bounds).minima([[0, 1, 0]], x_scale="jac")[0]
    share, share_error = fit.values[0], fit.errors[0] * np.sqrt(max(fit.reduced, 1))
    if share > max(_WORST_ERROR, 4 * share_error):
        raise ValueError(
            f"the Rabi frequency does not vanish with the volts, as if the spin were "
            f"{rabi[0] * np.sqrt(share):.2g} MHz off resonance, so nothing was written; run "
            "pulsed_odmr, which finds the resonance and its hyperfine lines"
        )


def power_rabi(
    config: Config,
    *,
    setup: Setup | None = None,
    volts: ArrayLike | None = None,
    pi_duration: float | None = None,
    shots: int = 500_000,
) -> Step:
    """Measure the Rabi frequency at several amplitudes, to correct for the amplifier's saturation.

    Each amplitude has a trace of its own, of about four periods by the present calibration. With
    four amplitudes or more, a detuning that would pass for compression is noticed and refused.

    Parameters
    ----------
    config, setup, shots
        As for :func:`counts`.
    volts : array_like, optional
        The amplitudes; by default eight, up to 1.5 times that of your π pulse.
    pi_duration : float, optional
        The length of the new pulses, in µs; by default that of your π pulse.

    Returns
    -------
    Step
        Its fit finds the ``gain`` of the weaker half, in MHz a volt, and the ``compression``:
        the fraction by which the strongest drive falls short of that. It writes the table as the
        setup's ``calibration``, by which ``experiment`` corrects every sample, and the pulses
        of :func:`time_rabi` anew.

    Examples
    --------
    >>> step = qif.opx.bringup.power_rabi(qif.opx.starter_config(), volts=[0.05, 0.1, 0.15])
    >>> job = qif.opx.VirtualSetup(saturation=0.2, seed=1).execute(step)
    >>> np.round(step.fit(step.fetch(job, progress=False)).setup.calibration[1])
    array([ 8., 14., 20.])
    """
    bench = Bench(config, setup, shots)
    (level, length), setup = bench.flip(), bench.setup
    length, output = (
        _length_of(pi_duration) or length,
        device.output_of(bench.config, setup.element),
    )
    if volts is None:
        volts = min(1.5 * abs(level), output.limit if output else np.inf) * np.arange(1, 9) / 8
    levels = np.unique(check.vector("volts", volts, 2))
    check.positive("the lowest of volts", levels[0])
    check.count("the number of different volts", levels.size, 2, 64)
    periods = 2 * bench.flip()[1] * abs(level) / levels  # ns
    strides = np.maximum(np.round(_PERIODS * periods / (_POINTS * CLOCK)), 1)
    cycles = SHORTEST // CLOCK + np.outer(strides, np.arange(_POINTS))
    on_the_clock("the pulses that these volts need", CLOCK * cycles[0] / 1000, 8)
    play = bench.microwave(levels[-1])
    bench.light(cycles.size)

    def sweep() -> None:
        variable, sweeps = sdk.load().declare(int), Sweeps()
        for scale, row in zip((levels / levels[-1]).tolist(), cycles):
            with sweeps.over("cycles", variable, row):
                bench.pulsed(partial(play, variable, scale))

    def analyse(readings: Readings) -> Finding:
        traces = zip(CLOCK * cycles / 1000, *np.reshape(readings.relative(), (2, *cycles.shape)))
        fits = []
        for each, (t, y, error_bars) in zip(levels, traces):
            try:
                fits.append(_oscillation(t, y, error_bars, setup)[0])
            except ValueError as error:
                raise ValueError(f"at {each:.3g} V, {error}") from None
        rabi, errors = np.transpose([(fit.frequency, fit.frequency_error) for fit in fits])
        _require_resonance(levels, rabi, errors)
        weak = slice(levels.size // 2)
        weights = (levels[weak] / errors[weak]) ** 2
        gain, gain_error = np.average((rabi / levels)[weak], weights=weights), weights.sum() ** -0.5
        share = rabi[-1] / (gain * levels[-1])
        share_error = share * np.hypot(errors[-1] / rabi[-1], gain_error / gain)
        count, config = _rising(levels, rabi), device.plain(bench.given)
        found = replace(setup, calibration=(levels[:count], rabi[:count]))
        calibration = Calibration.of(found.calibration, config, setup.element, setup.flip)
        shortest = CLOCK * int(np.ceil(500 / rabi[count - 1] / CLOCK))
        write_rotations(
            config, setup, calibration, length if pi_duration else max(length, shortest)
        )
        axis, linear = Axis("amplitude", levels, "V"), gain * levels
        return Finding.of(
            Curve(axis, "Rabi frequency (MHz)", rabi, errors, linear, "a linear amplifier"),
            config,
            found,
            gain=(gain, gain_error, "MHz/V"),
            compression=(1 - share, share_error, ""),
        )

    return bench.step("power_rabi", Axis("point", np.arange(float(cycles.size))), sweep, analyse)
