"""Who wins, by sample, duration and Rabi limit: ``python benchmarks/winners.py``."""

import warnings

import numpy as np

import qutip_qif as qif

LINES = qif.Lines(2 * np.pi * np.array([-1.515, 1.515]))
SINGLE = [qif.Spread(0, 0.02), *qif.nv.bath(t2_star=3, t2=300, t1=4000)]
SHALLOW = [qif.Spread(0, 0.05), LINES, *qif.nv.bath(t2_star=1.5, t2=20, t1=1000, exponent=2)]
ENSEMBLE = [qif.Spread(2 * np.pi, 0.2), qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(4000)]
#: Each case's sample, its duration in µs, and its Rabi limit in MHz.
CASES = {
    "single, 4 µs": (SINGLE, 4, 15.625),
    "single, 64 µs": (SINGLE, 64, 15.625),
    "single, 4 µs, Rabi limit 0.5 MHz": (SINGLE, 4, 0.5),
    "drive error alone, 16 µs": ([qif.Spread(0, 0.5)], 16, 15.625),
    "shallow, 4 µs": (SHALLOW, 4, 15.625),
    "ensemble, 16 µs": (ENSEMBLE, 16, 15.625),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", qif.QIFWarning)  # of the rows that do not fit
    for case, (noise, duration, rabi) in CASES.items():
        run = {"noise": noise, "max_rabi": rabi, "full": False, "seed": 1, "progress": False}
        table = qif.compare(1, duration, **run)
        for kind, prefix in ("random", ""), ("known", "known_"):
            seconds = table[f"{prefix}averaging_time"].to_series()
            errors = table[f"{prefix}crosstalk"].to_series()
            quickest = seconds.idxmin()
            # A row that is all but deaf may be clean, and is of no use.
            cleanest = errors[seconds < 10 * seconds.min()].idxmin()
            cells = [f"{quickest}: {errors[quickest]:.0%}"]
            for name in cleanest, "refocused QIF":
                cells.append(f"{name}: {errors[name]:.0%}, {seconds[name] / seconds.min():.1f}×")
            print(f"| {case} | {kind} | {' | '.join(cells)} |", flush=True)
