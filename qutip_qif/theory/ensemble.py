"""All the noise that a problem has, reduced once to what simulation and theory both use."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qutip

from ..control.parallel import Parallel, protocols_of
from ..control.protocol import Protocol
from ..models.model import Model, qubit
from ..noise.base import Contribution, NoiseModel, Term
from ..noise.modes import QUIET, Modes, Noise, as_models
from ..noise.sample import Resolution, Sample, Spins, as_drawn, as_spreads
from ..noise.sources import Process
from ..noise.spread import MAX_POINTS
from ..noise.traces import cells_for
from .backaction import warn_if_quantum
from .hearing import Hearing, resolution_of

#: The largest quadrature, without and with random noise. Beyond it the spins are drawn.
MAX_SPINS = 1 << 20
MAX_NOISY_SPINS = 1 << 13
_MOST_COMBINED = 1 << 9  # combinations of the nodes of several terms
_MOST_VALUES = 1 << 24  # in the traces of all the nodes of one trajectory
_REPEATS = 16  # of the whole quadrature, at least, so that their scatter gives an error bar
_FEW_NODES = 32  # that may all meet the same trace
_NOMINAL = Spins.nominal()


def is_moving(model: NoiseModel) -> bool:
    """Whether a noise model is a random field that changes within a shot."""
    return model.contribution().moves


def integrated(models: tuple[NoiseModel, ...]) -> tuple[NoiseModel, ...]:
    """The noise as it is averaged: static Gaussian noise joins a quadrature where there is one."""
    parts = Contribution.of(models)
    joins = Sample.of(parts.spins).has_spread or (parts.drive and not parts.moves)
    return as_spreads(models) if joins else models


def affordable(
    models: tuple[NoiseModel, ...], protocols: Iterable[Protocol], most: float
) -> tuple[NoiseModel, ...]:
    """The same noise, with its spreads drawn if a protocol would need over ``most`` spins."""
    sample = Sample.of(models := integrated(models))
    if sample.has_spread and any(sample.spins(resolution_of(p), most) is None for p in protocols):
        return as_drawn(models)
    return models


class Placed(NamedTuple):
    """A process, with the ``column`` of its operator and the ``qubit`` whose drive it scales.

    None stands for the model's signal, and for every drive. ``gain`` is the operator's spread.
    """

    process: Process
    column: int | None
    qubit: int | None
    gain: float


def _placed(terms: Iterable[Term], hearing: Hearing) -> tuple[list[Placed], list[qutip.Qobj]]:
    """Each term's process, and the different operators that they multiply."""
    placed = []
    operators: list[qutip.Qobj] = []
    columns: dict[int, int] = {}
    for source, operator, target in terms:
        column = None
        if operator is not None:
            column = columns.setdefault(id(operator), len(columns))
            if column == len(operators):
                operators.append((hearing.model or qubit()).fitted("Coupled's operator", operator))
            operator = operators[column]
        window = hearing.window(operator, one_drive=target is not None)
        placed.append(Placed(source.process(window), column, target, window.gain))
    return placed, operators


def _count(term: Placed) -> int:
    return 1 if term.process.weights is None else term.process.weights.size


def _within(terms: list[Placed], most: float) -> tuple[Placed, ...]:
    """The same terms, with the largest quadratures drawn until few combinations are left."""
    terms = list(terms)
    while (nodes := math.prod(counts := list(map(_count, terms)))) > 1:
        if nodes <= (most if nodes == max(counts) else min(most, _MOST_COMBINED)):
            break
        i = int(np.argmax(counts))
        terms[i] = terms[i]._replace(process=terms[i].process.drawn())
    return tuple(terms)


