"""The first steps, which need no microwave: whether there is light, and when it arrives."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from ... import _checks as check
from ..._checks import Array
from ...estimation.least_squares import Problem, standard_errors, warn_if_poor
from .. import device, elements, sdk
from ..device import CLOCK, SHORTEST, Config
from ..lab import LEAST_FLIGHT, Setup
from ..optics import cycles_for
from ..programs import Sweeps
from .bench import Bench
from .step import Axis, Curve, Finding, Readings, Step
from .writing import constant_pulse

_SLOW_LIGHT = 5000  # ns for the light to come and go, while its lag is not known
_READINGS = 20


def counts(config: Config, *, setup: Setup | None = None, shots: int = 1000) -> Step:
    """Read the detector with the laser on and off, to see that there is steady light.

    Parameters
    ----------
    config : dict
        Your configuration. It is not changed.
    setup : Setup, optional
        The names in it, and what earlier steps found.
    shots : int
        How often the sweep is repeated.

    Returns
    -------
    Step
        Its fit finds ``light`` and ``dark``, in photons a µs or in volts. It writes a
        photodiode's dark level and polarity into the setup.

    Examples
    --------
    >>> step = qif.opx.bringup.counts(qif.opx.starter_config())
    >>> job = qif.opx.VirtualSetup(rate=0.2, seed=1).execute(step)
    >>> round(step.fit(step.fetch(job, progress=False))["light"], 2)
    0.2
    """
    bench = Bench(config, setup, shots)
    settle = max(bench.setup.settle, _SLOW_LIGHT)
    optics = bench.light(_READINGS, summed=True, settle=settle, polarity=bench.setup.polarity or -1)
    optics.finds_polarity = True
    axis = Axis("reading", np.arange(float(_READINGS)))

    def sweep() -> None:
        with Sweeps().over("cycles", sdk.load().declare(int), axis.values):
            optics.save(optics.steady(), reference=False)
            optics.save(optics.steady(lit=False), reference=True)

    def analyse(readings: Readings) -> Finding:
        unit = "V" if optics.is_analog else "photons/µs"
        scale = 1 if optics.is_analog else 1000 / (optics.windows * optics.window)
        light, errors, dark = (scale * each for each in readings[:3])
        mean, error = light.mean(), np.sqrt(np.mean(errors**2) / light.size)
        if not mean > 5 * error:
            raise ValueError(
                f"the laser adds {mean:.3g} ± {error:.2g} {unit}, so no light is seen; check the "
                "laser, the focus, and the detector's cable, threshold and sign"
            )
        misfit = np.sum((light - mean) ** 2) / np.mean(errors**2)
        warn_if_poor(misfit, light.size - 1, "and whether the light is steady")
        level = dark.mean() + bench.setup.dark * optics.is_analog
        curve = Curve(axis, f"light ({unit})", light, errors, np.full(light.size, mean))
        setup = bench.setup
        if optics.is_analog:
            setup = replace(setup, dark=float(level), polarity=readings.polarity)
        return Finding.of(
            curve,
            bench.given,
            setup,
            light=(mean, error, unit),
            dark=(level, stats.sem(dark), unit),
        )

    return bench.step("counts", axis, sweep, analyse)


def _short_readout(config: Config, setup: Setup, window: int) -> str:
    """Add a copy of the readout that lasts so many ns, and return its name."""
    pulse = device.plain(device.pulse_of(config, setup.counter, setup.readout_operation))
    if pulse.get("waveforms"):
        pulse["waveforms"] = constant_pulse(config, setup.counter, "qif_zero", 0, 0)["waveforms"]
    pulse.pop("integration_weights", None)
    if setup.integration:
        weights = config.setdefault("integration_weights", {})
        name = elements.unused("qif_short", weights)
        weights[name] = {"cosine": [(1.0, window)], "sine": [(0.0, window)]}
        pulse["integration_weights"] = {setup.integration: name}
    return elements.add_operation(config, setup.counter, "qif_short", pulse | {"length": window})


def _lit_share(opens: Array, window: float, edge: float, rise: float) -> Array:
    """The mean of Φ((t - edge) / rise) over a window, by ∫Φ(u) du = u Φ(u) + φ(u)."""
    u = (np.array([opens, opens + window]) - edge) / rise
    before, after = u * stats.norm.cdf(u) + stats.norm.pdf(u)
    return rise * (after - before) / window


def delay(
    config: Config,
    *,
    setup: Setup | None = None,
    longest: float = 2000,
    window: int = 40,
    shots: int = 200_000,
) -> Step:
    """Move a short counting window across the start of the laser pulse, to find the light's edge.

    Parameters
    ----------
    config, setup, shots
        As for :func:`counts`.
    longest : float
        The longest delay to look for, in ns.
    window : int
        The counting window, in ns. The sweep moves by half of it.

    Returns
    -------
    Step
        Its fit finds ``delay``, from the laser's play to half of the light, and the edge's
        standard deviation ``rise``, in ns. It writes the counter's ``time_of_flight``, so that
        counting starts with the light, and the setup's ``light_lag``.

    Examples
    --------
    >>> step = qif.opx.bringup.delay(qif.opx.starter_config(), shots=10**7)
    >>> job = qif.opx.VirtualSetup(light_lag=520, seed=1).execute(step)
    >>> found = step.fit(step.fetch(job, progress=False))
    >>> found.config["elements"]["SPCM1"]["time_of_flight"]
    520
    """
    bench = Bench(config, setup, shots)
    laser, counter, config = bench.setup.laser, bench.setup.counter, bench.config
    if check.count("window", window, SHORTEST, 10_000) % CLOCK:
        raise ValueError(f"window must be a multiple of {CLOCK} ns, got {window}")
    if not 4 * window <= check.positive("longest", longest) <= 50_000:
        raise ValueError(f"longest must be from four windows to 50,000 ns, got {longest:g}")
    settings = elements.settings_of(config, counter)
    if (
        flight := settings.get("time_of_flight") or 0
    ) < LEAST_FLIGHT and not bench.setup.integration:
        flight = settings["time_of_flight"] = LEAST_FLIGHT
    lead = cycles_for(flight + 4 * window + SHORTEST)  # so that the first windows are dark
    stride = -(-window // (2 * CLOCK))
    waits = np.arange(SHORTEST // CLOCK, lead + (longest + 4 * window - flight) / CLOCK, stride)
    axis = Axis("start_of_counting", CLOCK * (waits - lead) + flight, "ns")
    short = _short_readout(config, bench.setup, window)
    settle = CLOCK * cycles_for(max(bench.setup.settle, _SLOW_LIGHT) + longest)
    optics = bench.light(waits.size, readout_operation=short, settle=settle)
    own, lit = device.pulse_of(config, laser, bench.setup.laser_operation), longest + 6 * window
    # A sampled pulse cannot be shortened. It plays as it is, since its edge is what is measured.
    as_it_is = device.is_sampled(config, own) and own["length"] >= lit
    held = elements.opened(config, laser, bench.setup.laser_operation, stretched=not as_it_is)

    def sweep() -> None:
        qua = sdk.load()
        with Sweeps().over("cycles", cycles := qua.declare(int), waits):
            for is_reference in False, True:
                optics.settle()
                qua.align()
                if not is_reference:
                    qua.wait(lead, laser)
                    sdk.play(held, laser, cycles=None if as_it_is else cycles_for(lit))
                qua.wait(cycles, counter)
                optics.save(optics.measure(), is_reference)
                qua.align()

    def analyse(readings: Readings) -> Finding:
        light, errors, t = readings.difference, readings.error, axis.values
        if optics.is_analog and light.sum() < 0:  # before the polarity is known
            light = -light
        # An error taken from a point's own few counts would favour the low points.
        even = np.full(t.size, np.sqrt(np.mean(errors[light >= np.median(light)] ** 2)))
        errors = np.maximum(errors, even)

        def model(p: Array) -> Array:
            return p[0] * _lit_share(t, window, p[1], p[2])

        steps = [(np.sum(light[i:]) / np.sqrt(t.size - i), i) for i in range(t.size)]
        first = max(steps)[1]
        start = [light[first:].mean(), t[first], window / 2]
        bounds = [-np.inf, t[0], 0.05], [np.inf, t[-1] + window, longest]
        problem = Problem(lambda p: (model(p) - light) / errors, bounds=bounds)
        (fit,) = problem.minima([start], x_scale="jac")
        level, edge, rise = fit.values
        unit = "V" if optics.is_analog else "photons a shot"
        curve = Curve(axis, f"light ({unit})", light, errors, model(fit.values))
        curve.require_signal("rise of the light", "raise longest, or check the step counts")
        if level < 0 or edge + 2 * rise + window > t[-1]:
            raise ValueError("the light had not fully risen by the sweep's end; raise longest")
        warn_if_poor(fit.chi_square, fit.freedom, "and plot the fit beside the data")
        found = device.plain(bench.given)
        least = max(LEAST_FLIGHT, (found["elements"][counter].get("smearing") or 0) + 8)
        cycles = max(round(edge / CLOCK), cycles_for(least))
        found["elements"][counter]["time_of_flight"] = CLOCK * cycles
        lag = round(edge - elements.marker_window(found, laser)[0])
        # At its bound the rise has no slope, and would leave the edge's error open.
        edge_error = standard_errors(fit.jacobian[:, : 2 if rise < window / 8 else 3])[1]
        return Finding.of(
            curve,
            found,
            # Another counting window has another contrast.
            replace(bench.setup, light_lag=lag, contrast=None, contrast_error=None),
            delay=(edge, edge_error, "ns"),
            rise=(rise, min(fit.errors[2], window), "ns"),
        )

    return bench.step("delay", axis, sweep, analyse)
