"""A scan's ⟨σz⟩ as a function of a sample's parameters, in a form that a fit can use."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import qutip

from .. import _checks as check
from .._checks import Array
from ..control.mixture import Mixture, variants_of
from ..control.protocol import Protocol
from ..models.model import Model
from ..noise.modes import as_models
from ..noise.relaxation import Relaxation
from ..noise.sample import as_spreads
from ..noise.spectra import Spectrum
from ..noise.traces import checked_seed
from ..simulation.scan import Protocols, scan
from ..theory.decay import forecast
from ..theory.ensemble import Ensemble, affordable, is_moving
from ..theory.winding import mean_pole
from .first_order import FirstOrder
from .readings import as_protocols

Describe = Callable[..., Mapping[str, Any]]
_FAR = 2 * np.pi * 200  # rad/µs: a third level that is further off is only a correction
_ROUGH_TRAJECTORIES = 32
_MOST_SPINS = 2000  # in a quadrature; more are drawn
_PLAIN_KEYWORDS = {"noise", "trajectories", "seed", "engine", "executor", "progress"}
_NEAR = 0.05  # of the deepest loss, so that the slopes and the errors are as good
_AGREES = 0.005  # likewise, for the corrected curve
_BY_CHANCE = 4  # standard errors of a simulated value


def _without_far_level(model: Model) -> Model:
    """The model less its third level, if that is far off. Its ripple would trap a fit."""
    dims = model.static.dims[0]
    if dims[0] != 3 or not model.in_microseconds or model.carrier:
        return model
    kept, energies = 2 * model.static.shape[0] // 3, model.static.diag().real
    if np.abs(energies[kept:, None] - energies[:kept]).min() < _FAR:
        return model

    def cut(operator: qutip.Qobj) -> qutip.Qobj:
        return qutip.Qobj(operator.full()[:kept, :kept], dims=[[2, *dims[1:]]] * 2).to("csr")

    x, y, z = map(cut, model.drive)
    operators: Any = {name: cut(getattr(model, name)) for name in ("static", "signal", "lowering")}
    return replace(model, drive=(x, y, z), **operators)


def _listed(protocols: Protocols) -> list[Protocol]:
    return [protocols] if isinstance(protocols, Protocol) else as_protocols(protocols)


class _Filtered:
    """⟨σz⟩ = exp(-χ) from the filter functions. For ideal pulses that is exact."""

    def __init__(self, protocols: list[Protocol], spectra: list[Spectrum]) -> None:
        self._protocols = protocols
        self._levels: dict[tuple[Relaxation, ...], Array] = {(): np.ones(len(protocols))}
        axes = (each.analysis.frame().axis for each in protocols)
        areas = np.array([np.sum((1 - axis.values[2] ** 2) * axis.weights) for axis in axes])
        duration = max(each.duration for each in protocols)
        band = max(each.analysis.noise_band for each in protocols)
        self._table = FirstOrder(self._filters, areas, spectra, duration, band)

    @staticmethod
    def spectra_in(keywords: Mapping[str, Any]) -> list[Spectrum] | None:
        """The spectra of a sample that has nothing else but relaxation."""
        models = as_models(keywords.get("noise"))
        spectra = [each for each in models if isinstance(each, Spectrum)]
        is_plain = all(isinstance(each, Spectrum | Relaxation) for each in models)
        return spectra if is_plain and keywords.keys() <= _PLAIN_KEYWORDS else None

    @classmethod
    def of(cls, protocols: Protocols, keywords: Mapping[str, Any]) -> "_Filtered | None":
        """If the noise needs traces, and the protocols refocus it and return to |0⟩."""
        spectra = cls.spectra_in(keywords)
        if not spectra or not any(each.moves for each in spectra):
            return None
        drives = _listed(protocols)
        for drive in drives:
            if isinstance(drive, Mixture) or drive.analysis.rotation[2, 2] < 0.999:
                return None
            if mean_pole(drive.analysis.frame().axis):
                return None
        return cls(drives, spectra)

    def _filters(self, f: Array) -> Iterator[Array]:
        for drive in self._protocols:
            yield np.sum(np.abs(drive.analysis.frame().axis.fourier(f)[:2]) ** 2, axis=0) / 2

    def refined(self, noise: Any) -> Array:
        """⟨σz⟩ by the whole theory, which has the slow noise too, and its errors; as two rows."""
        found = (forecast(each, Ensemble.of(each, as_models(noise))) for each in self._protocols)
        return np.transpose([(each.z, sum(each.error_terms.values())) for each in found])

    def __call__(self, spectra: list[Spectrum], noise: Any) -> Array:
        relaxing = tuple(each for each in as_models(noise) if isinstance(each, Relaxation))
        if relaxing not in self._levels:
            self._levels[relaxing] = scan(self._protocols, noise=relaxing, progress=False).z.values
        return self._levels[relaxing] * np.exp(-self._table.exponents(*self._table.split(spectra)))


class Simulated:
    """The ``exact`` curve, and a ``smooth`` one with fixed random numbers and no far level.

    Where the filter functions agree with the simulation, they give the smooth curve.
    """

    def __init__(
        self,
        protocols: Protocols,
        sample: Describe,
        names: list[str],
        seed: int,
        advance: Callable[[], None],
    ) -> None:
        self._protocols, self._sample, self._names = protocols, sample, names
        self._seed, self._advance = seed, advance
        self._known: dict[tuple[bytes, bool], Array | None] = {}
        #: Whether the smooth curve has lacked a level.
        self.is_cut = False
        self._filtered: _Filtered | None = None

    def begin(self, values: Array) -> Any:
        """A first, quick scan, which shows any fault of the sample and the result's labels."""
        keywords = self._keywords(values)
        asked = check.count("trajectories", keywords.get("trajectories", _ROUGH_TRAJECTORIES))
        keywords["trajectories"] = min(asked, _ROUGH_TRAJECTORIES)
        found = scan(self._protocols, **keywords)
        self._filtered = _Filtered.of(self._protocols, keywords)
        self.confirm_filters(values, found)
        return found

    def theory(self, values: Array) -> Array | None:
        """What the whole theory adds to the filter functions' curve, and the errors of that."""
        if self._filtered is None or (smooth := self.smooth(values)) is None:
            return None
        z, errors = self._filtered.refined(self._keywords(values).get("noise"))
        return np.array([z - smooth, errors])

    def confirm_filters(self, values: Array, exact: Any, correction: Array | None = None) -> bool:
        """Whether the smooth curve may stand beside an ``exact`` scan. If not, it is given up.

        It must be near enough for its slopes to hold. With the ``correction`` it must agree.
        """
        if self._filtered is None:
            return True
        z, by_chance = exact.z.values.ravel(), _BY_CHANCE * exact.z_error.values.ravel()
        depth = np.max(1 - z)
        if (smooth := self.smooth(values)) is not None:
            holds = np.abs(smooth - z) <= _NEAR * depth + by_chance
            if correction is not None:
                holds &= np.abs(smooth + correction - z) <= _AGREES * depth + by_chance
            if holds.all():
                return True
        self._filtered = None
        self._known.clear()
        return False

    def _keywords(self, values: Array) -> dict[str, Any]:
        keywords = self._sample(**dict(zip(self._names, values.tolist())))
        if not isinstance(keywords, Mapping):
            raise TypeError(
                "sample must return scan's keywords, such as dict(noise=..., model=...), got "
                f"{type(keywords).__name__}"
            )
        seed = keywords.get("seed", self._seed)
        keywords = {
            **keywords,
            "seed": 0 if seed is None else checked_seed(seed),
            "progress": False,
        }
        noise = as_models(keywords.get("noise"))
        if not any(map(is_moving, noise)) and (spreads := as_spreads(noise)) != noise:
            # Noise that is constant in a shot is integrated, which leaves no scatter to fit.
            keywords["noise"] = affordable(spreads, self._played, _MOST_SPINS)
        return keywords

    @cached_property
    def _played(self) -> list[Protocol]:
        return [variant for each in _listed(self._protocols) for _, variant in variants_of(each)]

    def exact(self, values: Array, replica: int = 0) -> Any:
        """The scan as the user described it. Each replica has other random numbers."""
        keywords = self._keywords(values)
        keywords["seed"] += replica
        self._advance()
        return scan(self._protocols, **keywords)

    def smooth(self, values: Array, rough: bool = False) -> Array | None:
        """⟨σz⟩ as one row, or None where there is no such sample. ``rough`` takes few traces."""
        if (key := (values.tobytes(), rough)) not in self._known:
            self._advance()
            try:
                with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
                    self._known[key] = self._smooth(self._keywords(values), rough)
            except ValueError:
                self._known[key] = None
        return self._known[key]

    def _smooth(self, keywords: dict[str, Any], rough: bool) -> Array:
        if self._filtered and (spectra := _Filtered.spectra_in(keywords)) is not None:
            return self._filtered(spectra, keywords.get("noise"))
        model, state = keywords.get("model"), keywords.get("state")
        if model is not None and (state is None or state.dims[0] == [2]):
            keywords["model"] = _without_far_level(model)
            self.is_cut |= keywords["model"] is not model
        if rough:
            keywords["trajectories"] = _ROUGH_TRAJECTORIES
        return np.ravel(scan(self._protocols, **keywords).z.values)
