"""Print how well the stated errors hold: ``python tests/calibration/calibrate.py [NAME ...]``."""

import argparse
import time
import warnings
import zlib
from dataclasses import dataclass, field

import numpy as np
from problems import EDGES, EMPTY, PROBLEMS

import qutip_qif as qif

ALL = PROBLEMS | EDGES | EMPTY
#: The package's constants were set on the seeds from 0 up, so the published table starts here.
FRESH = 1_000_000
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
    return ALL[name](np.random.default_rng([zlib.crc32(name.encode()), seed]))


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
    parser.add_argument("functions", nargs="*", metavar="FUNCTION", help=", ".join(ALL))
    parser.add_argument("-n", type=int, default=500, help="problems for each (default 500)")
    parser.add_argument("--first", type=int, default=FRESH, help=f"seed (default {FRESH})")
    options = parser.parse_args()
    print("| function | warns | missed in silence | within 1 error | beyond 3 | time | seeds |")
    for name in options.functions or ALL:
        start, s = time.perf_counter(), score(name, range(options.first, options.first + options.n))
        print(
            f"| `{name}` | {len(s.warned) / s.count:.1%} | {len(s.missed)} of {s.count} | "
            f"{s.within(1):.0%} | {1 - s.within(3):.1%} | {time.perf_counter() - start:.0f} s | "
            f"missed {s.missed} |",
            flush=True,
        )
