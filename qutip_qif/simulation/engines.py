"""The one table that chooses an engine: the first that accepts a problem gets it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._checks import Array
from ..control.parallel import Parallel
from ..control.protocol import Protocol
from ..models.probe import Probe
from .engine.lanes import Conditions, Engine, Lanes, Stop
from .engine.model import ModelEngine, many_model_maps
from .engine.qubit import QubitEngine, engine_for, many_maps
from .engine.rotations import RotationsEngine
from .engine.system import System
from .solver import SolverEngine


class Shared(NamedTuple):
    """What the protocols of a request share, each made when it is first asked for."""

    probe: Callable[[], Probe]
    system: Callable[[], System]


class _Row(NamedTuple):
    name: str
    kind: type[Engine]
    make: Callable[[Any, Conditions, Shared], Engine]


#: From the quickest to the most general.
_TABLE = (
    _Row("batch", RotationsEngine, lambda p, c, _: RotationsEngine(p, c)),
    _Row("batch", QubitEngine, lambda p, c, _: engine_for(p, c)),
    _Row("batch", ModelEngine, lambda p, c, shared: ModelEngine(p, c, shared.system())),
    _Row("qutip", SolverEngine, lambda p, c, shared: SolverEngine(p, c, shared.probe())),
)


def choose(
    name: str, played: Protocol | Parallel, conditions: Conditions, shared: Shared
) -> Engine:
    """The first engine that accepts the problem, of those with this name, or of all for "auto"."""
    refusal = None
    for row in _TABLE:
        if name in (row.name, "auto") and not (refusal := row.kind.refusal(played, conditions)):
            return row.make(played, conditions, shared)
    raise ValueError(f"engine={name!r} cannot take {refusal}; use engine='auto'")


def maps_of(engines: Sequence[Engine], lanes: Lanes, stop: Stop) -> list[Array]:
    """The maps of the same lanes under several protocols, in few calls where that is possible."""
    if all(isinstance(engine, ModelEngine) for engine in engines):
        return many_model_maps(list(engines), lanes, stop)
    return many_maps(engines, lanes, stop)
