"""Noise spectroscopy: the plans in the manual, how well their errors hold, and the fits' speed.

Run ``python benchmarks/spectroscopy.py``, or name some of ``plans``, ``runs``, ``coverage`` and
``fits``. The last needs git, since it runs release 0.3.0 beside this folder.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import qutip_qif as qif

ROOT = Path(__file__).parent.parent
RELEASE = "04e84a3"
SMOOTH = [qif.OneOverF(1.2, 1e-2, 12), qif.Relaxation(4000)]
LINE = qif.NarrowLine(1.0, 4.5, 0.3)


def rms(values: list) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def plans() -> None:
    """Each family's error from 1 to 2 MHz, on three samples."""
    cases = {
        "smooth": SMOOTH,
        "a strong line at 4.5 MHz": [*SMOOTH, LINE],
        "drive errors of 20%": [*SMOOTH, qif.Spread(drive_error=0.2)],
    }
    for name, noise in cases.items():
        print(name, qif.plan_spectrum(1, 2, noise, hours=0.5, points=6), sep="\n", flush=True)


def runs(count: int = 8) -> None:
    """The planned errors beside those of simulated runs."""
    optics = qif.nv.Readout()
    for noise in SMOOTH, [*SMOOTH, LINE]:
        planned = qif.plan_spectrum(1, 2, noise, hours=0.2, points=4)
        for name in "QIF", "CPMG":
            plan, misses = planned[name], []
            z = qif.scan(plan.protocols, noise=noise, trajectories=4000, seed=1).z.values
            for seed in range(count):
                data = optics.measure(z, plan.shots, seed=seed)
                one = optics.measure(1, plan.shots * plan.references, seed=1000 + seed)
                found = qif.reconstruct_spectrum(
                    plan.protocols,
                    data.z / one.z,
                    data.z_error,
                    frequencies=list(plan.protocols),
                    noise=SMOOTH[1],
                    scale_error=one.z_error,
                )
                misses.append(found.values / plan.guess - 1)
            print(f"{name}: planned {plan.error:.1%}, simulated {rms(misses):.1%}", flush=True)


def coverage(count: int = 40) -> None:
    """From a Rabi oscillation to a spectrum on the virtual setup, with and without references."""
    level, bank = 0.2, qif.filter_bank(1, 2, 6.0, spacing=0.5)
    step = qif.opx.bringup.time_rabi(qif.opx.starter_config(), times=np.arange(2, 30) / 100)
    pulls, errors = {0: [], 2: []}, {0: [], 2: []}
    for seed in range(count):
        bench = qif.opx.VirtualSetup(seed=seed)
        lab = step.fit(step.fetch(bench.execute(step), progress=False)).lab
        bench = replace(bench, noise=qif.White(level), seed=1000 + seed)
        for references in pulls:
            run = qif.opx.experiment(bank, **lab, shots=10**8, references=references)
            data = run.fetch(bench.execute(run), progress=False)
            found = qif.reconstruct_spectrum(bank, data.z, data.z_error)
            pulls[references].append(np.abs(found.values - level) / found.errors)
            errors[references].append(found.errors / level)
    for references, each in pulls.items():
        within, beyond = np.mean(np.less(each, 1)), np.mean(np.greater(each, 3))
        size = np.median(errors[references])
        print(
            f"{references} references: errors of {size:.0%}; "
            f"{within:.0%} within one, {beyond:.1%} beyond three"
        )


def timed_fits() -> None:
    """Print the CPU seconds and the result of each fit, for whichever version is imported."""
    bath = qif.nv.bath(t2_star=2, t2=30, t1=4000)
    oil = {"species": "1H", "gauss": 500, "density": 68, "linewidth": 0.02}

    def sample(depth: float) -> dict:
        return {"noise": [*bath, qif.nv.surface_spins(**oil, depth=depth)]}

    sweep = {f: qif.xy8(64, 32 / f) for f in np.linspace(2.0, 2.26, 15)}
    data = qif.nv.Readout().measure(qif.scan(sweep, **sample(7), seed=9).z, 2_000_000, seed=1)
    echoes = [qif.hahn(t, pi_duration=0) for t in np.geomspace(1, 40, 12)]
    z = [qif.predict_decay(each, qif.Lorentzian(0.3, 20)) for each in echoes]
    z += np.random.default_rng(1).normal(0, 0.005, len(z))
    qif.scan(echoes[0], noise=qif.Lorentzian(0.3, 20), seed=1)  # which compiles

    began = time.process_time()
    fit = qif.fit_scan(sweep, data.z, data.z_error, sample, {"depth": 10}, progress=False)
    print(time.process_time() - began, f"depth {fit['depth']:.2f} ± {fit.errors['depth']:.2f}")
    began = time.process_time()
    fit = qif.fit_spectrum(echoes, z, 0.005, qif.Lorentzian(0.5, 8))
    print(time.process_time() - began, f"rms {fit.models[0].rms:.4f} ± {fit.errors[0]['rms']:.4f}")


def fits() -> None:
    """Those fits in the release and here."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        lines = [
            subprocess.run(
                [sys.executable, __file__, "timed_fits"],
                env=os.environ | {"PYTHONPATH": str(place), "OPENBLAS_NUM_THREADS": "1"},
                check=True,
                capture_output=True,
                text=True,
            ).stdout.splitlines()
            for place in (folder, ROOT)
        ]
    for old, new in zip(*lines):
        (before, first), (after, second) = old.split(" ", 1), new.split(" ", 1)
        ratio = float(after) / float(before)
        print(f"0.3.0: {first} in {float(before):.1f} s; now {second} in {ratio:.2f} of that")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the error of .* that all the values share")
    for part in sys.argv[1:] or ["plans", "runs", "coverage", "fits"]:
        {each.__name__: each for each in (plans, runs, coverage, fits, timed_fits)}[part]()
