"""Checks for the course's exercises: ``check("1.1", answer)``. Reading on spoils them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import qutip_qif as qif

_DELAY = 0.163  # µs, of the cable in lesson 11


class _NotYet(Exception):
    """The answer is wrong, and the message says how."""


def _require(condition: Any, hint: str) -> None:
    if not condition:
        raise _NotYet(hint)


def _number(answer: Any) -> float:
    try:
        value = float(answer)
    except (TypeError, ValueError):
        raise _NotYet("The answer is one number.") from None
    _require(math.isfinite(value), "The answer is a finite number.")
    return value


def _near(right: float, tolerance: float, hint: str) -> Callable[[Any], None]:
    return lambda answer: _require(abs(_number(answer) - right) <= tolerance, hint)


def _no_third_harmonic(answer: Any) -> None:
    _require(np.ndim(answer) == 1, "The answer is a list of times, in µs.")
    flips = sorted(_number(flip) for flip in answer)
    _require(all(0 <= flip <= 4 for flip in flips), "Every flip lies between 0 and 4 µs.")
    edges, signs = np.array([0, *flips, 4]), (-1) ** np.arange(len(flips) + 1)
    # Between two flips the kernel is constant, so its transform is a sum over the edges.
    main, third = (
        abs(signs @ np.diff(np.exp(2j * np.pi * f * edges))) / (2 * np.pi * f) for f in (1, 3)
    )
    _require(main >= 2, f"The gain at 1 MHz is only {main:.2f} µs.")
    _require(third < 0.1, f"The gain at 3 MHz is still {third:.2f} µs.")


def _report_of(kernel: Any) -> Any:
    _require(isinstance(kernel, qif.Kernel), "The answer is the kernel that qif.bandpass returns.")
    report = kernel.report()
    _require(abs(report.center - 1.35) < 0.02, "Keep the centre at 1.35 MHz.")
    return report


def _narrow_band(kernel: Any) -> None:
    ratio = qif.bandpass(1.35, 0.25, 4.0).report().fwhm / _report_of(kernel).fwhm
    hint = "The shape stays if the cutoff times the duration does."
    _require(3.6 < ratio < 4.4, f"Its band is {ratio:.1f} times narrower, not 4. {hint}")


def _low_side_lobes(kernel: Any) -> None:
    lobes = _report_of(kernel).sidelobe_db
    _require(math.isclose(kernel.duration, 4), "Keep the duration at 4 µs.")
    _require(lobes < -60, f"Its side lobes are at {lobes:.0f} dB.")


def _no_drift(answer: Any) -> None:
    _require(np.ndim(answer) == 1, "The answer is a list of times, between 0 and 1.")
    flips = sorted(_number(flip) for flip in answer)
    _require(all(0 < flip < 1 for flip in flips), "Every flip lies between 0 and 1.")
    edges, signs = np.array([0, *flips, 1]), (-1) ** np.arange(len(flips) + 1)
    for power in range(3):
        left = signs @ np.diff(edges ** (power + 1)) / (power + 1)
        _require(abs(left) < 2e-3, f"The moment of t^{power} is still {left:.3f}.")
    _require(len(flips) == 3, "That works, but fewer flips will do.")


def _low_crest(answer: Any) -> None:
    turn = np.linspace(0, 2 * np.pi, 2001)
    crest = np.abs(np.cos(turn) + np.cos(2 * turn + _number(answer))).max()
    _require(crest <= 2 / 1.12, f"The sum peaks at {crest:.2f}. Keep the two crests apart.")


def _steep_spectrum(noise: Any) -> None:
    few = qif.predict_decay(qif.cpmg(8, 30, pi_duration=0), noise)
    many = qif.predict_decay(qif.cpmg(16, 45, pi_duration=0), noise)
    _require(many > few, f"8 pulses keep {few:.3g}, and 16 keep {many:.3g}. Make it steeper.")


def _deaf_to_a_neighbour(kernel: Any) -> None:
    _require(isinstance(kernel, qif.Kernel), "The answer is the kernel that qif.strongest returns.")
    _require(math.isclose(kernel.duration, 4), "Keep the duration at 4 µs.")
    gain, leak = np.abs(kernel.transfer([1.0, 2.5]))
    _require(gain >= 1.7, f"The gain at 1 MHz is only {gain:.2f} µs.")
    _require(leak < 0.022, f"The gain at 2.5 MHz is still {leak:.3f} µs.")


def _fitted_line(fit: Any) -> None:
    _require(hasattr(fit, "models"), "The answer is the result of qif.fit_spectrum.")
    found = [each.frequency for each in fit.models if isinstance(each, qif.NarrowLine)]
    _require(found, "Your guess needs a qif.NarrowLine, beside the background.")
    _require(min(abs(f - 2.4) for f in found) < 0.01, "Start nearer to the peak in the plot.")


def _protocol_of(answer: Any, duration: float) -> qif.Protocol:
    _require(isinstance(answer, qif.Protocol), "The answer is a protocol.")
    _require(abs(answer.duration / duration - 1) < 0.02, f"It should last {duration} µs.")
    return answer


def _no_ghost(answer: Any) -> None:
    train = _protocol_of(answer, 44.44)
    heard = qif.scan(train, frequency=2.16, amplitude=0.02, phase=[0, np.pi / 2]).z.mean()
    _require(heard < 0.96, "It hardly hears 2.16 MHz. Count the pulses.")
    carbon = qif.nv.Nucleus("13C", perpendicular=0.1)
    z = float(qif.scan(train, model=qif.nv.spin_one(500, isotope=None, nuclei=[carbon])).z)
    _require(z > 0.998, f"The carbon still lowers ⟨σz⟩ to {z:.3f}.")


def _deep_hole(answer: Any) -> None:
    tones = {"frequency": [1, 2.5], "amplitude": [0, 0.02], "phase": np.pi / 2 * np.arange(4)}
    data = qif.scan(_protocol_of(answer, 4), **tones, noise=qif.Spread(2 * np.pi, 0.2))
    fall = -data.z.mean("phase").diff("amplitude").values.ravel()
    power, hole = np.abs(4 * fall / 0.02**2 / (8 / np.pi) ** 2)
    _require(power >= 0.6, f"Its pass-band power is only {power:.2f}.")
    _require(hole < 1e-3 * power, f"It hears 2.5 MHz only {power / hole:.0f} times less.")


def _quickest_train(answer: Any) -> None:
    pulses = _number(answer)
    _require(pulses > 0 and pulses % 8 == 0, "XY8 has a multiple of 8 pulses.")
    protons = qif.nv.surface_spins("1H", gauss=500, density=68, linewidth=0.02, depth=10)
    trains = {n: qif.xy8(n, n / (2 * protons.frequency)) for n in range(8, 129, 8)}
    seconds = qif.averaging_time(trains, protons, noise=qif.Relaxation(t1=1000, t2=10))
    _require(pulses in trains, "That train lasts many times T2.")
    excess = float(seconds.sel(protocol=pulses) / seconds.min())
    _require(excess < 1.05, f"That takes {excess:.2f} times as long as the best.")


def _stored_samples(answer: Any) -> None:
    samples = qif.opx.export(qif.xy8(256, 2700.0), qif.opx.starter_config()).samples
    _require(_number(answer) == samples, "Export qif.xy8(256, 2700.0), and read its samples.")


def late_reading(frequency: float, phase: float) -> float:
    """⟨σx⟩ of the plain QIF under a weak tone, in MHz and rad, that comes through a long cable."""
    drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    arriving = phase - 2 * np.pi * frequency * _DELAY
    return float(qif.scan(drive, frequency=frequency, amplitude=0.1, phase=arriving).x)


CHECKS: dict[str, Callable[[Any], None]] = {
    "1.1": _near(np.sqrt(2) / 0.5, 0.05, "Solve σ²T²/2 = 1 for T."),
    "1.2": _near(4, 0.4, "The coherence falls, so give np.interp its negative."),
    "1.3": _no_drift,
    "2.1": _near(20, 0, "Solve f₀ = n/(2T) for n."),
    "2.2": _near(
        0.5, 0.03, "Call exponent(16, 20, lambda f: 1 / f), and divide by the same for 8."
    ),
    "2.3": _no_third_harmonic,
    "3.1": _near(48, 0.5, "Solve 1/T2 = 1/(2 T1) + 1/Tφ."),
    "3.2": _near(0.421, 0.03, "Read .z of qif.scan(echo, noise=..., trajectories=20_000)."),
    "3.3": _steep_spectrum,
    "4.1": _near(0.9287, 0.003, "A is the amplitude times the gain, and ⟨σz⟩ ≈ 1 − A²/2."),
    "4.2": _narrow_band,
    "4.3": _low_side_lobes,
    "5.1": _near(10.9, 0.6, "Divide 1 − ⟨σz⟩ of CPMG by that of the QIF."),
    "5.2": _near(0.82, 0.05, "Plot ⟨σx⟩ against the detuning, and find its first zero."),
    "5.3": _deaf_to_a_neighbour,
    "6.1": _near(2, 0.4, "Call qif.from_specification twice, and divide the durations."),
    "6.2": _near(3 * 1.35, 0.1, "The kernel is now sin k ≈ k − k³/6. What does a cube hold?"),
    "6.3": _low_crest,
    "7.1": _near(6.2e8, 0.7e8, "The error falls as the root of the number of shots."),
    "7.2": _near(0.0113, 0.0012, "Call .psd(0.8) on what reconstruct_spectrum returns."),
    "7.3": _fitted_line,
    "8.1": _near(0.540, 0.001, "Add the coupling by Pythagoras, and take the mean of the two."),
    "8.2": _near(0.18, 0.01, "Which ghost does not need a pulse that takes time?"),
    "8.3": _no_ghost,
    "9.1": _near(1.56, 0.15, "The time goes as one over the square of power(protocol, 1)."),
    "9.2": _near(3, 0.1, "Look at XY8's curve, more than 0.6 MHz from the centre."),
    "9.3": _deep_hole,
    "10.1": _near(2**1.5, 0.05, "It is the square of the field that goes as 1/d³."),
    "10.2": _near(7 / 2 ** (1 / 3), 0.2, "The data fix only the density divided by d³."),
    "10.3": _quickest_train,
    "11.1": _near(44, 0, "Divide the duration by the memory, and round up to the clock."),
    "11.2": _stored_samples,
    "11.3": _near(_DELAY, 0.002, "A delay turns the tone's phase by −2π × frequency × delay."),
}


def _is_blank(answer: Any) -> bool:
    if isinstance(answer, tuple | list):
        return any(_is_blank(part) for part in answer)
    is_function = type(answer) is type(_is_blank)
    return answer is ... or (is_function and answer(0.0) is ...)


def verdict(exercise: str, answer: Any) -> str:
    """What :func:`check` prints."""
    if exercise not in CHECKS:
        raise ValueError(f'there is no exercise {exercise!r}; their names are texts, such as "1.2"')
    if _is_blank(answer):
        return "No answer yet. Put yours in place of the three dots."
    try:
        CHECKS[exercise](answer)
    except (_NotYet, ValueError, TypeError) as reason:  # the library's refusals are hints too
        return f"Not yet. {reason}"
    return "Right."


def check(exercise: str, answer: Any) -> None:
    """Print whether the answer to an exercise, such as "1.2", is right, and a hint if it is not."""
    print(verdict(exercise, answer))
