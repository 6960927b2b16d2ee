"""Print how well the stated errors hold: ``python tests/calibration/calibrate.py [NAME ...]``."""

import argparse
import time
import warnings
import zlib
from dataclasses import dataclass, field

import numpy as np
from problems import PROBLEMS

import qutip_qif as qif

FAR = 4.5  # standard errors


@dataclass
class Score:
    """The seeds that warned, those that missed in silence, and all the pulls."""

    count: int = 0
    warned: list = field(default_factory=list)
    missed: list = field(default_factory=list)
    pulls: list = field(default_factory=list)

    def within(self, errors):
        return float(np.mean(np.abs(self.pulls) < errors)) if self.pulls else np.nan


def solve(name, seed):
    return PROBLEMS[name](np.random.default_rng([zlib.crc32(name.encode()), seed]))


def score(name, seeds):
    total = Score(len(seeds))
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="error", category=qif.QIFWarning):
                bounded, pulls = solve(name, seed)
        except qif.QIFWarning:
            total.warned.append(seed)
            continue
        total.pulls += list(pulls)
        if not (np.all(np.abs(bounded) <= 1) and np.all(np.abs(pulls) <= FAR)):
            total.missed.append(seed)
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", metavar="FUNCTION", help=", ".join(PROBLEMS))
    parser.add_argument("-n", type=int, default=500, help="problems for each (default 500)")
    options = parser.parse_args()
    print("| function | warns | missed in silence | within 1 error | within 2 | time | seeds |")
    for name in options.functions or PROBLEMS:
        start, s = time.perf_counter(), score(name, range(options.n))
        print(
            f"| `{name}` | {len(s.warned) / s.count:.1%} | {len(s.missed)} of {s.count} | "
            f"{s.within(1):.0%} | {s.within(2):.0%} | {time.perf_counter() - start:.0f} s | "
            f"missed {s.missed}, warned {s.warned[:8]} |",
            flush=True,
        )
