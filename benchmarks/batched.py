"""The best plain NumPy and SciPy code that we know, for the rows that can be batched.

Each does all its systems in one array. As in :mod:`peers`, a setting trades speed for accuracy.
"""

from functools import partial
from typing import Any

import numpy as np
import peers
from harness import race, row, tune
from samples import COUPLINGS, _sample, _stretches, _two_levels
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import qutip_qif as qif

CENTERS, TONES = np.linspace(0.5, 3.5, 64), np.linspace(0, 4, 201)
FIELD, T1 = qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(4000)
SETTINGS = [("DOP853", tolerance) for tolerance in (1e-5, *peers.TOLERANCES)]


def _drive(center: float = 1.35) -> qif.Protocol:
    return qif.synthesize(qif.bandpass(center, 0.25, 4.0))


def _kernel(t: Any, center: Any = 1.35) -> Any:
    envelope = 0.9 * np.sinc((t - 2) / 2) * (0.54 + 0.46 * np.cos(np.pi * (t - 2) / 2))
    return envelope * np.cos(2 * np.pi * center * (t - 2))


def _control(t: float, center: Any = 1.35) -> Any:
    return (np.arcsin(_kernel(t - 1e-5, center)) - np.arcsin(_kernel(t + 1e-5, center))) / 2e-5


def _solve(rate: Any, start: np.ndarray, end: float, setting: tuple[str, float]) -> np.ndarray:
    method, tolerance = setting
    return solve_ivp(rate, (0, end), start, method, [end], rtol=tolerance, atol=tolerance).y[:, 0]


def _compare(name: str, peer: Any, settings: Any, ours: partial[Any], share: float = 1) -> None:
    """Race a peer, which does a ``share`` of the work, at its fastest setting within the bound."""
    exact = peer(settings[-1])
    setting = tune(peer, settings, exact)
    theirs, own = race(partial(lambda: peer(setting)), ours, seconds=5)
    row(name, theirs / share, own, np.nan, "", setting)


def batched_map() -> None:
    """The map as one call of ``solve_ivp`` on Bloch's equations."""

    def rate(t: float, r: np.ndarray) -> np.ndarray:
        x, y, z = r.reshape(3, CENTERS.size, TONES.size)
        e, b = _control(t, CENTERS)[:, None], 0.5 * np.cos(2 * np.pi * TONES * (t - 2))
        return np.array([-b * y, b * x - e * z, e * y]).ravel()

    def ours(drives: dict[float, qif.Protocol]) -> Any:
        return qif.scan(drives, frequency=TONES, amplitude=0.5, progress=False)

    peer = partial(_solve, rate, np.repeat([0.0, 0.0, 1.0], CENTERS.size * TONES.size), 4)
    _compare("map, `solve_ivp`", peer, SETTINGS, partial(ours, {c: _drive(c) for c in CENTERS}))


def _stepped(drive: qif.Protocol, traces: Any, per_us: int) -> np.ndarray:
    """⟨σz⟩ of all traces by Runge-Kutta steps on Bloch's equations, piece by piece."""
    r = np.repeat([[0.0], [0.0], [1.0]], traces(0.0).size, axis=1)
    across, along = T1.rates.transverse, T1.rates.longitudinal

    def rate(h: np.ndarray, b: np.ndarray, r: np.ndarray) -> np.ndarray:
        x, y, z = r
        return np.array(
            [
                h[1] * z - b * y - across * x,
                b * x - h[0] * z - across * y,
                h[0] * y - h[1] * x - along * z,
            ]
        )

    for start, stop in zip(drive.breakpoints, drive.breakpoints[1:]):
        count = int((stop - start) * per_us) + 1
        t, step = np.linspace(start, stop, 2 * count + 1), (stop - start) / count
        h, b = drive.fields(t.clip(start + 1e-12, stop - 1e-12)).T, traces(t)
        for k in range(0, 2 * count, 2):
            one = rate(h[k], b[k], r)
            two = rate(h[k + 1], b[k + 1], r + step / 2 * one)
            three = rate(h[k + 1], b[k + 1], r + step / 2 * two)
            four = rate(h[k + 2], b[k + 2], r + step * three)
            r = r + step / 6 * (one + 2 * (two + three) + four)
    return r[2]


