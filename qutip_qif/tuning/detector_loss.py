"""How far a detector, or one window of a long one, is from its aim; and the gradient of that.

Let p be a spin's P(f) over the power that is aimed for, and ‖·‖_q the q-norm over frequencies
beyond the guard. A short detector is free to find its own kernel. With each term over its
tolerance,

    loss = rms(idle) + rms((1 - p at the centres)²) + rms₈(‖p‖₈) + ‖⟨p⟩‖₁₆ + ⟨∫ S P df⟩ + energy,

where rms is over spins and ⟨·⟩ is the sample's mean. High norms stand for the largest leak. A
window of a long detector must instead return every spin to its goal, and follow a kernel that is
fixed in advance. Its p is that of what it misses of that kernel. The windows resemble each other,
so their leaks add up in a comb; a last search on the whole drive, with the first loss, evens that
out.

The tolerances are empirical (test_detectors_reach_their_figures).
"""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import fft

from .._checks import Array
from ..noise.sample import Spins
from ..simulation.adjoint import OVERLAP, at_rest, readout_row
from ..simulation.engine.lanes import Loops
from .experiment import GUARD, ideal_power
from .spline import Window, coefficients_of, mean_square, through_squash
from .terms import bath_variance, turn_loss, worst

if TYPE_CHECKING:
    from .detector_problem import DetectorProblem

_IDLE = {False: 0.01, True: 0.015}  # of ⟨σz⟩, by whether the phase is known
_POWER, _OWN_LEAK, _MEAN_LEAK = 0.08, 0.005, 0.003
_REJECTED = 30  # how much more a rejected frequency weighs: 15 dB
_BATH = 0.2  # the variance of the random turn, which costs half of it in signal
_ENERGY = 0.5  # the price of driving at the Rabi limit throughout
#: For a window: the turn about x, y and z in radians, and the error of its gain.
_TURN, _GAIN = np.array([0.08, 0.08, 0.12])[:, None], 0.08
_BATH_SPINS = 4  # one in this many serves for the bath's mean


@functools.cache
def _loops() -> Any:
    from ..simulation.engine import spectrum_loops  # numba loads with the first search

    return Loops(spectrum_loops)


def _norm(values: Array, order: int) -> tuple[float, Array]:
    """The q-norm of values that are not negative, and its gradient."""
    top = values.max() + 1e-300
    slopes = (values / top) ** (order - 1)
    total = slopes @ values / top + 1e-300
    return float(top * total ** (1 / order)), slopes * total ** (1 / order - 1)


