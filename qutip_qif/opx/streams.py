"""The virtual setup's stream processing, and the finished job that holds its results.

A program repeats after a few sweeps, so each stream is a short period of mean readings. The chain
that the program states then says which of them are averaged together, and how often.
"""

from __future__ import annotations

import math
import operator
import uuid
from collections.abc import Callable, Iterable, KeysView
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from .._checks import Array
from .interpreter import Interpreter

_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_MOST_MIXED = 20_000_000  # readings of a period, summed over the places of a buffer
#: Four stand-ins for all the shots. With these signs on their deviations, up to three streams have
#: the means, variances and products of independent noises.
_SIGNS = linalg.hadamard(4)[1:]
#: Takes mean readings and a number of shots to the drawn means and the variances about those.
Draw = Callable[[Array, int], tuple[Array, Array]]


def _unknown(what: str) -> ValueError:
    return ValueError(f"the virtual setup cannot follow this stream processing: {what}")


class Processing:
    """Follows the chains of a program that was interpreted for ``sweeps`` of its sweeps."""

    def __init__(
        self, program: Interpreter, sweeps: int, means: dict[str, Array], draw: Draw
    ) -> None:
        self._program, self._sweeps, self._means, self._draw = program, sweeps, means, draw
        self._drawn: dict[tuple[str, int, bool], Array] = {}

    def results(self) -> dict[str, Any]:
        """The last value of each result that has one."""
        found = {}
        for how, name, chain in self._program.processing:
            if (value := self._value(chain, 1, averaged=False)) is None:
                continue
            if how != "save":
                raise _unknown(f"{name!r} keeps every value")
            found[name] = value[0] if _has_buffer(chain) else value[0, 0]
        return found

    def _value(self, chain: Any, size: int, averaged: bool) -> Array | None:
        """A chain's values for the stand-in shots, in a buffer of this size."""
        kind, *parts = chain
        if kind == "@re" and parts[0] == "0":  # the others have time stamps
            return self._stream(parts[-1], size, averaged)
        if kind == "buffer" and size == 1 and len(parts) == 2:
            return self._value(parts[1], int(parts[0]), averaged)
        if kind == "average" and size == 1 and not averaged:
            shots = self._value(parts[0], size, averaged=True)
            return None if shots is None else shots.mean(axis=0, keepdims=True)
        if kind in _ARITHMETIC and not any(isinstance(each, str) for each in parts):
            left, right = (self._value(each, size, averaged) for each in parts)
            return None if left is None or right is None else _ARITHMETIC[kind](left, right)
        raise _unknown(f"it has {kind!r} where a buffer and then an average are expected")

    def _stream(self, name: str, size: int, averaged: bool) -> Array | None:
        if name in self._program.counters and size == 1 and not averaged:
            return np.array([[self._program.total - 1]])
        if not self._program.streams.get(name):
            return None
        if name not in self._means:
            raise _unknown("a stream holds neither readings nor the plain number of the sweep")
        if (key := (name, size, averaged)) not in self._drawn:
            period = self._means[name]
            if not (buffers := period.size * self._program.total // (self._sweeps * size)):
                return None
            first, shots = (0, buffers) if averaged else (buffers - 1, 1)
            mean, variance = self._draw(_in_buffers(period, size, first, shots), shots)
            signs = _SIGNS[len(self._drawn) % len(_SIGNS), :, None]
            self._drawn[key] = mean + signs * np.sqrt(variance) if variance.any() else mean[None]
        return self._drawn[key]


def _has_buffer(chain: Any) -> bool:
    return isinstance(chain, list) and (chain[0] == "buffer" or any(map(_has_buffer, chain)))


def _in_buffers(period: Array, size: int, first: int, count: int) -> Array:
    """The mean at each place of ``count`` buffers, from the ``first`` on, of a periodic stream."""
    distinct = min(period.size // math.gcd(period.size, size), count)
    if distinct * size > _MOST_MIXED:
        raise _unknown(f"a buffer of {size} does not divide the {period.size} readings of a period")
    starts = (first % period.size + np.arange(distinct)) * size
    repeats = count // distinct + (np.arange(distinct) < count % distinct)
    readings = period[(starts[:, None] + np.arange(size)) % period.size]
    return np.average(readings, axis=0, weights=repeats)


@dataclass
class _Result:
    """One result's handle, as the SDK has it."""

    value: Any

    def count_so_far(self) -> int:
        return int(self.value is not None)

    def wait_for_values(self, count: int = 1, timeout: float | None = None) -> None:
        if count > self.count_so_far():
            raise TimeoutError(f"the job has ended, and this result has under {count} values")

    def has_dataloss(self) -> bool:
        return False

    def fetch_all(self, **_: Any) -> Any:
        return self.value


@dataclass
class _Handles:
    """A job's ``result_handles``."""

    results: dict[str, Any]
    names: list[str]

    def keys(self) -> KeysView[str]:
        return dict.fromkeys(self.names).keys()

    def get(self, name: str) -> _Result | None:
        return _Result(self.results.get(name)) if name in self.names else None

    def __getattr__(self, name: str) -> _Result:
        if name not in vars(self).get("names", ()):
            raise AttributeError(f"the program saves no result {name!r}")
        return _Result(self.results.get(name))

    def is_processing(self) -> bool:
        return False

    def wait_for_all_values(self, timeout: float | None = None) -> bool:
        return True

    def fetch_results(
        self,
        wait_until_done: bool = True,
        timeout: float | None = None,
        stream_names: Iterable[str] | None = None,
    ) -> dict[str, Any]:
        names = self.names if stream_names is None else list(stream_names)
        if unknown := [name for name in names if name not in self.names]:
            raise ValueError(f"the program saves no result {unknown[0]!r}")
        return {name: self.results[name] for name in names if name in self.results}


@dataclass
class Job:
    """A finished job, with as much of the SDK's as ``fetch`` and qualang-tools ask for."""

    results: dict[str, Any]
    #: Of all the results, with those that have no value.
    names: tuple[str, ...] = ()
    id: str = field(default_factory=lambda: f"virtual-{uuid.uuid4()}")

    @property
    def result_handles(self) -> _Handles:
        """The handles of the results."""
        return _Handles(self.results, list(self.names or self.results))

    def is_paused(self) -> bool:
        """Never, since the job has ended."""
        return False
