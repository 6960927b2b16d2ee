"""What a noise model is: something that says what it contributes to a problem."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import qutip

from .._value import Value
from .rates import Rates

if TYPE_CHECKING:
    from .sources import Source
    from .spectra import Spectrum


class Term(NamedTuple):
    """A source and what it multiplies.

    Its field multiplies ``operator``, or the model's signal if that is None. Its error of the
    drive acts on the drive of that ``qubit``, or on every drive if that is None.
    """

    source: Source
    operator: qutip.Qobj | None = None
    qubit: int | None = None


@dataclass(frozen=True)
class Contribution:
    """Noise, sorted by how it enters the equation of motion.

    The first four kinds are the common ones, for which theory has formulas. Any other field is
    one of ``terms``, and any other jump one of ``jumps``.
    """

    #: Gaussian fields that multiply the model's signal.
    spectra: tuple[Spectrum, ...] = ()
    #: Gaussian relative errors of the drive.
    drive: tuple[Spectrum, ...] = ()
    rates: Rates = Rates()
    #: How the spins of the sample differ.
    spins: tuple[Static, ...] = ()
    terms: tuple[Term, ...] = ()
    jumps: tuple[qutip.Qobj, ...] = ()

    @classmethod
    def of(cls, models: Iterable[NoiseModel]) -> Contribution:
        """What independent noise models contribute together."""
        return functools.reduce(cls.plus, (model.contribution() for model in models), cls())

    def plus(self, other: Contribution) -> Contribution:
        """Both together."""
        return Contribution(
            spectra=self.spectra + other.spectra,
            drive=self.drive + other.drive,
            rates=self.rates.plus(other.rates),
            spins=self.spins + other.spins,
            terms=self.terms + other.terms,
            jumps=self.jumps + other.jumps,
        )

    @property
    def moves(self) -> bool:
        """Whether any random field changes within a shot."""
        # White noise is a rate along z, but must be drawn in the drive.
        drive = any(each.moves or each.endless for each in self.drive)
        field = any(each.moves for each in self.spectra)
        return drive or field or any(term.source.moves for term in self.terms)


class NoiseModel(Value, ABC):
    """Anything that may be given as ``noise``."""

    @abstractmethod
    def contribution(self) -> Contribution:
        """What it adds to a problem."""


class Static(NoiseModel):
    """Says how the spins of a sample differ, each of them constant in a shot."""

    def contribution(self) -> Contribution:
        """Itself, as weighted spins."""
        return Contribution(spins=(self,))


@dataclass(frozen=True, eq=False)
class Given(NoiseModel):
    """A contribution as it stands, such as a user's collapse operators."""

    parts: Contribution

    def contribution(self) -> Contribution:
        """Its parts."""
        return self.parts


def refuse_terms(user: str, models: Iterable[NoiseModel]) -> None:
    """Refuse noise that a function would leave out, since it knows only the common kinds."""
    for model in models:
        if model.contribution().terms:
            raise TypeError(
                f"{user} takes only Gaussian noise along z, and cannot honour {model!r}; "
                "simulate(), scan(), channel() and averaging_time() take it as noise"
            )
