"""Bring a setup up from nothing, in this order. Nothing here was run on hardware.

Each function returns a step with a ``program`` and its ``config``. Its ``fetch`` reads the job,
and its ``fit`` returns the result, with a copy of your config and setup that has it written in.

The paper's authors also recalibrate between runs, with a Rabi fit and then a finer sweep of a
train's amplitude. In this recipe ``measure`` runs an experiment and fetches it::

    def calibrate(measure, guess):  # MHz a volt
        rabi = 15.625
        lengths = np.arange(0.016, 0.3, 0.008)
        steady = {t: qif.pulse(2 * np.pi * rabi * t, duration=t) for t in lengths}
        data = measure(qif.opx.experiment(steady, config, calibration=guess))
        fit = qif.fit_rabi(lengths, data.contrast, data.contrast_error)
        rough = guess * fit.frequency / rabi

        # With its π pulses about the axis of the π/2, a train adds their errors up.
        scales = np.linspace(0.95, 1.05, 21)
        train = qif.cp(8, 2.0)
        run = qif.opx.experiment(train, config, calibration=rough, drive_scale=scales)
        data = measure(run)
        curve = np.polynomial.Polynomial.fit(scales, data.contrast, 2)
        return rough / curve.deriv().roots()[0]
"""

from .decays import echo, ramsey, t1
from .light import counts, delay
from .odmr import cw_odmr, pulsed_odmr
from .rabi import power_rabi, time_rabi
from .tones import tone

__all__ = [
    "counts",
    "cw_odmr",
    "delay",
    "echo",
    "power_rabi",
    "pulsed_odmr",
    "ramsey",
    "t1",
    "time_rabi",
    "tone",
]
