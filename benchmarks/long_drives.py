"""Long drives beside XY8 with moved pulses: ``python benchmarks/long_drives.py [PART ...]``."""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

import qutip_qif as qif
from qutip_qif.comparison import headline
from qutip_qif.tuning.design_sample import DesignSample
from qutip_qif.tuning.experiment import GUARD, figures_of

RABI = 15.625
NARROW = qif.Spread(0.4 * np.pi, 0.05)


def timed(make: Callable[[], Any]) -> tuple[Any, float]:
    """A result, and the seconds that it took."""
    start = time.perf_counter()
    return make(), time.perf_counter() - start


def moved_xy8(center: float, duration: float, power: float, seconds: float = 60) -> qif.Protocol:
    """XY8 with each pulse's time free, searched for the least leak at this power.

    The π pulses of length τ at t_j give N(ω) = (2/iω) g(ω) Σ (-1)ʲ exp(-iω t_j), with
    g = cos(ωτ/2) / (1 - (ωτ/π)²). The running sum of the signed waits is kept small, so that a
    detuning is still refocused.
    """
    train = qif.xy8(round(2 * center * duration), duration, max_rabi=RABI)
    even, length = train.centers[1:-1], 0.5 / RABI
    signs, spacing = (-1.0) ** np.arange(even.size), 0.5 / center
    f = np.arange(0.2, 8 * center * duration * 2.5) / (2.5 * duration)
    edges = center + GUARD / duration * np.array([-1, 1])
    omega = 2 * np.pi * np.concatenate([[center], edges, f[abs(f - center) > GUARD / duration]])
    gains = 2 / omega * np.cos(omega * length / 2) / (1 - (omega * length / np.pi) ** 2 + 1e-9)
    gains /= 2 * duration / np.pi
    ends = (np.exp(-1j * omega * duration) - 1) / 2

    def loss(shifts: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        cycles = np.outer(omega / (2 * np.pi), even + spacing * shifts)
        angles = (2 * np.pi * (cycles % 1)).astype("f4")
        cosine, sine = np.cos(angles), np.sin(angles)
        sums = cosine @ signs.astype("f4") - 1j * (sine @ signs.astype("f4")) + ends
        powers = np.abs(gains * sums) ** 2
        shares = (powers[1:] / powers[1:].max()) ** order
        leak = np.log(powers[1:].max()) + np.log(shares.sum()) / order
        short = max(1 - powers[0] / power, 0)
        by_power = np.append(-400 * short / power, shares / shares.sum() / (powers[1:] + 1e-30))
        pull = -2 * by_power * gains**2 * omega * sums
        gradient = (
            spacing * signs * (pull.real.astype("f4") @ sine + pull.imag.astype("f4") @ cosine)
        )
        drift = np.cumsum(signs * shifts)
        static = 0.1 * np.mean(drift**2) + 20 * drift[-1] ** 2
        by_shifts = signs * (0.2 * np.cumsum(drift[::-1])[::-1] / drift.size + 40 * drift[-1])
        return leak + 200 * short**2 + static, gradient + by_shifts

    most = (1 - length / spacing) / 2 - 1e-6
    bounds = np.tile([-most, most], (even.size, 1))
    bounds[0, 0], bounds[-1, 1] = length / spacing / 2 - most, most - length / spacing / 2
    shifts = np.random.default_rng(0).normal(0, 0.15, even.size).clip(*bounds.T)
    for order in 4, 16:
        deadline = time.perf_counter() + seconds / 2

        def stop(_: np.ndarray, deadline: float = deadline) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        shifts = optimize.minimize(
            loss, shifts, (order,), "L-BFGS-B", True, bounds=bounds, callback=stop
        ).x
    return replace(train, centers=train.centers + np.pad(spacing * shifts, 1))


def show(name: str, protocol: qif.Protocol, center: float, seconds: float = 0) -> None:
    """One row of figures on the narrow sample."""
    sample = DesignSample.box(NARROW.detuning, NARROW.drive_error)
    found = figures_of(protocol, np.array([center]), sample, max_rabi=RABI)
    fidelity = float(qif.scan(protocol, noise=NARROW, progress=False).fidelity)
    print(
        f"| {name} | {found.power:.2f} | {found.leak_db:.1f} | {found.outside:.0%} | "
        f"{found.idle:.4f} | {fidelity:.4f} | {found.energy / protocol.duration:.0f} | "
        f"{seconds:.1f} s |",
        flush=True,
    )


def _refocused(center: float, duration: float) -> qif.Protocol:
    return qif.refocus(qif.strongest(center, duration, leak_db=-26), max_rabi=RABI, noise=NARROW)


def refocused() -> None:
    """The refocused QIF at several frequencies and durations, with its time of design."""
    _refocused(2, 4)  # compiles
    for center, duration in (2, 32), (2, 100), (2, 400), (1, 4), (1, 16), (1, 100), (0.5, 100):
        drive, seconds = timed(lambda: _refocused(center, duration))  # noqa: B023
        show(f"{center} MHz, {duration} µs", drive, center, seconds)


def rivals() -> None:
    """Its rivals at 2 MHz and 100 µs."""
    search = {"max_rabi": RABI, "noise": NARROW, "progress": False}
    makers = {
        "the paper's QIF": lambda: qif.synthesize(qif.bandpass(2, 0.01, 100)),
        "CPMG": lambda: qif.cpmg(400, 100),
        "XY8": lambda: qif.xy8(400, 100),
        "XY8 with moved pulses": lambda: moved_xy8(2, 100, 0.63),
        "detector(power=0.6)": lambda: qif.detector(2, 100, power=0.6, **search),
        "detector": lambda: qif.detector(2, 100, **search),
    }
    for name, make in makers.items():
        with warnings.catch_warnings(action="ignore", category=qif.QIFWarning):
            protocol, seconds = timed(make)
        show(name, protocol, 2, seconds)


def first() -> None:
    """XY8 with moved pulses in the experiment of ``qutip-qif versus``."""
    for power in 0.65, 0.75, 0.85:
        row = headline.row_of(moved_xy8(headline.CENTER, headline.DURATION, power))
        print(f"{row.figures.summary()}, outside {row.figures.outside:.0%}")
        print(f"{row.seconds / 60:.0f} min, worst error {row.worst_error:.0%}")


def scans() -> None:
    """The time of a scan of the refocused QIF over that of XY8, at 2 MHz and 100 µs."""
    tones = {"frequency": np.linspace(1.9, 2.1, 41), "amplitude": 0.01}
    cases = {
        "41 tones": tones,
        "those with a detuning and T1": tones | {"detuning": 1, "noise": qif.Relaxation(4000)},
        "those under a bath": tones | {"noise": qif.nv.bath(t2_star=2, t2=100), "trajectories": 16},
        "one tone on the sample": {"frequency": 2, "amplitude": 0.01, "noise": NARROW},
    }
    both = _refocused(2, 100), qif.xy8(400, 100)
    for name, case in cases.items():
        ours, theirs = (
            min(timed(lambda: qif.scan(p, **case, progress=False))[1] for _ in range(4))  # noqa: B023
            for p in both
        )
        print(f"| {name} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (refocused, rivals, first, scans)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
