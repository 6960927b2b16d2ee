"""The test tone's field for one volt, and how late it reaches the spin.

A train that closes on the equator reads ⟨σz⟩ = sin Φ. A tone of V volts, phase φ and delay δ turns
the spin by Φ = gain · V · Re[K(f) exp(i (φ - 2π f δ))], where K is the train's own response. That
finds the solution, and a simulation of the pulses then refines it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...control.composition import concatenate
from ...control.selective import on_the_equator
from ...control.sequences import idle, xy8
from ...estimation.hyperfine import line_offsets
from ...estimation.least_squares import RIVAL, Problem, is_poor
from ...noise.spread import Lines
from ...simulation.scan import scan
from .. import device
from ..device import Config
from ..experiments import experiment
from ..lab import Setup
from .bench import Bench
from .step import Axis, Curve, Finding, Readings, Step

_SHARES = np.array([0.08, 0.2, 0.45, 0.7, 1])  # of the most volts
_PHASES = 2 * np.pi * np.arange(8) / 8
_TURNS = np.arange(0.15, 24, 0.3)  # the largest Φ of each gain that is tried first
_DELAYS_A_PERIOD = 64
_WEAK = 1e-3  # rad/µs, of the tone that gives K
_WORST_MISFIT = 0.08  # of the signal's size, as a root mean square
_WORST_ERROR = 0.1  # of a gain that may be written


def _most_volts(config: Config, setup: Setup) -> float:
    """What the signal's pulse and its port can play."""
    pulse = device.pulse_of(config, setup.signal, setup.signal_operation)
    output = device.output_of(config, setup.signal)
    return min(1.9 * np.abs(device.envelope(config, pulse)).max(), output.limit if output else 1)


