"""A user's arguments to ``simulate`` or ``channel``, checked and put in one form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import qutip

from .. import _checks as check
from .._numerics.coefficients import place
from ..control.mixture import variants_of
from ..control.parallel import Parallel
from ..control.protocol import Protocol, as_protocol
from ..control.resolved import Field
from ..control.signals import Signal, terms_of
from ..models.model import Model, qubit
from ..noise.base import Contribution, Given, NoiseModel
from ..noise.modes import Noise, as_models
from ..noise.sources import as_terms
from ..theory.ensemble import Ensemble, integrated
from .engine.lanes import Conditions
from .jobs import Points


def checked_operators(name: str, values: Any, model: Model, kinds: Any, whole: bool) -> list[Any]:
    """A user's operators as the model's. With ``whole``, that of a single qubit is refused."""
    operators = []
    for each in values if isinstance(values, list | tuple) else [values]:
        if not isinstance(each, kinds):
            names = " or ".join(kind.__name__ for kind in kinds)
            raise TypeError(f"{name} must hold {names} operators, got {type(each).__name__}")
        if (each.issuper and name != "c_ops") or (whole and each.dims == [[2], [2]]):
            raise ValueError(f"{name} must have dims {model.static.dims}, got {each.dims}")
        operators.append(model.fitted(name, each))
    return operators


def jumps_of(c_ops: Any, model: Model | None, whole: bool = False) -> tuple[NoiseModel, ...]:
    """A user's collapse operators, as noise."""
    if isinstance(c_ops, list | tuple):  # QuTiP's [operator, coefficient] form
        c_ops = [qutip.QobjEvo(each) if isinstance(each, list) else each for each in c_ops]
    kinds = qutip.Qobj, qutip.QobjEvo
    jumps = checked_operators("c_ops", c_ops, model or qubit(), kinds, whole)
    jumps = [c(0) if isinstance(c, qutip.QobjEvo) and c.isconstant else c for c in jumps]
    for each in jumps:
        check.array(
            "c_ops", (each if isinstance(each, qutip.Qobj) else each(0)).full(), complex_ok=True
        )
    return (Given(Contribution(jumps=tuple(jumps))),) if jumps else ()


def _register(played: Parallel) -> Model:
    """All the qubits as one model. The signal and a shared drive error act on every one."""
    dims = played.dims

    def on_all(operator: qutip.Qobj) -> qutip.Qobj:
        return sum(place(operator, dims, target) for target in range(len(dims)))

    x, y, z = (on_all(qutip.jmat(0.5, axis)) for axis in "xyz")
    return Model(played.coupling, (x, y, z), z, on_all(qutip.destroy(2)))


def _on_each_qubit(noise: tuple[NoiseModel, ...], dims: list[int]) -> tuple[NoiseModel, ...]:
    """The noise of several qubits: an independent copy for each, but of what has an operator."""
    parts = Contribution.of(integrated(noise))
    plain = [term for term in as_terms(parts) if term.operator is None]
    terms = [term for term in parts.terms if term.operator is not None]
    for term in terms:
        if term.operator.dims[0] != dims:  # type: ignore[union-attr]
            raise ValueError(
                f"Coupled's operator must have dims {dims}, got {term.operator.dims[0]}; "  # type: ignore[union-attr]
                "place it with qutip.tensor"
            )
    jumps = []
    for target in range(len(dims)):
        along = place(qutip.sigmaz() / 2, dims, target)
        terms += [term._replace(operator=along, qubit=target) for term in plain]
        jumps += [place(each, dims, target) for each in qubit().collapse_operators(parts.rates)]
    return (Given(Contribution(terms=tuple(terms), jumps=tuple(jumps))),)


@dataclass(frozen=True)
class Problem:
    """What is played, on what, and under which noise. A ``model`` of None is the ideal qubit."""

    played: Protocol | Parallel
    model: Model | None
    noise: tuple[NoiseModel, ...]
    signal: Field | None
    points: Points

    @classmethod
    def of(
        cls,
        protocol: Any,
        *,
        signal: Signal,
        noise: Noise,
        c_ops: Any,
        detuning: float,
        drive_scale: float,
        model: Model | None,
    ) -> Problem:
        """Check the arguments."""
        detuning = check.real("detuning", detuning)
        scale = check.real("drive_scale", drive_scale)
        noise = as_models(noise)
        if isinstance(protocol, Parallel):
            if model is not None:
                raise TypeError("qubits in parallel take no model; give its terms as the coupling")
            model = _register(protocol)
            noise = _on_each_qubit(noise, protocol.dims)
        else:
            protocol = as_protocol(protocol)
            if model is not None:
                check.instance("model", model, Model, "see qif.nv")
                model.check_drive(variants_of(protocol)[0][1], scale, detuning)
        problem = cls(
            played=protocol,
            model=model,
            noise=noise,
            signal=Field.of(signal, protocol.duration) if terms_of(signal) else None,
            points=Points(detuning=detuning, drive_scale=scale),
        )
        return replace(problem, noise=noise + jumps_of(c_ops, model, problem.has_several))

    @property
    def has_several(self) -> bool:
        """Whether more than one qubit is driven."""
        return isinstance(self.played, Parallel) and len(self.played.protocols) > 1

    @property
    def system(self) -> Model:
        """The model, or the ideal qubit as one."""
        return self.model or qubit()

    @property
    def signal_peak(self) -> float:
        """In rad/µs."""
        return 0.0 if self.signal is None else self.signal.peak

    def conditions(self, traces: int = 1, briefest: float = float("inf")) -> Conditions:
        """The problem reduced for an engine. Results are wanted from the time ``briefest`` on."""
        limits = self.points.limits
        ensemble = Ensemble.of(
            self.played,
            self.noise,
            limits.detuning,
            limits.drive_scale,
            traces,
            model=self.model,
            briefest=briefest,
            signal=self.signal_peak,
        )
        return Conditions(ensemble, limits, self.signal, model=self.model)