@dataclass(frozen=True)
class Ensemble:
    """The noise of a problem: random fields on operators, jumps, and weighted spins.

    ``field`` is the Gaussian field on the model's signal, with the rates of relaxation. ``drive``
    is the Gaussian relative error of the drive. ``terms`` are all other sources.

    A *trajectory* is one shot of every spin, so its mean over the sample is exact. Its spins share
    ``traces_each`` traces of the random noise. The nodes of the terms count as spins, and run
    fastest among them.
    """

    field: Modes = QUIET
    drive: Modes = QUIET
    spins: Spins = _NOMINAL
    sample: Sample = Sample()
    trajectories: int = 1
    traces_each: int = 1
    #: Stands as the error where random noise is integrated, since programs divide by that.
    least_error: float = 0.0
    #: What the protocol can tell apart, where spins are drawn.
    resolution: Resolution | None = None
    #: The part of the field's dephasing rate that is a white field, and no T2.
    white: float = 0.0
    terms: tuple[Placed, ...] = ()
    operators: tuple[qutip.Qobj, ...] = ()
    jumps: tuple[Any, ...] = ()

    @classmethod
    def of(
        cls,
        protocol: Protocol | Parallel,
        noise: Noise,
        detuning: float = 0,
        scale: float = 1,
        traces: int = 1,
        *,
        model: Model | None = None,
        briefest: float = math.inf,
        signal: float = 0,
    ) -> "Ensemble":
        """Reduce noise for a protocol whose pass band a detuning, a signal or a scale may move.

        Results are wanted from the time ``briefest`` on.
        """
        if not (models := integrated(given := as_models(noise))):
            return _NOISELESS
        parts = Contribution.of(models)
        sample = Sample.of(parts.spins)
        hearing = Hearing.of(
            protocols_of(protocol),
            parts,
            model=model,
            detuning=detuning,
            scale=scale,
            signal=signal,
            briefest=briefest,
        )
        warn_if_quantum(parts, hearing)
        if model is not None:
            model.check_heating(parts.rates)
        has_tail = any(each.endless for each in parts.spectra)
        field = Modes.of(parts.spectra, hearing.duration, has_tail and hearing.band(parts.spectra))
        drive = Modes.of(parts.drive, hearing.duration, hearing.drive_band(parts.drive), False)
        terms, operators = _placed(parts.terms, hearing)
        ensemble = cls(
            field=replace(field, rates=field.rates.plus(parts.rates)),
            drive=drive,
            spins=sample.points(),
            sample=sample,
            white=field.rates.dephasing,
            terms=tuple(terms),
            operators=tuple(operators),
            jumps=parts.jumps,
        )
        if sample.has_spread:
            ensemble = ensemble._with_spins(hearing)
        if terms:
            ensemble = ensemble._with_nodes(hearing.duration)
        if ensemble.random:
            return ensemble._with_traces(traces)
        was_random = sample.has_spread and not Sample.of(given).has_spread
        return replace(ensemble, least_error=1e-7 * was_random)

    def _with_spins(self, hearing: Hearing) -> "Ensemble":
        """With the sample's quadrature, or with drawn spins where that would be too large."""
        sample = self.sample
        gain = 1 if hearing.model is None else hearing.model.level_spread
        needed = hearing.resolution(None, gain, gain)
        # A table is run whole, since drawing would miss its rare rows.
        most = np.clip(sample.listed, MAX_NOISY_SPINS, MAX_POINTS) if self.random else MAX_SPINS
        if not sample.is_drawn and (spins := sample.spins(needed, most)) is not None:
            return replace(self, spins=spins)
        sample = Sample.of(as_drawn(sample.parts))
        spins = sample.points().combined(sample.strata())
        return replace(self, spins=spins, sample=sample, resolution=needed)

    def _with_nodes(self, duration: float) -> "Ensemble":
        """With every spin at every node of the terms."""
        most = (MAX_NOISY_SPINS if self.random else 8 * MAX_NOISY_SPINS) / len(self.spins)
        terms = _within(list(self.terms), min(most, _MOST_VALUES / cells_for(self.top, duration)))
        rules = (term.process.weights for term in terms)
        nodes = (Spins(0 * w, 1 + 0 * w, w) for w in rules if w is not None)
        return replace(self, terms=terms, spins=functools.reduce(Spins.combined, nodes, self.spins))

    def _with_traces(self, traces: int) -> "Ensemble":
        """With about so many traces, which a large quadrature shares out among its spins."""
        each = 1
        if not self.sample.is_drawn and (self.sample.has_spread or self.nodes > _FEW_NODES):
            # No more traces than there are spins that count, by Kish's effective number.
            each = int(np.clip(traces // _REPEATS, 1, 1 / np.sum(self.spins.shares**2) + 1e-9))
        return replace(self, trajectories=-(-traces // each), traces_each=each)

    @cached_property
    def random(self) -> bool:
        """Whether results must be averaged over trajectories."""
        drawn = self.sample.is_drawn or any(term.process.weights is None for term in self.terms)
        return bool(self.field.variances.size or self.drive.variances.size or drawn)

    @property
    def quadrature_error(self) -> float:
        """What the weighted spins and nodes may miss of a result."""
        return self.sample.error + sum(term.process.error for term in self.terms)

    @cached_property
    def nodes(self) -> int:
        """The number of combinations of the terms' nodes."""
        return math.prod(map(_count, self.terms))

    @cached_property
    def top(self) -> float:
        """The highest frequency in MHz; 0 if all the noise is constant in a shot."""
        return max(self.field.top, self.drive.top, *(term.process.top for term in self.terms))

    @property
    def has_traces(self) -> bool:
        """Whether shots differ by more than a detuning and a drive scale."""
        return bool(self.top or self.terms)

    @cached_property
    def reach(self) -> float:
        """How large the fields of the noise get together, roughly, in rad/µs."""
        static = np.abs(self.spins.detunings).max() + self.sample.drawn_extent(self.resolution)[0]
        others = sum(term.process.reach * term.gain for term in self.terms)
        return float(4 * self.field.rms + static + others)

    @cached_property
    def largest_scale(self) -> float:
        """How strong the drive gets, roughly."""
        errors = 4 * self.drive.rms + self.sample.drawn_extent(self.resolution)[1]
        errors += sum(term.process.drive_reach for term in self.terms)
        return float(np.abs(self.spins.scales).max() * (1 + errors))

    @property
    def has_other_jumps(self) -> bool:
        """Whether there are jumps beside those of the field's rates."""
        return bool(self.jumps) or any(term.process.white for term in self.terms)

    @property
    def is_open(self) -> bool:
        """Whether there is any jump."""
        return any(self.field.rates) or self.has_other_jumps

    @property
    def markovian(self) -> tuple[Any, ...]:
        """All the rates, which tell the ensembles of one request apart."""
        return self.field.rates, self.white, *(term.process.white for term in self.terms)

    @cached_property
    def damping(self) -> float:
        """About the sum of the rates of all the constant jumps, in 1/µs."""
        constant = [each for each in self.jumps if isinstance(each, qutip.Qobj) and each.isoper]
        given = sum(np.linalg.norm(each.full(), 2) ** 2 for each in constant)
        white = sum(term.process.white * term.gain**2 / 4 for term in self.terms)
        return float(sum(self.field.rates) + given + white)

    def collapse_operators(self, model: Model) -> list[Any]:
        """All the jumps. A white field of the density S on Q is the jump √(S/2) Q."""
        jumps = [*self.jumps, *model.collapse_operators(self.field.rates, self.white)]
        for process, column, *_ in self.terms:
            if process.white and column is not None:
                jumps.append(np.sqrt(process.white / 2) * self.operators[column])
        return jumps

    def average(self, values: Any) -> Any:
        """Average over the spins, which run fastest along the last axis."""
        if len(self.spins) == 1:
            return values
        return values.reshape(*values.shape[:-1], -1, len(self.spins)) @ self.spins.shares


_NOISELESS = Ensemble()
