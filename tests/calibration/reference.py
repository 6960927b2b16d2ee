"""Bloch vectors by plain integration, and noise from its definition. No code of the package.

A protocol is used only for what defines it: ``fields``, ``breakpoints`` and ``ideal_pulses``.
"""

import itertools

import numba
import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


def integrate(protocol, field, rates, scale=1.0, stops=(), pump=lambda t: 0.0):
    """The final vector from |0⟩. ``rates`` is (1/T1, 1/T2, equilibrium); ``pump`` a rate to |0⟩."""
    along, across, equilibrium = rates
    edges = np.unique([*protocol.breakpoints, *stops])
    r, pulses = np.array([0.0, 0, 1]), list(protocol.ideal_pulses)
    for start, stop in itertools.pairwise([*edges, np.inf]):
        while pulses and pulses[0][0] <= start * (1 + 1e-12):
            r = Rotation.from_rotvec(scale * pulses.pop(0)[1:]).apply(r)
        if stop == np.inf:
            return r

        def slope(u, r, start=start, length=stop - start):
            t = start + length * min(max(u, 1e-9), 1 - 1e-9)
            (x, y, z), extra = protocol.fields(t)[:, 0], pump(t)
            x, y, z, loss = scale * x, scale * y, z + field(t), across + extra / 2
            return length * np.array(
                [
                    y * r[2] - z * r[1] - loss * r[0],
                    z * r[0] - x * r[2] - loss * r[1],
                    x * r[1] - y * r[0] - along * (r[2] - equilibrium) - extra * (r[2] - 1),
                ]
            )

        r = solve_ivp(slope, (0, 1), r, "DOP853", rtol=1e-10, atol=1e-10, max_step=0.25).y[:, -1]


@numba.njit(fastmath=True)
def _turn(turns, lengths, fields, along, across, equilibrium):
    x, y, z = np.zeros(fields.shape[1]), np.zeros(fields.shape[1]), np.ones(fields.shape[1])
    for k in range(lengths.size):
        (a, b, own), h = turns[k], lengths[k]
        kept, left = np.exp(-across * h / 2), np.exp(-along * h / 2)
        for i in range(x.size):
            c = own + h * fields[k, i]
            u, v, w = x[i] * kept, y[i] * kept, equilibrium + (z[i] - equilibrium) * left
            s = a * a + b * b + c * c  # the square of an angle below 0.6
            sine = 1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72)))
            versine = (1 - s / 12 * (1 - s / 30 * (1 - s / 56 * (1 - s / 90)))) / 2
            p, q, r = b * w - c * v, c * u - a * w, a * v - b * u
            x[i] = (u + sine * p + versine * (b * r - c * q)) * kept
            y[i] = (v + sine * q + versine * (c * p - a * r)) * kept
            w += sine * r + versine * (a * q - b * p)
            z[i] = equilibrium + (w - equilibrium) * left
    return x, y, z


class Steps:
    """Short steps through a protocol, for fields up to ``top`` MHz and ``size`` rad/µs."""

    def __init__(self, protocol, top, size):
        times, lengths, turns, pulses = [], [], [], list(protocol.ideal_pulses)
        for start, stop in itertools.pairwise([*protocol.breakpoints, np.inf]):
            while pulses and pulses[0][0] <= start * (1 + 1e-12):
                times, lengths = [*times, [start] * 8], [*lengths, [0] * 8]
                turns.append(np.tile(pulses.pop(0)[1:] / 8, (8, 1)))
            if stop == np.inf:
                break
            probe = protocol.fields(np.linspace(start, stop, 2002)[1:-1])
            peak = np.linalg.norm(probe, axis=0).max()
            cycles = np.linalg.norm(np.diff(probe), axis=0).sum() / (peak + 1e-300) / 2
            count = int(max((stop - start) * max(8 * top, (peak + size) / 0.4), 60 * cycles)) + 1
            h = (stop - start) / count
            t = start + h * (np.arange(count) + 0.5)
            times, lengths = [*times, t], [*lengths, np.full(count, h)]
            # The mean over two Gauss nodes keeps the area of each pulse.
            turns.append(
                h * (protocol.fields(t - h / 12**0.5) + protocol.fields(t + h / 12**0.5)).T / 2
            )
        self.times, self.lengths, self.turns = map(np.concatenate, (times, lengths, turns))

    def run(self, fields, rates=(0.0, 0.0, 0.0)):
        """The final vectors, one for each column of fields at ``times``."""
        return np.array(_turn(self.turns, self.lengths, fields, *map(float, rates)))


def sinusoids(power_below, top, duration):
    """Frequencies and variances for a spectrum, given its integral up to each frequency."""
    slow = np.geomspace(1e-4, 1, 30) / duration
    edges = np.unique([0, *slow[slow < top], *np.arange(1 / duration, top, 0.25 / duration), top])
    variances = np.diff(power_below(edges))
    return ((edges[1:] + edges[:-1]) / 2)[variances > 0], variances[variances > 0]


def draw(frequencies, variances, times, count, random):
    """Gaussian traces at the times, one in each column."""
    angle = 2 * np.pi * np.outer(times, frequencies)
    waves = np.hstack([np.cos(angle), np.sin(angle)]) * np.sqrt(np.tile(variances, 2))
    return waves.astype("f4") @ random.standard_normal((waves.shape[1], count), "f4")
