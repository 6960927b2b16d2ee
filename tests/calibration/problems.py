"""Random problems for each function, with the truth from reference.py.

A problem takes a random generator, and returns each result's error in units of its stated one.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import qutip
import reference
from scipy import special

import qutip_qif as qif


class Misses(NamedTuple):
    """Errors over the stated bound, and errors over the stated standard error."""

    bounded: tuple = ()
    pulls: tuple = ()


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def pick(random, options):
    return options[random.integers(len(options))]


FAMILIES = ["qif", "qif", "lowpass", "protected", "train", "train", "ideal", "lock", "own"]


def protocol(random, duration, families=FAMILIES):
    """A protocol, and the frequency that it passes."""
    family, cycles = pick(random, families), random.uniform(2.5, 8)
    center, length = cycles / duration, duration * log_uniform(random, 1e-3, 8e-3)
    if family in ("qif", "protected"):
        shape = {"phase": random.uniform(-3, 3), "peak": random.uniform(0.3, 0.95)}
        kernel = qif.bandpass(center, random.uniform(0.8, 1.5) / duration, duration, **shape)
        if family == "qif":
            return qif.synthesize(kernel), center
        return qif.protect(kernel, park=center + random.uniform(5, 8) / duration), center
    if family == "lowpass":
        return qif.synthesize(qif.bandpass(0, 1 / duration, duration)), 0.0
    if family == "lock":
        return qif.spin_lock(center, duration, pi_duration=length), center
    if family == "own":
        fields = random.normal(0, 8 / duration, (3, 9))
        joined = pick(random, ["cubic", "linear", "hold"])
        return qif.from_samples(np.linspace(0, duration, 9), fields, interpolation=joined), center
    make, n = pick(random, [(qif.cpmg, 1), (qif.cpmg, 6), (qif.cp, 4), (qif.xy8, 8), (qif.udd, 4)])
    shape = pick(random, ["square", "square", "cosine"])
    return make(
        n, duration, pi_duration=length * (family == "train"), shape=shape
    ), n / 2 / duration


@dataclasses.dataclass
class Field:
    """A spectrum as the package takes it, and as the reference does."""

    models: list
    power_below: Callable
    density: Callable
    top: float
    static: float = 0.0

    def __add__(self, other):
        return Field(
            self.models + other.models,
            lambda f: self.power_below(f) + other.power_below(f),
            lambda f: self.density(f) + other.density(f),
            max(self.top, other.top),
            self.static + other.static,
        )

    def vectors(self, drive, count, random, rates=(0, 0, 0), signals=(lambda t: 0 * t,)):
        """Final vectors with shape (signals, 3, count), all on the same traces."""
        f, variances = reference.sinusoids(self.power_below, self.top, drive.duration)
        f, variances = np.append(f, 0), np.append(variances, self.static)
        steps = reference.Steps(
            drive, max(self.top, 10 / drive.duration), 4 * variances.sum() ** 0.5
        )
        traces = reference.draw(f, variances, steps.times, count, random).astype(float)
        return np.array([steps.run(traces + b(steps.times)[:, None], rates) for b in signals])


def power_law(rms, low, high, exponent):
    def area(f):
        ratio = np.log(np.clip(f, low, high) / low)
        return low ** (1 - exponent) * ratio * special.exprel((1 - exponent) * ratio)

    level = rms**2 / area(high)
    models = [qif.OneOverF(rms, low, high, exponent)]
    return Field(models, lambda f: level * area(f), lambda f: level * f**-exponent, high)


def lorentzian(rms, time, top):
    return Field(
        [qif.Lorentzian(rms, time)],
        lambda f: rms**2 * 2 / np.pi * np.arctan(2 * np.pi * time * f),
        lambda f: 4 * rms**2 * time / (1 + (2 * np.pi * time * f) ** 2),
        top,
    )


def line(rms, frequency, width):
    sigma = width / 2.354820045
    return Field(
        [qif.NarrowLine(rms, frequency, width)],
        lambda f: (
            rms**2 * (special.ndtr((f - frequency) / sigma) + special.ndtr((f + frequency) / sigma))
        ),
        lambda f: rms**2 * np.exp(-(((f - frequency) / sigma) ** 2) / 2) / (sigma * 2.506628275),
        frequency + 6 * sigma,
    )


def static(rms, duration):
    return Field([qif.QuasiStatic(rms)], lambda f: 0 * f, lambda f: 0 * f, 1 / duration, rms**2)


def field(random, duration, strongest=8):
    """Noise whose rms turns an idle qubit by 0.2 to ``strongest`` radians."""
    rms, kind = log_uniform(random, 0.2, strongest) / duration, random.integers(5)
    pink = power_law(rms, 4e-3 / duration, 30 / duration, random.uniform(0.5, 2))
    if kind == 0:
        return static(rms, duration)
    if kind == 1:
        return lorentzian(rms, duration * log_uniform(random, 0.1, 10), 60 / duration)
    if kind == 2:
        return line(
            rms / 2, random.uniform(1, 10) / duration, log_uniform(random, 0.3, 1) / duration
        )
    return pink if kind == 3 else pink + static(rms, duration)


def relaxation(random, duration, fastest=1):
    """Half of the time none. Both as a list of models and as (1/T1, 1/T2, equilibrium)."""
    if random.random() < 0.5:
        return [], (0, 0, 0)
    t1, excited = duration * log_uniform(random, fastest, 300), pick(random, [0, 0.2, 0.5])
    t2 = t1 * log_uniform(random, 0.3, 2)
    return [qif.Relaxation(t1, t2, excited)], (1 / t1, 1 / t2, 1 - 2 * excited)


def any_unit(random):
    """A duration of 1 to 100 µs, in µs, in seconds or in picoseconds."""
    return log_uniform(random, 1, 100) * pick(random, [1, 1, 1e-6, 1e6])


def _averaged(random, run, trajectories):
    drive, _ = protocol(random, duration := any_unit(random))
    noise, (models, rates) = field(random, duration), relaxation(random, duration)
    x, error = run(
        drive,
        noise=noise.models + models,
        trajectories=trajectories,
        seed=int(random.integers(1e9)),
    )
    truth = noise.vectors(drive, 2000, random, rates)[0, 0]
    if (spread := np.hypot(error, truth.std() / truth.size**0.5)) < 1e-4:
        return Misses()  # below the reference's own accuracy
    return Misses(pulls=[(x - truth.mean()) / spread])


def simulate(random):
    if random.random() < 0.25:

        def run(drive, **options):
            result = qif.simulate(drive, progress=False, **options)
            return result.expect[0][-1], result.errors[0][-1]

        return _averaged(random, run, 30)
    drive, center = protocol(random, duration := any_unit(random))
    models, rates = relaxation(random, duration, 0.3)
    (start, on), (width, lit) = (
        random.uniform(0.1, 0.8, 2) * duration,
        duration * 10 ** random.uniform(-4, -1, 2),
    )
    height, stop, rate = random.uniform(-2, 2) / width, start + width, random.uniform(0, 3) / lit
    kind = random.integers(3)

    def blip(t):
        if kind == 2:
            return height * max(1 - abs(2 * (t - start) / width - 1), 0)
        return height * (start <= t < stop)

    corners = [0, start, start + width / 2, stop, duration]
    signal = [
        blip,
        qif.SampledSignal(corners, [0, height, height, 0, 0], "hold"),
        qif.SampledSignal(corners, [0, 0, height, 0, 0], "linear"),
    ][kind]
    pumped = random.random() < 0.4

    def pump(t):
        return rate * (pumped and on <= t < on + lit)

    c_ops = [[qutip.destroy(2), lambda t: pump(t) ** 0.5]] * pumped
    signal = [signal, qif.Tone(center, 1 / duration)]
    ours = qif.simulate(drive, signal=signal, noise=models, c_ops=c_ops, progress=False)

    def total(t):
        return blip(t) + np.cos(2 * np.pi * center * (t - duration / 2)) / duration

    truth = reference.integrate(drive, total, rates, 1, [*corners, on, on + lit], pump)
    return Misses(bounded=(np.array(ours.expect)[:, -1] - truth) / 1e-6)


def scan(random):
    if random.random() < 0.5:

        def run(drive, **options):
            data = qif.scan(drive, progress=False, **options)
            return float(data.x), float(data.x_error)

        return _averaged(random, run, 200)
    drive, center = protocol(random, duration := any_unit(random))
    models, rates = relaxation(random, duration, 0.3)
    f, phase, scale = center * random.uniform(0, 3), random.uniform(-3, 3), random.uniform(0.5, 1.5)
    size, shift = log_uniform(random, 0.1, 20) / duration, random.normal(0, 10) / duration
    data = qif.scan(
        drive,
        frequency=f,
        amplitude=size,
        phase=phase,
        detuning=shift,
        drive_scale=scale,
        noise=models,
    )

    def total(t):
        return shift + size * np.cos(2 * np.pi * f * (t - duration / 2) + phase)

    truth = reference.integrate(drive, total, rates, scale)
    return Misses(bounded=(np.array([data.x, data.y, data.z]) - truth) / 1e-6)


def predict_decay(random):
    drive, _ = protocol(random, duration := any_unit(random))
    noise, (models, rates) = field(random, duration), relaxation(random, duration)
    ours = qif.predict_decay(drive, noise.models + models)
    truth = noise.vectors(drive, 4000, random, rates)[0, 2]
    ideal = Field([], lambda f: 0 * f, None, noise.top).vectors(drive, 1, random)[0, 2, 0]
    loss, their_loss = drive.analysis.rotation[2, 2] - ours, ideal - truth.mean()
    # The reference is a sample too, and errs by 1e-6.
    allowed = 0.1 * abs(their_loss) + 3 * truth.std() / truth.size**0.5 + 1e-6
    return Misses(bounded=[(loss - their_loss) / allowed])


def heom(random):
    """The hierarchy's own error is far below the reference's, so this mostly tests for a bias."""
    drive, _ = protocol(random, duration := any_unit(random))
    noise, (models, rates) = field(random, duration, 4), relaxation(random, duration)
    out = qif.simulate(drive, noise=noise.models + models, method="heom", progress=False)
    truth = noise.vectors(drive, 6000, random, rates)[0, 2]
    # The reference's fixed steps err a little on a rough waveform, with noise or without.
    stepped = Field([], lambda f: 0 * f, None, noise.top).vectors(drive, 1, random, rates)[0, 2, 0]
    truth += reference.integrate(drive, lambda t: 0, rates)[2] - stepped
    spread = np.hypot(out.errors[2][-1], truth.std() / truth.size**0.5)
    return Misses(pulls=[(out.expect[2][-1] - truth.mean()) / spread] * bool(spread > 1e-4))


def telegraph(random):
    drive, _ = protocol(random, duration := any_unit(random))
    size, rate = log_uniform(random, 0.5, 8) / duration, log_uniform(random, 0.1, 10) / duration
    models, rates = relaxation(random, duration)

    def trace():
        flips = np.sort(random.uniform(0, duration, random.poisson(rate * duration)))
        first = pick(random, [-size, size])
        return lambda t: first * (-1.0) ** np.searchsorted(flips, t)

    quiet = Field([], lambda f: 0 * f, None, 30 / duration)
    truth = quiet.vectors(drive, 1, random, rates, [trace() for _ in range(500)])[:, 2, 0]
    noise = [qif.Telegraph(size, rate), *models]
    exact = qif.simulate(drive, noise=noise, progress=False).expect[2][-1]
    drawn = qif.scan(drive, noise=noise, trajectories=2000, seed=int(random.integers(1e9)))
    if (spread := truth.std() / truth.size**0.5) < 1e-4:
        return Misses()
    return Misses(pulls=[(exact - truth.mean()) / spread, float((drawn.z - exact) / drawn.z_error)])


def sensitivity(random):
    drive, center = protocol(random, duration := log_uniform(random, 1, 100), FAMILIES[:-1])
    if random.random() < 0.2:
        drive, center = qif.ramsey(duration, pi_duration=pick(random, [0, 0.01])), 0.0
    noise, (models, rates) = field(random, duration, 4), relaxation(random, duration)
    run = {"noise": noise.models + models, "trajectories": 500, "seed": int(random.integers(1e9))}
    eta = qif.sensitivity(drive, center, **run)
    probe = 0.01 / duration
    tones = [
        lambda t, a=a, phase=phase: a * np.cos(2 * np.pi * center * (t - duration / 2) + phase)
        for a in (probe, -probe)
        for phase in (0, np.pi / 2)
    ]
    plus, minus = noise.vectors(drive, 2000, random, rates, tones).reshape(2, 2, 3, -1)[:, :, :2]
    slopes = (plus - minus) / (2 * probe)
    phase, _, axis = np.linalg.svd(slopes.mean(axis=-1))
    each = np.einsum("p,pak,a->k", phase[:, 0], slopes, axis[0])
    # Photon shot noise at 0.03 photons and 30% contrast, and 2.8 MHz/G.
    scale = np.sqrt(0.03 * 0.85) / 0.0045 * np.sqrt(1e-6 * (duration + 3)) / (2 * np.pi * 2.8e4)
    sampled = np.hypot(scale * eta.error / eta**2, each.std() / each.size**0.5)
    gap, own = scale / eta - each.mean(), 1e-2 * each.mean()  # the reference's steps are coarse
    return (
        Misses(pulls=[gap / sampled]) if sampled > 2 * own else Misses([gap / (own + 4 * sampled)])
    )


def estimate_tone(random, sizes=(3, 12)):
    duration, cycles = any_unit(random), random.uniform(4, 8)
    filters = [
        qif.synthesize(qif.bandpass((cycles + shift) / duration, 1 / duration, duration, phase=p))
        for shift in (-0.8, 0, 0.8)
        for p in (0, 1, 2)
    ]
    f = (cycles + random.uniform(-0.5, 0.5)) / duration
    size, phase = log_uniform(random, *sizes) / duration, random.uniform(-1.4, 1.4)
    (models, rates), readout = relaxation(random, duration, 3), pick(random, ["z", "x"])
    error, values = log_uniform(random, 0.003, 0.02), []
    for drive in filters:
        steps = reference.Steps(drive, 10 * f, size)
        tone = size * np.cos(2 * np.pi * f * (steps.times - duration / 2) + phase)
        values.append(steps.run(tone[:, None], rates)["xyz".index(readout), 0])
    known = random.random() < 0.3
    found = qif.estimate_tone(
        filters,
        random.normal(values, error),
        error,
        frequency=f if known else ((cycles - 1) / duration, (cycles + 1) / duration),
        max_amplitude=16 / duration,
        readout=readout,
        relaxation=(*models, None)[0],
    )
    turn = (found.phase - phase + found.phase_period / 2) % found.phase_period
    pulls = [(found.amplitude - size) / found.amplitude_error]
    pulls.append((turn - found.phase_period / 2) / found.phase_error)
    return Misses(pulls=pulls + ([] if known else [(found.frequency - f) / found.frequency_error]))


def _survey(random, make_field, shot_noise=(2e-5, 1e-3)):
    """A QIF bank or a sparse set of trains, with the noise scaled to be measurable."""
    duration = any_unit(random)
    if random.random() < 0.5:
        low = random.uniform(2, 4)
        drives = list(qif.filter_bank(low / duration, (low + 6.4) / duration, duration).values())
    else:
        length = duration * pick(random, [0, 2e-3])
        drives = [qif.cpmg(n, duration, pi_duration=length) for n in (1, 2, 4, 8, 16)]
    rms, seed = 1 / duration, random.integers(1e9)
    worst = (
        1
        - make_field(np.random.default_rng(seed), rms, duration)
        .vectors(drives[0], 100, random)[0, 2]
        .mean()
    )
    rms *= min(np.sqrt(random.uniform(0.05, 0.6) / max(worst, 1e-9)), 4)
    noise = make_field(np.random.default_rng(seed), rms, duration)
    models, rates = relaxation(random, duration, 2)
    z = np.array([noise.vectors(drive, 1500, random, rates)[0, 2] for drive in drives])
    shots = log_uniform(random, *shot_noise)
    errors = np.hypot(z.std(axis=1) / z.shape[1] ** 0.5, shots)
    return noise, (drives, random.normal(z.mean(axis=1), shots), errors), (*models, None)[0]


def _smooth_field(random, rms, duration):
    if random.random() < 0.6:
        return power_law(rms, 4e-3 / duration, 40 / duration, random.uniform(0.5, 2))
    return lorentzian(rms, duration * log_uniform(random, 0.03, 1), 60 / duration)


def reconstruct_spectrum(random):
    def any_field(random, rms, duration):
        noise, kind = _smooth_field(random, rms, duration), random.integers(3)
        if kind == 1:
            center, width = random.uniform(3, 8) / duration, random.uniform(1.5, 4) / duration
            return noise + line(
                np.sqrt(random.uniform(0.3, 3) * noise.density(center) * width), center, width
            )
        return noise + static(rms * random.uniform(0.2, 1), duration) if kind else noise

    noise, data, relaxing = _survey(random, any_field)
    found = qif.reconstruct_spectrum(*data, relaxation=relaxing)
    return Misses(pulls=(found.values - noise.density(found.frequencies)) / found.errors)


def _slow_field(random, rms, duration):
    return lorentzian(rms, duration * log_uniform(random, 1, 30), 60 / duration)


def fit_spectrum(random, make_field=_smooth_field, shot_noise=(2e-5, 1e-3)):
    noise, data, relaxing = _survey(random, make_field, shot_noise)
    (truth,) = noise.models
    names = ["rms", "exponent" if isinstance(truth, qif.OneOverF) else "correlation_time"]
    guess = {name: getattr(truth, name) * log_uniform(random, 0.75, 1.3) for name in names}
    fit = qif.fit_spectrum(*data, dataclasses.replace(truth, **guess), relaxation=relaxing)
    return Misses(
        pulls=[(getattr(fit.models[0], n) - getattr(truth, n)) / fit.errors[0][n] for n in names]
    )


def _sweep(random, span, counts, noises):
    """Times as labs take them, a noise level, and the error bars if they are given."""
    t = np.linspace(0, span, count := random.integers(*counts))
    if random.random() < 0.3 and count >= 30:
        t = np.concatenate([t, t.astype("f4"), t * (1 + 1e-6)])
    noise = log_uniform(random, *noises)
    return t, count, noise, pick(random, [None, noise])


def fit_decay(random, spans=(2, 5), counts=(30, 120), noises=(0.003, 0.06), height=1):
    time, exponent, kind = any_unit(random), random.uniform(0.7, 3), random.integers(4)
    t, count, noise, errors = _sweep(random, time * random.uniform(*spans), counts, noises)
    oscillating = kind == 0 and count > 15
    fringes = random.uniform(3, count / 5) / t.max() if oscillating else 0
    y = 0.2 + height * np.exp(-((t / time) ** exponent)) * np.cos(2 * np.pi * fringes * t)
    options = {"oscillating": oscillating, "exponent": exponent if kind == 1 else None}
    fit = qif.fit_decay(t, random.normal(y, noise), errors, **options)
    truth = {"time": time, "exponent": exponent, "frequency": fringes, "amplitude": height}
    stated = {name: getattr(fit, f"{name}_error") for name in truth}
    return Misses(pulls=[(getattr(fit, k) - truth[k]) / e for k, e in stated.items() if e])


def fit_rabi(random, periods=None, counts=(30, 120), noises=(0.003, 0.06), height=1):
    t, count, noise, errors = _sweep(random, span := any_unit(random), counts, noises)
    frequency = random.uniform(*periods or (1.5, 0.42 * count)) / span
    rate, phase = random.uniform(0, 3) / span, random.uniform(-1, 1)
    y = height * np.exp(-rate * t) * np.cos(2 * np.pi * frequency * t + phase)
    fit = qif.fit_rabi(t, random.normal(y, 3 * noise), errors and 3 * errors)
    return Misses(pulls=[(fit.frequency - frequency) / fit.frequency_error])


def fit_scan(random, noises=(0.01, 0.1)):
    """A pulse's resonance and Rabi frequency, against Rabi's formula, from a poor start."""
    length, count = log_uniform(random, 0.05, 5), random.integers(40, 120)
    truth = {"resonance": random.uniform(15, 35) / length, "scale": random.uniform(0.6, 1.5)}
    sweep, rabi = np.linspace(0, 50, count) / length, truth["scale"] * np.pi / length
    speed = np.hypot(rabi, sweep - truth["resonance"])
    noise, rescale = log_uniform(random, *noises), bool(random.integers(2))
    y = random.normal(1 - 2 * (rabi / speed * np.sin(speed * length / 2)) ** 2, noise)
    size, level = (300, 1000) if rescale else (1, 0)
    fit = qif.fit_scan(
        qif.pulse(np.pi, duration=length),
        size * y + level,
        pick(random, [None, size * noise]),
        lambda resonance, scale: {"detuning": sweep - resonance, "drive_scale": scale},
        {name: value * log_uniform(random, 0.6, 1.7) for name, value in truth.items()},
        rescale=rescale,
    )
    return Misses(pulls=[(fit.values[name] - truth[name]) / fit.errors[name] for name in truth])


PROBLEMS = {
    problem.__name__: problem
    for problem in (
        simulate,
        scan,
        predict_decay,
        heom,
        telegraph,
        sensitivity,
        estimate_tone,
        reconstruct_spectrum,
        fit_spectrum,
        fit_decay,
        fit_rabi,
        fit_scan,
    )
}
#: Data that say little. Many of these should warn, and those that do not must be right.
EDGES = {
    "estimate_tone, weak": partial(estimate_tone, sizes=(0.1, 3)),
    "fit_spectrum, slow noise": partial(fit_spectrum, make_field=_slow_field),
    "fit_spectrum, weak": partial(fit_spectrum, shot_noise=(3e-3, 3e-2)),
    "fit_scan, weak": partial(fit_scan, noises=(0.2, 1)),
    "fit_decay, short record": partial(fit_decay, spans=(0.4, 1.5)),
    "fit_decay, weak": partial(fit_decay, noises=(0.06, 0.6)),
    "fit_decay, few points": partial(fit_decay, counts=(6, 14)),
    "fit_rabi, short record": partial(fit_rabi, periods=(0.3, 1.5)),
    "fit_rabi, weak": partial(fit_rabi, noises=(0.06, 0.5)),
    "fit_rabi, few points": partial(fit_rabi, counts=(8, 16)),
}
#: Data that hold no signal. Any fit that does not warn is a false alarm.
EMPTY = {
    "estimate_tone, no signal": partial(estimate_tone, sizes=(1e-9, 1e-9)),
    "fit_decay, no signal": partial(fit_decay, height=0),
    "fit_rabi, no signal": partial(fit_rabi, height=0),
}
