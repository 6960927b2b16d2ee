"""The reference design, and helpers that share no code with the package."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.spatial.transform import Rotation

import qutip_qif as qif

ROOT = Path(__file__).parent.parent
KERNEL = qif.bandpass(1.35, 0.25, 4.0)
DRIVE = qif.synthesize(KERNEL)
PINK = qif.OneOverF(0.7, 1e-3, 10)
# frequency, amplitude, then <σz>: exact (two SciPy integrations), Magnus, second order
TABLE = [
    (1.35, 0.05, 0.9992782, 0.9992782, 0.9992781),
    (1.35, 0.5, 0.9287101, 0.9287503, 0.9278092),
    (1.35, 2, 0.0571873, 0.0677257, -0.1550533),
    (1.6, 0.5, 0.9746160, 0.9746236, 0.9744971),
]


def closed_form(t):
    x = t - 2
    envelope = 0.9 * np.sinc(0.5 * x) * (0.54 + 0.46 * np.cos(np.pi * x / 2))
    return envelope * np.cos(2 * np.pi * 1.35 * x)


def bloch(state):
    return np.array(
        [qutip.expect(op(), state) for op in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)]
    )


def bare(protocol, signal=None):
    """The final Bloch vector from one plain call of sesolve."""
    H, times = protocol.hamiltonian(signal), [0, protocol.duration]
    out = qutip.sesolve(H, qutip.basis(2, 0), times, options=protocol.solver_options())
    return bloch(out.final_state)


def final(protocol, **arguments):
    return np.array(qif.simulate(protocol, **arguments).expect)[:, -1]


def vector(data):
    return np.array([data.x, data.y, data.z])


def rotations(pieces, frequency=0.0, amplitude=0.0, phase=0.0, detuning=0.0, drive_scale=1.0):
    """The Bloch rotation of pieces (duration, field of local time) and of rotation vectors."""
    total, now = np.eye(3), -sum(piece[0] for piece in pieces if isinstance(piece, tuple)) / 2
    for piece in pieces:
        if not isinstance(piece, tuple):
            total = Rotation.from_rotvec(drive_scale * piece).as_matrix() @ total
            continue
        length, field = piece
        count = int(1500 * length) + 200
        nodes = (np.arange(count) + 0.5 + np.array([[-1], [1]]) / 12**0.5) * length / count
        early, late = (np.array(field(t)).T * [drive_scale, drive_scale, 1] for t in nodes)
        for turn, t in zip((early, late), nodes):
            turn[:, 2] += detuning + amplitude * np.cos(2 * np.pi * frequency * (now + t) + phase)
            turn *= length / count
        steps = Rotation.from_rotvec((early + late) / 2 + np.cross(late, early) * 3**0.5 / 12)
        for step in steps.as_matrix():
            total = step @ total
        now += length
    return total


def lab_file(name):
    """A public lab file that is not part of the project; the test skips without it."""
    path = Path(os.environ.get("QIF_LAB_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not in the folder that QIF_LAB_DATA names")
    return path


def protection_figures(drive):
    """Fidelity at T2* = 2 µs; response kept and false signal at ±0.5 MHz; worst z at ±50%."""
    fidelity = qif.scan(drive, noise=qif.QuasiStatic(0.707), trajectories=2000, seed=1).fidelity
    x = qif.scan(drive, frequency=1.35, amplitude=[0, 0.05], detuning=[0, -np.pi, np.pi]).x.values
    z = qif.scan(drive, drive_scale=np.linspace(0.5, 1.5, 101)).z.min()
    return float(fidelity), min((x[1] - x[0]) / x[1, 0]), max(abs(x[0])), float(z)


def interrupt_after(count, loss, monkeypatch):
    """Send this process Ctrl-C at that call of a loss, which goes on working. Return its calls."""
    calls, original = [], loss.__call__

    def counted(self, free):
        calls.append(None)
        if len(calls) == count:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.1)
        return original(self, free)

    monkeypatch.setattr(loss, "__call__", counted)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    return calls
