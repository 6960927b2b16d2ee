"""How far one window of a robust drive is from what it should do, and the gradient of that."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..design.kernel import Kernel
from ..simulation.spins import OVERLAP, Spins, Steps, product, readout_of

#: What each error is measured against: the turn about x, y and z in radians, where y is the false
#: signal; and the errors of the gain and of the response, over the peak gain.
_TURN = np.array([0.035, 0.009, 0.035])[:, None]
_OWN_GAIN, _MEAN_RESPONSE = 0.04, 0.006
_OWN_RESPONSE = {False: 0.08, True: 0.02}  # by whether single spins are read
_ENERGY = 0.6  # the price of driving at the Rabi limit throughout
_NOMINAL = 0.3  # the extra weight of the spin with no error
_WALL = 3000  # the price of passing a limit of energy or bandwidth by its whole size


class Problem(NamedTuple):
    """What is asked for. Frequencies are in MHz; ``detuning`` and ``rabi`` in rad/µs."""

    kernel: Kernel
    detuning: float
    drive_error: float
    rabi: float
    center: float
    band: float
    gain: float
    intervals: int
    power: float | None  # the most that the mean of hx² + hy² may be
    bandwidth: float | None
    single_spin: bool = False

    @property
    def spacing(self) -> float:
        """Of the spline's knots."""
        return self.kernel.duration / self.intervals


def squashed(free: Array, limit: float) -> Array:
    """Map any pair smoothly to one within the limit. A spline stays within its coefficients."""
    return limit * free * np.sinc(np.hypot(*free.T) / np.pi)[:, None]


def unsquashed(coefficients: Array, limit: float) -> Array:
    """The inverse of :func:`squashed`."""
    angle = np.arcsin((np.hypot(*coefficients.T) / limit).clip(max=1))
    return coefficients / limit / np.sinc(angle / np.pi)[:, None]


def through_squash(free: Array, gradient: Array, limit: float) -> Array:
    """The gradient by the free pairs, from that by the squashed ones."""
    size = np.hypot(*free.T)[:, None] + 1e-30
    ratio, direction = np.sin(size) / size, free / size
    radial = np.sum(gradient * direction, axis=1, keepdims=True)
    return limit * (ratio * gradient + (np.cos(size) - ratio) * radial * direction)


def _worst(squares: Array) -> tuple[float, Array]:
    """A smooth stand-in for the largest of some squares, and its gradient."""
    size = np.sqrt(np.mean(squares * squares)) + 1e-300
    return float(size), squares / (size * squares.size)


class Window(NamedTuple):
    """The intervals from ``first`` up to ``last``. The drive is zero at both of its ends."""

    first: int
    last: int

    @property
    def size(self) -> int:
        """The number of free pairs."""
        return self.last - self.first - OVERLAP