def batched_traces() -> None:
    """A tenth of the short traces in one array. Drawing them is not charged."""
    t = np.linspace(0, 4, 641)
    drawn = [qif.draw_noise(FIELD, 4, seed=1, trajectory=k)(t) for k in range(1000)]
    traces = CubicSpline(t, np.transpose(drawn))

    def ours(drive: qif.Protocol) -> Any:
        return qif.scan(drive, noise=[FIELD, T1], trajectories=10_000, seed=1, progress=False)

    settings = [("RK4", steps) for steps in (30, 45, 60, 80, 110, 150, 200, 300, 1000)]
    peer = lambda setting: _stepped(_drive(), traces, setting[1])  # noqa: E731
    _compare("10,000 traces, Runge-Kutta", peer, settings, partial(ours, _drive()), 0.1)


def batched_filter() -> None:
    """The filter function as one Gauss-Legendre sum."""
    grids = {"linear": np.linspace(0, 4, 1000), "log": np.geomspace(1e-3, 100, 1000)}
    settings = [("Gauss", n) for n in (64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)]
    rules = {setting: np.polynomial.legendre.leggauss(setting[1]) for setting in settings}
    for name, f in grids.items():

        def peer(setting: tuple[str, int], f: np.ndarray = f) -> np.ndarray:
            x, weights = rules[setting]
            kernel = _kernel(2 + 2 * x)
            axes = np.array([kernel, np.sqrt(1 - kernel**2)]) * 2 * weights
            return np.abs(axes @ np.exp(-4j * np.pi * np.outer(x, f))) ** 2

        ours = partial(qif.filter_function, _drive(), f)
        _compare(f"filter function, {name}, Gauss sum", peer, settings, ours)


def batched_spacings() -> None:
    """The XY8 sweep from three eigenbases, with all the spacings in one array."""
    model = _sample(1)
    static, across, along = (each.full() for each in (model.static, *model.drive[:2]))
    start, readout = model.prepare(qif.simulate(qif.idle(1)).states[0]), model.paulis[2].full()
    for n in (16, 48):
        trains = {t: qif.xy8(n, n * t, pi_duration=0.04) for t in np.linspace(0.8, 1.05, 200)}
        table = np.array([_stretches(train) for train in trains.values()])

        def peer(_: Any, table: np.ndarray = table) -> np.ndarray:
            known, u = {}, np.eye(6)
            for lengths, (x, y) in zip(table[:, :, 0].T, table[0, :, 1:].tolist()):
                if (x, y) not in known:
                    known[x, y] = np.linalg.eigh(static + x * across + y * along)
                energies, basis = known[x, y]
                phases = np.exp(-1j * np.outer(lengths, energies))[..., None]
                u = basis @ (phases * (basis.conj().T @ u))
            return np.einsum("ij,njk,kl,nil->n", readout, u, start.full(), u.conj()).real

        def ours(each: dict[float, qif.Protocol]) -> Any:
            return qif.scan(each, model=model, progress=False)

        assert np.abs(peer(None) - ours(trains).z).max() < 1e-6
        _compare(f"XY8 of {n} pulses, eigenbases", peer, [("eigh",)], partial(ours, trains))


def batched_detunings() -> None:
    """One ``solve_ivp`` call for Chebyshev nodes in the detuning, as our engine interpolates."""
    drive, t = qif.synthesize(qif.bandpass(0.54, 0.05, 20)), np.linspace(0, 20, 1601)
    control, nodes = CubicSpline(t, drive.fields(t)[0]), 3 * np.cos(np.linspace(0, np.pi, 85))
    for count in (1, len(COUPLINGS)):
        static, x, z = (each.data_as("csr_matrix") for each in _two_levels(count))
        size = static.shape[0]
        shifts = np.outer(z.diagonal(), np.repeat(nodes, size // 2))

        def rate(t: float, v: np.ndarray, parts: Any = (static, x, shifts)) -> np.ndarray:
            v = v.reshape(parts[2].shape)
            return -1j * (parts[0] @ v + control(t) * (parts[1] @ v) + parts[2] * v).ravel()

        def ours(each: qif.Protocol, count: int = count) -> Any:
            detunings = np.linspace(-3, 3, 2000)
            return qif.scan(each, model=_sample(count, 2), detuning=detunings, progress=False)

        def peer(setting: tuple[str, float], rate: Any = rate, size: int = size) -> np.ndarray:
            start = np.tile(np.eye(size, size // 2, dtype=complex), nodes.size)
            ends = _solve(rate, start.ravel(), 20, setting).reshape(2, size // 2, nodes.size, -1)
            return 4 / size * np.sum(np.abs(ends[0]) ** 2, axis=(0, 2)) - 1

        _compare(f"{count} ¹³C, `solve_ivp`", peer, SETTINGS[1:6], partial(ours, drive))


ROWS = [batched_map, batched_traces, batched_filter, batched_spacings, batched_detunings]