class DetectorLoss:
    """The loss of a window, or of the whole drive. It keeps buffers, so one thread uses it."""

    def __init__(
        self,
        problem: "DetectorProblem",
        window: Window,
        spins: Spins,
        start: Array | None,
        parts: int,
    ) -> None:
        self._problem, self._spins, self._known = problem, spins, problem.phase is not None
        self._steps = steps = problem.steps(window, parts)
        self._whole = window == (0, problem.intervals)
        self._complex = np.result_type(problem.precision, np.complex64)
        times, length = window.first * problem.spacing + steps.times, steps.times[-1]
        self._wanted = 0 * times + 0j if self._whole else problem.kernel(times)
        self._start = self._goal(window.first) if start is None else start
        self._undo = self._goal(window.last) * [[1], [-1], [-1], [-1]]
        self._tolerances = _TURN
        if window.last == problem.intervals:  # only ⟨σz⟩ is read
            self._tolerances = _TURN * ([[2], [0.25], [1]] if self._known else [[1], [1], [1e3]])

        # Each window has its share of the gain, since their errors may add in step.
        scale = steps.length / np.sqrt(problem.power * ideal_power(length))
        guard = problem.guard if self._whole else 0.7 / length
        size = fft.next_fast_len(2 * steps.count)
        edges = (
            problem.centers[:, None]
            + np.outer([-1, 1], guard + np.array([0, 0.35, 0.85]) / length).ravel()
        )
        own = np.concatenate([problem.centers, np.abs(edges).ravel(), np.unique(problem.reject)])
        # Besides the FFT's grid, P is taken at the centres, near the guard and where rejected.
        waves = np.exp(-2j * np.pi * np.outer(np.append(own, -own), times)) * scale / np.sqrt(2)
        self._waves, self._back = waves.astype(self._complex), waves.conj().T.astype(self._complex)
        self._own_weights = self._weights(own[problem.centers.size :], guard, 0)[:, None]
        weights = self._weights(fft.rfftfreq(size, steps.length), guard, 0.25 / length)
        self._grid_weights = (weights * scale**2 / 2).astype(problem.precision)
        self._tones = np.cos(problem.angles(times)) * scale
        self._spectra = np.empty((size, len(spins)), self._complex)
        self._powers: Array = np.empty((weights.size, len(spins)), problem.precision)

        self._bath: Array | None = None
        if problem.sample.bath.size or problem.sample.relaxation.dephasing:
            half = np.minimum(GUARD / length, problem.centers / 2)
            spared = np.column_stack([problem.centers - half, problem.centers + half])
            spectrum = problem.sample.spectrum(steps.count, steps.length, size, spared)
            self._bath = (spectrum * steps.length**2 / _BATH).astype(problem.precision)
            self._bath_scale = problem.duration / length

    def _weights(self, f: Array, guard: float, margin: float) -> Array:
        """0 in the pass bands, 1 beyond them, and more where rejected."""
        problem = self._problem
        outside = np.abs(f[:, None] - problem.centers).min(axis=1) > guard * (1 - 1e-9)
        low, high = problem.reject.T
        margins = margin * (high > low)
        rejected = ((f[:, None] >= low - margins) & (f[:, None] <= high + margins)).any(axis=1)
        return outside * np.where(rejected, _REJECTED, 1.0)

    def _goal(self, interval: int) -> Array:
        """Each spin's state at a knot: a detuning has acted as a signal, and at the end is read."""
        problem = self._problem
        if interval == problem.intervals and self._known:
            return np.outer([1, 0, -1, 0], np.ones(len(self._spins))) / np.sqrt(2)
        if interval in (0, problem.intervals):
            return at_rest(self._spins)
        area = problem.kernel((np.arange(interval) + 0.5) * problem.spacing).sum() * problem.spacing
        half = self._spins.detunings * abs(area) / 2
        axis = np.exp(1j * np.angle(area))
        return np.array(
            [np.cos(half), axis.real * np.sin(half), axis.imag * np.sin(half), 0 * half]
        )

    def _idle(self, row: Array) -> tuple[float, Array]:
        """The loss of ⟨σz⟩ with no signal, and its gradient by the readout's row."""
        by_row, tolerance = np.zeros(row.shape), _IDLE[self._known]
        if self._known:
            loss, weights = worst((row[2] / tolerance) ** 2)
            by_row[2] = 2 * weights * row[2] / tolerance**2
        else:
            loss, weights = worst((1 - row[2]) / tolerance)
            by_row[2] = -weights / tolerance
        return loss, by_row

    def _spectrum(self, signal: Array) -> tuple[float, Array]:
        """The loss of the power and the leak of n_x + i n_y, or of a real kernel; its gradient."""
        shares, centers, count = self._spins.shares, self._problem.centers.size, len(signal)
        own = (self._waves @ signal).reshape(2, -1, shares.size)
        at_own = np.sum(own.real**2 + own.imag**2, axis=0, dtype=float)
        passed, leaked = at_own[:centers], at_own[centers:] * self._own_weights
        by_signal: Any = 0
        if not self._whole:
            power, slopes = worst(passed / _GAIN**2)
            by_passed = slopes / _GAIN**2
        elif self._known:  # the sign counts: ⟨σz⟩ rises with the tone
            short = 2 * (1 + self._tones @ signal.real) / _POWER
            power, slopes = worst(short**2)
            by_passed, by_signal = 0 * passed, self._tones.T @ (4 * short * slopes / _POWER)
        else:
            short = (1 - passed) / _POWER
            power, slopes = worst(short**2)
            by_passed = -2 * short * slopes / _POWER

        self._spectra[:count], self._spectra[count:] = signal, 0
        spectra = fft.fft(self._spectra, axis=0, overwrite_x=True)
        means = np.empty(len(self._powers))
        eighths = _loops().powers(spectra, self._grid_weights, shares, self._powers, means)
        each = ((eighths + np.sum(leaked**8)) / shares.size + 1e-200) ** (1 / 8)
        mean, by_mean = _norm(np.append(leaked @ shares, means) / _MEAN_LEAK, 16)

        # The slope of `each` by one p is (scale p)⁷.
        scale, by_mean = (_OWN_LEAK * shares.size) ** (-1 / 7) / each, by_mean / _MEAN_LEAK
        _loops().pull(
            spectra, self._grid_weights, shares, self._powers, by_mean[len(leaked) :], scale
        )
        gradient = fft.ifft(spectra, axis=0, norm="forward", overwrite_x=True)[:count]
        by_leaked = (scale * leaked) ** 7 + np.outer(by_mean[: len(leaked)], shares)
        by_own = 2 * own * np.vstack([by_passed, by_leaked * self._own_weights])
        gradient += self._back @ by_own.reshape(-1, shares.size).astype(self._complex)
        if self._whole and self._known:
            gradient += by_signal
        return power + each / _OWN_LEAK + mean, gradient

    def __call__(self, free: Array) -> tuple[float, Array]:
        """Return the loss and its gradient, for the window's free pairs."""
        problem, steps, spins = self._problem, self._steps, self._spins
        coefficients = coefficients_of(free, problem.rabi)
        table = steps.table(coefficients)
        # Noise along the toggling frame's z leaves |0⟩ alone, but blurs a long or a signed reading.
        rows = 2 if self._bath is None or (self._whole and not self._known) else 3
        final, axes = steps.run(table, spins, self._start, rows)
        row = readout_row(final, 2)
        if self._whole:
            ending, by_row = self._idle(row)
            torque = np.zeros(row.shape)
        else:
            ending, torque = turn_loss(final, self._undo, self._tolerances, 0)
            row, by_row = np.array([[1.0], [0], [0]]), None

        signal = np.empty(axes.shape[1:], self._complex)
        if self._known:
            signal[:] = row[1] * axes[0] - row[0] * axes[1] + self._wanted.imag[:, None]
        else:
            signal.real, signal.imag = axes[0], axes[1]
            signal -= self._wanted.astype(self._complex)[:, None]
        spectrum, by_signal = self._spectrum(signal)
        pulls = np.zeros(axes.shape)
        if self._known:
            pulls[0], pulls[1] = row[1] * by_signal.real, -row[0] * by_signal.real
            if by_row is not None:
                with_x, with_y = np.einsum("tm,ctm->cm", by_signal.real, axes[:2])
                by_row[:2] += -with_y, with_x
        else:
            pulls[0], pulls[1] = by_signal.real, by_signal.imag
        if by_row is not None:
            torque += np.cross(by_row, row, axis=0)

        noise = 0.0
        if self._bath is not None:
            some = np.s_[:: _BATH_SPINS if len(spins) > 8 * _BATH_SPINS else 1]
            scales = self._bath_scale * spins.shares[some] / spins.shares[some].sum()
            noise, by_axes = bath_variance(axes[..., some], self._bath, scales)
            pulls[..., some] += by_axes
        square, by_square = mean_square(coefficients)
        energy, gradient = _ENERGY * square / problem.rabi**2, _ENERGY * by_square / problem.rabi**2
        gradient += steps.gradient(coefficients, table, spins, final, torque, pulls)
        gradient = through_squash(free.reshape(-1, 2), gradient[OVERLAP:-OVERLAP], problem.rabi)
        return ending + spectrum + noise + energy, gradient.ravel()