def coefficients_of(free: Array, limit: float) -> Array:
    """All the coefficients of a window's spline, from its free pairs."""
    coefficients = np.zeros((free.size // 2 + 2 * OVERLAP, 2))
    coefficients[OVERLAP:-OVERLAP] = squashed(free.reshape(-1, 2), limit)
    return coefficients


class Loss:
    """The loss of a window, for spins that enter it in the state ``start``.

    The first spin has no error. Each spin must end in the rotation that the kernel asks for, and
    on the way its own kernel, ``k(t) = -∂⟨σx⟩/∂b(t)``, must match the one given at all frequencies
    up to the band.
    """

    def __init__(
        self, problem: Problem, window: Window, spins: Spins, start: Array | None, parts: int
    ) -> None:
        self._problem, self._spins = problem, spins
        self._steps = steps = Steps(window.last - window.first, problem.spacing, parts)
        self._closing, kernel = window.last == problem.intervals, problem.kernel
        times, length = window.first * problem.spacing + steps.times, steps.times[-1]
        self._wanted = kernel(times)[:, None]
        # Each window has its share of the gain, since their errors may add in step.
        gain = problem.gain * length / kernel.duration
        f = np.linspace(0, problem.band + 0.3 / length, int(problem.band * length / 0.7) + 2)
        angles = 2 * np.pi * np.outer(f, times)
        self._waves = np.vstack([np.cos(angles), np.sin(angles)]) * (steps.length / gain)
        passing = np.sum((self._waves @ self._wanted).reshape(2, -1) ** 2, axis=0)
        self._passing = passing**2 / (np.sum(passing**2) + 1e-300) / _OWN_GAIN**2
        self._undo = spins.at_rest() if self._closing else self._inverse_goal(times[-1])
        if start is None:  # as a perfect drive would have left them
            start = self._inverse_goal(window.first * problem.spacing) * [[1], [-1], [-1], [-1]]
        self._start = start
        self._fast = np.abs(np.fft.fftfreq(window.last - window.first + OVERLAP, problem.spacing))

    def _inverse_goal(self, time: float) -> Array:
        """Part-way, the frame is tilted as in a plain QIF, and a detuning has acted as a signal."""
        kernel = self._problem.kernel
        area = kernel.panels.polynomial().integrate(0, time)
        tilt, turn = np.arcsin(np.clip(kernel(time), -1, 1)) / 2, self._spins.detunings * area / 2
        about_y = np.array([np.cos(turn), 0 * turn, np.sin(turn), 0 * turn])
        return product(about_y, np.array([[np.cos(tilt)], [np.sin(tilt)], [0], [0]]))

    def _rotation(self, final: Array) -> tuple[float, Array]:
        """The loss of the final rotations, and its torque."""
        error = product(self._undo, final)
        cosine, turn = error[0], 2 * error[1:]
        squares = np.sum((turn / _TURN) ** 2, axis=0)
        loss, weights = _worst(squares)
        weights[0] += _NOMINAL
        pull = 2 * weights * turn / _TURN**2
        return loss + _NOMINAL * squares[0], cosine * pull + np.cross(pull, error[1:], axis=0)

    def _response(self, kernels: Array) -> tuple[float, Array]:
        """The loss of the spins' kernels, and its gradient."""
        misses = (self._waves @ (kernels - self._wanted)).reshape(2, -1, kernels.shape[1])
        squares = misses[0] ** 2 + misses[1] ** 2
        gain, by_spin = _worst(self._passing @ squares)
        allowed = _OWN_RESPONSE[self._problem.single_spin]
        own, by_both = _worst(squares / allowed**2)
        mean = misses @ self._spins.shares / _MEAN_RESPONSE
        shared, by_frequency = _worst(mean[0] ** 2 + mean[1] ** 2)
        misses *= np.outer(self._passing, by_spin) + by_both / allowed**2
        misses += np.multiply.outer(by_frequency * mean / _MEAN_RESPONSE, self._spins.shares)
        return gain + own + shared, self._waves.T @ (2 * misses.reshape(len(self._waves), -1))

    def _costs(self, coefficients: Array) -> tuple[float, Array]:
        """The loss of the energy and of the power beyond the bandwidth, and its gradient."""
        problem, size = self._problem, len(coefficients)
        # The mean square of a cubic B-spline is a weighted sum over neighbouring coefficients.
        overlap = np.array([1, 120, 1191, 2416, 1191, 120, 1]) / 5040
        smoothed = np.column_stack([np.convolve(row, overlap, "same") for row in coefficients.T])
        power = np.vdot(smoothed, coefficients) / (size - OVERLAP)
        loss, slope = _ENERGY * power / problem.rabi**2, _ENERGY / problem.rabi**2
        if problem.power is not None and (excess := power / problem.power - 0.97) > 0:
            loss, slope = loss + _WALL * excess**2, slope + 2 * _WALL * excess / problem.power
        gradient = 2 * slope * smoothed / (size - OVERLAP)
        if problem.bandwidth is not None:
            fast = np.fft.ifft(
                np.fft.fft(coefficients, axis=0) * (self._fast > problem.bandwidth)[:, None], axis=0
            ).real
            price = _WALL / (size * problem.rabi**2)
            loss, gradient = loss + price * np.vdot(fast, fast), gradient + 2 * price * fast
        return float(loss), gradient

    def __call__(self, free: Array) -> tuple[float, Array]:
        """Return the loss and its gradient, for the window's free pairs."""
        steps, spins = self._steps, self._spins
        coefficients = coefficients_of(free, self._problem.rabi)
        table = steps.table(coefficients)
        final, (across, along) = steps.run(table, spins, self._start)
        # Before the end, later windows will undo the error, and so restore the readout.
        row, readout = readout_of(final if self._closing else spins.at_rest())
        rotation, torque = self._rotation(final)
        kernels = readout[0] * across
        kernels += readout[1] * along
        response, pulls = self._response(kernels)
        if self._closing:
            by_row = (
                -np.einsum("tm,tm->m", pulls, along),
                np.einsum("tm,tm->m", pulls, across),
                0 * row[2],
            )
            torque += np.cross(by_row, row, axis=0)
        costs, gradient = self._costs(coefficients)
        gradient += steps.gradient(coefficients, table, spins, final, torque, readout, pulls)
        pairs = free.reshape(-1, 2)
        gradient = through_squash(pairs, gradient[OVERLAP:-OVERLAP], self._problem.rabi)
        return rotation + response + costs, gradient.ravel()