def tone(
    config: Config,
    *,
    setup: Setup | None = None,
    frequency: float = 1,
    pulses: int = 8,
    volts: float | None = None,
    longest: float = 1000,
    shots: int = 1_000_000,
) -> Step:
    """Sweep the test tone's phase and amplitude under XY8, to find its gain and its delay.

    Run it once the π pulse is calibrated. The gain is taken to be flat near ``frequency``.

    Parameters
    ----------
    config, setup, shots
        As for :func:`counts`.
    frequency : float
        In MHz. The tone is also played on both flanks of the train's pass band, which tells a
        delay from a whole period more, and from a coil that is wound the other way.
    pulses : int
        Of the train. The tone should turn the spin by 2 to 20 radians; more pulses give more.
    volts : float, optional
        The tone's largest amplitude; by default nearly twice that of its pulse in the config.
    longest : float
        The longest delay to look for, of either sign, in ns.

    Returns
    -------
    Step
        Its fit finds the ``signal_gain`` in rad/µs a volt and the ``signal_delay`` in ns, and
        writes both into the setup.

    Examples
    --------
    >>> step = qif.opx.bringup.tone(qif.opx.starter_config(), shots=10**7)
    >>> job = qif.opx.VirtualSetup(signal_gain=7, signal_delay=130, seed=1).execute(step)
    >>> found = step.fit(step.fetch(job, progress=False))
    >>> round(found["signal_gain"], 1), round(found["signal_delay"], -1)
    (7.0, 130.0)
    """
    bench, frequency = Bench(config, setup, shots), check.positive("frequency", frequency)
    setup, pulses = bench.setup, check.count("pulses", pulses, 8)
    reach = check.positive("longest", longest) / 1000
    check.count("the number of periods in longest", int(reach * frequency), 0, 50)
    top = _most_volts(bench.config, setup) if volts is None else check.positive("volts", volts)
    train: Any = xy8(pulses, pulses / (2 * frequency), pi_duration=bench.flip()[1] / 1000)
    # The tone lasts as long as the protocol, so the waits keep a late or early one on the train.
    padded = concatenate([idle(reach), on_the_equator(train), idle(reach)])
    f = frequency * (1 + np.array([-1, 0, 1]) / pulses)
    tones: Any = {"frequency": f, "amplitude": top * _SHARES, "phase": _PHASES}
    run = experiment(padded, bench.config, setup=setup, shots=bench.shots, signal_gain=1, **tones)
    weak = scan(padded, frequency=f, amplitude=_WEAK, phase=[0, -np.pi / 2]).z.values / _WEAK
    response = (weak @ [1, 1j])[:, None, None] * np.outer(top * _SHARES, np.exp(1j * _PHASES))
    lines = Lines(2 * np.pi * line_offsets(setup.isotope, None, 0, 1))
    axis = Axis("point", np.arange(float(response.size)))

    def angles(delay: float) -> Array:
        """Φ of each point for a unit gain, with the delay in µs."""
        return (response * np.exp(-2j * np.pi * f * delay)[:, None, None]).real.ravel()

    def analyse(readings: Readings) -> Finding:
        y, errors = readings.relative()

        def model(p: Array) -> Array:
            gain, delay, contrast, offset = p
            return contrast * np.sin(gain * angles(delay)) + offset

        def simulated(p: Array) -> Array:
            gain, delay, contrast, offset = p
            own: Any = {"amplitude": gain * top * _SHARES, "noise": lines, "progress": False}
            z = [
                scan(padded, frequency=x, phase=_PHASES - 2 * np.pi * x * delay, **own).z for x in f
            ]
            return contrast * np.ravel(z) + offset

        # For each delay, the gain whose curve overlaps the data most.
        gains, starts = np.append(_TURNS, -_TURNS) / np.abs(response).max(), []
        for delay in np.linspace(-reach, reach, int(2 * reach * frequency * _DELAYS_A_PERIOD) + 3):
            waves = np.sin(np.outer(gains, angles(delay)))
            sizes = np.linalg.norm(waves, axis=1)
            best = np.argmax(overlaps := waves @ y / sizes)
            starts.append((overlaps[best], [gains[best], delay, abs(overlaps / sizes)[best], 0]))
        heights = np.pad([height for height, _ in starts], 1, constant_values=-np.inf)
        peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
        bounds = [-np.inf, -reach, 0, -np.inf], [np.inf, reach, np.inf, np.inf]
        problem = Problem(lambda p: (model(p) - y) / errors, bounds=bounds)
        likeliest = sorted((starts[i] for i in peaks), reverse=True)[:6]
        fit, *others = problem.minima([start for _, start in likeliest], x_scale="jac")
        curve = Curve(axis, "contrast", y, errors, model(fit.values))
        curve.require_signal(
            "response to the tone", "check its cable, or try fewer volts if it is strong"
        )
        (gain, delay), (gain_error, delay_error) = fit.values[:2], fit.errors[:2]
        if not gain_error < _WORST_ERROR * abs(gain) or abs(gain * response).max() < 1:
            raise ValueError(
                "the tone turns the spin too little to tell its gain from the contrast, so nothing "
                "was written; take more volts, pulses or shots"
            )
        for other in others:
            is_apart = abs(other.values[1] - delay) > 4 * delay_error
            if is_apart and other.chi_square < fit.chi_square + RIVAL * max(fit.reduced, 1):
                raise ValueError(
                    f"delays that lie {1000 * abs(other.values[1] - delay):.0f} ns apart fit about "
                    "as well, so nothing was written; take more shots, or lower frequency"
                )
        # The formula's slopes are near enough to those of the simulation.
        slopes = fit.jacobian
        exact = Problem(lambda p: (simulated(p) - y) / errors, True, bounds, lambda _: slopes)
        (fit,) = exact.minima([fit.values], x_scale="jac", max_nfev=6, ftol=1e-4)
        gain, delay = fit.values[:2]
        curve = curve._replace(fitted=y + fit.residuals * errors)
        # What the model leaves out, such as the errors of the reference's flip, widens the errors.
        excess = np.sqrt(max(fit.reduced - 1, 0) * np.mean(errors**2))
        if is_poor(fit.chi_square, fit.freedom) and excess > _WORST_MISFIT * fit.values[2]:
            raise ValueError(
                f"no gain and delay describe the data (χ² = {fit.chi_square:.0f} for {fit.freedom} "
                "degrees of freedom), so nothing was written; raise longest, or try fewer volts"
            )
        gain_error, delay_error = fit.errors[:2] * np.sqrt(max(fit.reduced, 1))
        total = setup.signal_delay + 1000 * delay
        return Finding.of(
            curve,
            bench.given,
            replace(setup, signal_gain=float(gain), signal_delay=float(total)),
            signal_gain=(gain, gain_error, "rad/µs a volt"),
            signal_delay=(total, 1000 * delay_error, "ns"),
        )

    return Step("tone", run.config, run.program, run.shots, run.optics, axis, analyse)
