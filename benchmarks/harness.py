"""Timing two sides in turns, and tuning a peer to the error bound."""

import pickle
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

BOUND = 1e-6


def _once(call: partial[Any]) -> float:
    """The time of one call, on fresh copies of its arguments."""
    fresh = pickle.loads(pickle.dumps(call.args))
    start = time.perf_counter()
    call.func(*fresh)
    return time.perf_counter() - start


def race(*calls: partial[Any], seconds: float = 15) -> list[float]:
    """The best time of each. They take turns, since a machine's speed drifts."""
    best, end = [np.inf] * len(calls), time.perf_counter() + seconds
    while time.perf_counter() < end:
        for i, call in enumerate(calls):
            turn_ends = time.perf_counter() + seconds / 30
            while time.perf_counter() < turn_ends:
                best[i] = min(best[i], _once(call))
    return best


def best_time(call: Callable[..., Any], *arguments: Any) -> float:
    """The best time of one call."""
    return race(partial(call, *arguments), seconds=2)[0]


def tune(run: Callable[[Any], Any], settings: Iterable[Any], exact: Any) -> Any:
    """The fastest setting of a peer that meets the bound."""
    passed: dict[Any, Any] = {}
    for setting in settings:
        family = setting[0], *setting[2:]
        if family not in passed and np.abs(run(setting) - exact).max() <= BOUND:
            passed[family] = setting
    return min(passed.values(), key=lambda setting: best_time(lambda: run(setting)))


def row(name: str, peer: float, ours: float, error: float, target: str, note: Any) -> None:
    """Print one line of the table."""
    print(
        f"| {name} | {peer:.3g} s | {ours:.3g} s | {peer / ours:,.4g}× | {target} | "
        f"{error:.0e} | {note} |",
        flush=True,
    )
