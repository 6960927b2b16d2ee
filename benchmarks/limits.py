"""Run each documented size at its limit within 4 GB: ``python benchmarks/limits.py [CASE ...]``."""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qutip_qif as qif

MEMORY = 4_096_000_000  # bytes of address space
CYCLES = 499_000
PINK = qif.OneOverF(0.7, 1e-3, 10)


def _long_qif() -> qif.Protocol:
    return qif.synthesize(qif.bandpass(1, 1 / CYCLES, CYCLES))


def _samples() -> qif.Protocol:
    t = np.linspace(0, 1000, 10**6)
    return qif.from_samples(t, [np.sin(t), np.cos(3 * t), 0.1 * np.sin(2 * t)])


def _taps() -> qif.Protocol:
    return qif.synthesize(qif.from_taps(np.random.default_rng(0).normal(size=200_000), 100))


def _everything(make: Callable[[], qif.Protocol]) -> Callable[[], None]:
    def run() -> None:
        protocol = make()
        qif.filter_function(protocol, np.linspace(0, 2, 1000))
        qif.scan(protocol, frequency=1, amplitude=1 / protocol.duration)
        qif.predict_response(protocol, qif.Tone(0.5, 1 / protocol.duration))
        qif.predict_decay(protocol, qif.OneOverF(1 / protocol.duration, 1e-6, 0.1))
        protocol.hamiltonian()
        print(protocol.peak_rabi)

    return run


def _spectroscopy() -> None:
    bank = qif.filter_bank(0.5, 120, 4.0, spacing=0.1197)
    z = qif.scan(bank, noise=qif.White(0.01)).z
    qif.reconstruct_spectrum(bank, z, 1e-3, frequencies=np.linspace(0.5, 120, 300))
    qif.fit_spectrum(bank, z, 1e-3, qif.White(0.02))


def _fits() -> None:
    t = np.linspace(0, 10, 100_000)
    noise = np.random.default_rng(0).normal(0, 0.1, t.size)
    qif.fit_decay(t, np.exp(-t / 3) + noise)
    qif.fit_rabi(t, np.cos(40 * t) + noise)


def _table() -> None:
    rows = 49_000_000 // 13
    lines = (f"{100_0000 + i},{1 + i % 7}.25\n" for i in range(rows))
    Path("large.csv").write_text("f (Hz),S (Hz^2/Hz)\n" + "".join(lines))
    qif.io.read_spectrum("large.csv")


def _saved() -> None:
    qif.save(_samples(), "large.json")
    qif.load("large.json")


def _experiment() -> None:
    tones, scales = np.linspace(0, 4, 4096), np.linspace(0.5, 1.5, 122)
    config = qif.opx.starter_config()
    sweep = {"frequency": tones, "drive_scale": scales, "amplitude": 0.5, "signal_gain": 10}
    qif.opx.experiment(qif.hahn(4.0), config, **sweep)


CASES: dict[str, Callable[[], Any]] = {
    "cycles": _everything(_long_qif),
    "report": lambda: qif.bandpass(1, 1 / CYCLES, CYCLES).report(),
    "protected": lambda: qif.scan(qif.protect(qif.bandpass(1, 5 / CYCLES, CYCLES / 5), park=5)),
    "noise": lambda: qif.scan(qif.cpmg(16, CYCLES / 10), noise=PINK, trajectories=64),
    "prediction": lambda: qif.predict_decay(qif.cpmg(16, CYCLES / 10), PINK),
    "tone": lambda: qif.simulate(qif.hahn(CYCLES), signal=qif.Tone(1, 1e-3)),
    "response": lambda: qif.from_response([0.5, 0.9, 1], [0, 1, 0], 50_000).report(),
    "specification": lambda: qif.from_specification([(1, 1.1)], [(0, 0.9), (1.2, 2)], duration=300),
    "compare": lambda: qif.compare(1, 500, longest=1),
    "adapt": lambda: qif.adapt(PINK, (0.9, 1), 100),
    "taps": _everything(_taps),
    "pulses": _everything(lambda: qif.xy8(100_000, 50_000)),
    "samples": _everything(_samples),
    "iq": lambda: qif.opx.iq_samples(qif.synthesize(qif.bandpass(1, 0.25, 5000))),
    "points": lambda: qif.scan(
        qif.hahn(0.2), detuning=np.arange(1e4) / 1e4, drive_scale=np.arange(1e3) / 1e3
    ),
    "steps": lambda: qif.scan(qif.ramsey(1e5), detuning=110),
    "spectroscopy": _spectroscopy,
    "fits": _fits,
    "table": _table,
    "frame": lambda: qif.io.read_trace(
        pd.DataFrame(np.ones((2_500_000, 2)) / 3, columns=["t (us)", "y"])
    ),
    "saved": _saved,
    "export": lambda: qif.opx.export(qif.xy8(100_000, 50_000), qif.opx.starter_config()),
    "experiment": _experiment,
}


def _child(name: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    CASES[name]()
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(f"{int(peak[1]) / 1e6:.1f} GB" if peak else "?")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        _child(sys.argv[2])
        sys.exit()
    failed = False
    for case in sys.argv[1:] or CASES:
        start, command = time.perf_counter(), [sys.executable, os.path.abspath(__file__)]
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                [*command, "--child", case], cwd=folder, capture_output=True, text=True
            )
        failed |= bool(done.returncode)
        last = (done.stderr[-1500:] if done.returncode else done.stdout.splitlines()[-1]).strip()
        print(f"{case}: {time.perf_counter() - start:.0f} s, {last}", flush=True)
    sys.exit(failed)
