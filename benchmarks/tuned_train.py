"""A search for the detector's pulsed rival: ``python benchmarks/tuned_train.py [SECONDS]``.

It frees the time and the phase of every pulse, at 1 MHz and 4 µs on the wide sample. What it finds
is to be set beside the 24 pulses of docs/comparison.md, which have a power of 0.73 and -19.2 dB.
"""

import argparse
import time

import numpy as np
from detectors import RABI, SAMPLES, measured
from scipy import optimize
from threadpoolctl import threadpool_limits

import qutip_qif as qif
from qutip_qif.design.aims import Aims
from qutip_qif.noise.sample import Spins
from qutip_qif.simulation.adjoint import OVERLAP, Steps, at_rest, readout_row
from qutip_qif.tuning.experiment import ideal_power

CENTER, DURATION, SAMPLE = 1.0, 4.0, SAMPLES["±1 MHz, ±20%"]
HALF_CYCLES = round(2 * CENTER * DURATION)
CELL = 0.004  # µs; the search sees the pulses as a spline with knots so far apart
MARGIN = 2  # empty cells at each end, which hold the spline's tails
IDLE = 0.01  # the mean loss of ⟨σz⟩ that costs as much as a dB of leak


class Train:
    """Two π/2 pulses around ``count`` π pulses. Its free numbers are √gaps, and then phases."""

    def __init__(self, count: int, power: float) -> None:
        self.count, self.power = count, power
        angles = np.pi * np.array([0.5, *np.ones(count), 0.5])
        self.lengths = angles / (2 * np.pi * RABI)
        self.waiting = DURATION - self.lengths.sum()

        intervals = round(DURATION / CELL) + 2 * MARGIN
        self.steps = Steps(intervals, CELL, 1)
        self.edges = CELL * (np.arange(intervals + OVERLAP + 1) - OVERLAP / 2 - MARGIN)
        (x, x_weights), (y, y_weights) = map(np.polynomial.legendre.leggauss, (9, 7))
        self.spins = Spins(
            np.repeat(SAMPLE.detuning * x, y.size),
            np.tile(1 + SAMPLE.drive_error * y, x.size),
            np.outer(x_weights, y_weights).ravel() / 4,
        )
        aims = Aims.checked(CENTER, DURATION, guard=None, reject=())
        grid = np.arange(0, RABI, 0.25 / DURATION)
        f = np.concatenate([aims.centers, aims.edges, grid[aims.is_beyond_guard(grid)]])
        phases = 2 * np.pi * np.outer(f, self.steps.times)
        scale = CELL / np.sqrt(ideal_power(DURATION))
        self.waves = scale * np.vstack([np.cos(phases), np.sin(phases)]).astype("f4")

    def guess(self, random: np.random.Generator) -> np.ndarray:
        """A cluster of pulses with random phases in each half cycle."""
        size = self.count // HALF_CYCLES
        gaps = random.uniform(0.01, 0.1, self.count + 1)
        gaps[::size] = 1
        gaps[[0, -1]] = 0.5
        return np.append(np.sqrt(gaps), random.uniform(0, 2 * np.pi, self.count + 2))

    def timing(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start of each pulse in µs, and its phase."""
        roots, phases = np.split(free, [self.count + 1])
        gaps = self.waiting * roots**2 / (roots @ roots)
        return np.append(0, np.cumsum(self.lengths[:-1] + gaps)), phases

    def protocol(self, free: np.ndarray) -> qif.Protocol:
        """The train with square pulses, as it is judged."""
        starts, phases = self.timing(free)
        edge, centers = self.lengths[0], starts + self.lengths / 2
        ends = [qif.pulse(np.pi / 2, phase, duration=edge) for phase in phases[[0, -1]]]
        inner = qif.pulse_train(centers[1:-1] - edge, DURATION - 2 * edge, phases=phases[1:-1])
        return qif.concatenate([ends[0], inner, ends[1]])

    def _loss_of_drive(self, coefficients: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        """The mean's leak in dB as a norm of this order, plus the misses of power and idle."""
        table, shares = self.steps.table(coefficients), self.spins.shares
        final, axes = self.steps.run(table, self.spins, at_rest(self.spins))
        spectra = (self.waves @ axes.astype("f4")).reshape(2, 2, -1, shares.size)
        powers = np.sum(spectra**2, axis=(0, 1)) @ shares
        heights = (powers[1:] / powers[1:].max()) ** order
        db = 10 / np.log(10)
        leak = db * (np.log(powers[1:].max() / powers[0]) + np.log(heights.sum()) / order)
        short = max(1 - powers[0] / self.power, 0)
        row = readout_row(final, 2)
        idle = (1 - row[2]) @ shares / IDLE

        by_powers = db * np.append(-1, heights / heights.sum()) / powers
        by_powers[0] -= 600 * short / self.power
        by_spectra = 2 * spectra * np.outer(by_powers, shares).astype("f4")
        pulls = (self.waves.T @ by_spectra.reshape(2, -1, shares.size)).astype(float)
        torque = np.cross(np.outer([0, 0, -1 / IDLE], shares), row, axis=0)
        gradient = self.steps.gradient(coefficients, table, self.spins, final, torque, pulls)
        return leak + 300 * short**2 + idle, gradient

    def loss(self, free: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        """That loss, and its gradient by the free numbers."""
        starts, phases = self.timing(free)
        since = self.edges[:, None] - starts
        covered = np.diff(since.clip(0, self.lengths), axis=0) / CELL
        fields = 2 * np.pi * RABI * np.exp(1j * phases)
        drive = covered @ fields
        loss, gradient = self._loss_of_drive(np.column_stack([drive.real, drive.imag]), order)

        by_drive = gradient @ [1, -1j]
        by_phases = (1j * fields * (by_drive @ covered)).real
        is_inside = (since > 0) & (since < self.lengths)
        by_starts = -(fields * (by_drive @ np.diff(1.0 * is_inside, axis=0))).real / CELL
        by_gaps, roots = np.cumsum(by_starts[:0:-1])[::-1], free[: self.count + 1]
        mean = by_gaps @ roots**2 / (roots @ roots)
        by_roots = 2 * self.waiting * roots * (by_gaps - mean) / (roots @ roots)
        return loss, np.append(by_roots, by_phases)


def search(train: Train, seconds: float, seed: int) -> np.ndarray:
    """Improve fresh guesses for so many seconds, and then the best four under a sharper norm."""

    def improved(free: np.ndarray, order: int, iterations: int) -> optimize.OptimizeResult:
        options = {"maxiter": iterations, "maxcor": 30}
        return optimize.minimize(train.loss, free, (order,), "L-BFGS-B", True, options=options)

    random, found = np.random.default_rng(seed), []
    train.loss(train.guess(random), 4)  # compiles
    deadline = time.perf_counter() + seconds
    while not found or time.perf_counter() < deadline:
        found.append(improved(train.guess(random), 4, 100))
    best = sorted(found, key=lambda result: result.fun)[:4]
    return min((improved(each.x, 24, 400) for each in best), key=lambda result: result.fun).x


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=20, help="of guessing")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pulses", type=int, nargs="+", default=[24], choices=range(8, 65, 8))
    options = parser.parse_args()
    for count in options.pulses:
        train = Train(count, power=0.7)
        began = time.perf_counter()
        with threadpool_limits(1):
            free = search(train, options.seconds, options.seed)
        took = time.perf_counter() - began
        figures = measured(train.protocol(free), CENTER, SAMPLE)
        print(f"{count} pulses in {took:.0f} s: {figures.summary()}, energy {figures.energy:.0f}")
        starts, phases = train.timing(free)
        print("centres", (starts + train.lengths / 2).round(4).tolist())
        print("phases", (phases % (2 * np.pi)).round(3).tolist(), flush=True)
