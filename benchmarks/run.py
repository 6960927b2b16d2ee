"""Print the speed table: ``python benchmarks/run.py [ROW ...]``.

Every ratio is measured in this run, warm, at an error of at most 1e-6 against tight QuTiP.
Protocols are made afresh for each timed call, so nothing is remembered between calls.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import batched
import numerics
import numpy as np
import open_systems
import peers
import samples
from harness import best_time, race, row, tune

import qutip_qif as qif

CENTERS, TONES = np.linspace(0.5, 3.5, 64), np.linspace(0, 4, 201)
FIELD, T1 = qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(4000)


def _drive(center: float = 1.35, duration: float = 4.0) -> qif.Protocol:
    return qif.synthesize(qif.bandpass(center, 0.25, duration))


def _scan_map(drives: dict[float, qif.Protocol], tones: np.ndarray = TONES) -> np.ndarray:
    return qif.scan(drives, frequency=tones, amplitude=0.5, progress=False).z.values


@cache
def _map() -> tuple[dict[float, qif.Protocol], np.ndarray, float]:
    drives = {center: _drive(center) for center in CENTERS}
    subset = list(drives.values())[::9]
    exact = np.array([peers.sesolve_row(d, TONES[::10], peers.TIGHT) for d in subset])
    error = np.abs(_scan_map(drives)[::9, ::10] - exact).max()
    return drives, exact, error


def sesolve() -> None:
    """The map against a loop over sesolve."""
    drives, exact, error = _map()

    def run(setting: peers.Setting) -> list[np.ndarray]:
        return [peers.sesolve_row(d, TONES[::10], setting) for d in list(drives.values())[::9]]

    setting = tune(run, peers.SETTINGS, exact)
    peer, ours = race(partial(run, setting), partial(_scan_map, drives))
    peer *= CENTERS.size * TONES.size / exact.size
    row("64 × 201 map, `sesolve`", peer, ours, error, "1,500×", setting)


def dynamiqs() -> None:
    """The map against dynamiqs."""
    drives, exact, error = _map()
    build = cache(partial(peers.dynamiqs_map, CENTERS, TONES))
    settings = [(m, tol) for m in ("Tsit5", "Dopri8") for tol in peers.TOLERANCES]
    setting = tune(lambda s: build(s)()[::9, ::10], settings, exact)
    peer, ours = race(partial(build(setting)), partial(_scan_map, drives), seconds=30)
    row("64 × 201 map, dynamiqs", peer, ours, error, "50×", setting)


def _ensemble(protocol: qif.Protocol, trajectories: int) -> float:
    data = qif.scan(protocol, noise=[FIELD, T1], trajectories=trajectories, seed=1, progress=False)
    return float(data.z)


def _against_mesolve(name: str, protocol: qif.Protocol, count: int, subset: int) -> None:
    traces = [qif.draw_noise(FIELD, protocol.duration, seed=1, trajectory=k) for k in range(subset)]
    run = partial(peers.mesolve_traces, protocol, traces, T1.collapse_operators())
    exact = run(peers.TIGHT)
    # The mean of the first k trajectories gives away the k-th.
    sums = [k * _ensemble(protocol, k) for k in range(1, subset + 1)]
    error = np.abs(np.diff(sums, prepend=0) - exact).max()
    setting = tune(run, peers.SETTINGS, exact)
    peer, ours = race(
        partial(lambda: run(setting)), partial(_ensemble, protocol, count), seconds=25
    )
    row(name, peer * count / subset, ours, error, "200×", setting)


def short() -> None:
    """Many short trajectories."""
    _against_mesolve("10,000 trajectories, 4 µs QIF", _drive(), 10_000, 20)


def long() -> None:
    """Millisecond trajectories of a QIF."""
    _against_mesolve("1,000 trajectories, 2.7 ms QIF", _drive(1.0, 2700), 1000, 1)


def cpmg() -> None:
    """Millisecond trajectories of a pulse train."""
    _against_mesolve("1,000 trajectories, 2.7 ms CPMG-16", qif.cpmg(16, 2700), 1000, 1)


def filters() -> None:
    """The filter function against the filter_functions package."""
    grids = {"linear": np.linspace(0, 4, 1000), "log": np.geomspace(1e-3, 100, 1000)}
    t = np.linspace(0, 4, 40_001)
    kernel = _drive().kernel(t)
    for name, f in grids.items():
        waves = (np.exp(-2j * np.pi * frequency * t) for frequency in f)
        exact = [abs(np.trapezoid(kernel * wave, t)) ** 2 for wave in waves]
        error = np.abs(qif.filter_function(_drive(), f)[1] - exact).max()
        total = qif.filter_function(_drive(), f).sum(axis=0)
        theirs = np.abs(peers.filter_functions_sum(_drive(), f) - total).max()
        calls = peers.filter_functions_sum, qif.filter_function
        peer, ours = race(*(partial(call, _drive(), f) for call in calls))
        row(f"filter function, {name}", peer, ours, error, "100×", f"peer's error {theirs:.0e}")


def simulate() -> None:
    """One call of simulate against a hand-written sesolve."""

    def call(drive: qif.Protocol) -> float:
        return qif.simulate(drive, signal=qif.Tone(1.35, 0.5)).expect[2][-1]

    run = partial(peers.sesolve_row, _drive(), [1.35])
    exact = run(peers.TIGHT)
    setting = tune(run, peers.SETTINGS, exact)
    peer, ours = race(partial(lambda: run(setting)), partial(call, _drive()))
    error = abs(call(_drive()) - exact[0])
    row("one `simulate`", peer, ours, error, "0.67×", setting)


_SIZES: dict[str, Callable[[int], Any]] = {
    "map, points": lambda k: _scan_map({c: _drive(c) for c in np.linspace(0.5, 3.5, 64 * k)}),
    "4 µs, trajectories": lambda k: _ensemble(_drive(), 10_000 * k),
    "2.7 ms QIF, trajectories": lambda k: _ensemble(_drive(1.0, 2700), 1000 * k),
    "2.7 ms QIF, duration": lambda k: _ensemble(_drive(1.0, 2700 * k), 1000),
    "2.7 ms CPMG-16, trajectories": lambda k: _ensemble(qif.cpmg(16, 2700), 1000 * k),
    "2.7 ms CPMG-16, duration": lambda k: _ensemble(qif.cpmg(16, 2700 * k), 1000),
    "filter function, frequencies": lambda k: qif.filter_function(
        _drive(), np.linspace(0, 4, 1000 * k)
    ),
}


def _child(name: str, factor: int) -> None:
    start = time.perf_counter()
    _ensemble(_drive(), 1)
    first = time.perf_counter() - start
    seconds = best_time(_SIZES[name], factor)
    # getrusage would report the parent's peak, which a child inherits.
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    print(json.dumps([first, seconds, int(peak[1]) / 1024 if peak else float("nan")]))


def _spawn(name: str, factor: int, **environment: str) -> list[float]:
    command = [sys.executable, __file__, "--child", name, str(factor)]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def scaling() -> None:
    """Time and peak memory at ten times each size, each in a process of its own."""
    print("\n| grown tenfold | time | at 10× | memory | at 10× |\n|---|---|---|---|---|")
    for name in _SIZES:
        (_, small, low), (_, large, high) = _spawn(name, 1), _spawn(name, 10)
        print(
            f"| {name} | {small:.3g} s | {large:.3g} s | {low:.0f} MB | {high:.0f} MB |",
            flush=True,
        )


def startup() -> None:
    """The first scan of a process, with an empty cache and with a filled one."""
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (_spawn("map, points", 1, NUMBA_CACHE_DIR=folder)[0] for _ in range(2))
    print(f"\nFirst scan: {cold:.1f} s when it compiles, {warm:.1f} s from the cache.")


def arithmetic() -> None:
    """The inner loop and the random numbers alone, on one core."""
    from qutip_qif.simulation.engine import qubit_loops as loops

    steps = np.full((400, loops.COLUMNS), 0.01)
    steps[:, loops.EARLY_Y : loops.ACROSS], steps[:, loops.ACROSS :] = 0, 1
    steps[:, loops.EARLY] = steps[:, loops.LATE] = np.linspace(0, 1, 400)
    lanes, index, none = np.full((5, 1024), 0.5), np.arange(1024, dtype=np.uintp), np.zeros((0, 0))
    for name, noisy in ("a tone", False), ("noise and T1", True):
        tiles, traces = loops.start(lanes, noisy), np.zeros((1024, 167)) if noisy else none
        call = steps, tiles, index, (traces, none, none, none), np.array([1.0, noisy, 0, 0])
        seconds = best_time(lambda call=call: loops.advance(*call))
        print(f"One step of one lane with {name}: {seconds / 400 / 1024 * 1e9:.1f} ns.")
    random = np.random.Generator(np.random.SFC64(0))
    print(f"One normal deviate: {best_time(random.standard_normal, 10**5) * 1e4:.1f} ns.")


if __name__ == "__main__":
    rows = [
        sesolve,
        dynamiqs,
        short,
        long,
        cpmg,
        filters,
        simulate,
        *batched.ROWS,
        samples.spacings,
        samples.nucleus,
        samples.nuclei,
        samples.pulses,
        samples.relaxing,
        samples.model_growth,
        samples.second_tone,
        open_systems.hierarchy,
        open_systems.sample_growth,
        numerics.transforms,
        numerics.readers,
        scaling,
        startup,
        arithmetic,
    ]
    known = {row.__name__: row for row in rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(known))
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        _child(options.child[0], int(options.child[1]))
        sys.exit()
    if unknown := set(options.rows) - set(known):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    print("| work | peer | ours | ratio | target | our error | peer's setting |")
    print("|---|---|---|---|---|---|---|")
    for chosen in options.rows or known:
        known[chosen]()
